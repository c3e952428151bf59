"""Censored normal and logistic regression, and the probit.

With θ = (b/σ, 1/σ) the log-likelihood is concave (Olsen 1978), and a normal sample's
uncensored rows enter through one Gram matrix.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.errors import EstimationError
from bunchreg.numerics.families import NORMAL, Family
from bunchreg.numerics.intervals import Intervals, RowTerms, index_objective
from bunchreg.numerics.linear import blocks, gram, joint_gram, least_squares
from bunchreg.numerics.newton import Objective, maximise, require_curvature
from bunchreg.numerics.skew import by_skew, log_slope, straighten
from bunchreg.numerics.sparse import Matrix
from bunchreg.numerics.weighted import spread

_LARGE = 100_000  # rows
_LEAST_SKEW = 1e-8  # below this the skew moves a mean by less than the rounding in its formula


def _bordered(matrix: Matrix, dose: Floats, weights: Floats) -> Floats:
    return joint_gram([matrix, -dose[:, None]], weights)


def _of(precision: float | Floats, rows: Ints | slice) -> float | Floats:
    """One precision for all rows, or those of some."""
    return precision[rows] if isinstance(precision, np.ndarray) else precision


@dataclass(frozen=True)
class CensoredModel:
    """X = max(0, z'b + σU). The first `n_at` rows are censored at zero; `top` rows from above.

    With a `step`, each dose stands for all values within half a step of it. With a `skew` k, which
    is for the normal family, it is log(1 + kX*)/k that equals z'b + σU.
    """

    family: Family
    matrix: Matrix
    dose: Floats  # of order one
    n_at: int
    top: Mask | None = None
    step: float = 0.0
    skew: float = 0.0

    @cached_property
    def straight(self) -> Floats:
        """The doses on the scale where they follow the family."""
        if not self.skew:
            return self.dose
        return np.append(self.dose[: self.n_at], straighten(self.dose[self.n_at :], self.skew))

    @property
    def n_hidden(self) -> int:
        """How many leading rows hold all those whose latent dose is not seen exactly."""
        return self.n_at if self.top is None and not self.step else len(self.dose)

    @cached_property
    def _hidden(self) -> tuple[Ints | slice, Floats, Floats]:
        """The rows whose latent dose is not seen exactly, and its limits once straightened."""
        rows: Ints | slice = slice(self.n_hidden)
        if self.top is not None and not self.step:
            rows = np.append(np.arange(self.n_at), np.flatnonzero(self.top))
        low, high = (
            straighten(self.dose[rows] + end * self.step / 2, self.skew) for end in (-1, 1)
        )
        low[: self.n_at] = -np.inf
        if self.top is not None:
            high[self.top[rows]] = np.inf
        return rows, low, high

    def _intervals(self, index: Floats, precision: float | Floats) -> Intervals:
        rows, low, high = self._hidden
        return Intervals(self.family, index[rows], _of(precision, rows), low, high)

    def latent(self, theta: Floats) -> Floats:
        """E[X* | X, Z] in every row."""
        return self.latent_at(self.matrix[: self.n_hidden] @ theta[:-1], theta[-1])

    def latent_at(self, index: Floats, precision: float | Floats) -> Floats:
        """The same, from the index z'b/σ of at least the first `n_hidden` rows."""
        latent = self.dose.copy()
        if abs(self.skew) > _LEAST_SKEW:
            mean = self._intervals(index, precision).bent_mean(self.skew)
            rows, dose = self._hidden[0], self.dose[self._hidden[0]]
            # A row to predict for may lie past the end of a left-skewed law.
            latent[rows] = np.where((dose > 0) & ~(mean > dose - self.step / 2), dose, mean)
        elif self.n_hidden == self.n_at and not self.step:
            latent[: self.n_at] = self.family.psi(index[: self.n_at], np.ones(1)) / _of(
                precision, slice(self.n_at)
            )
        else:
            latent[self._hidden[0]] = self._intervals(index, precision).mean
        return latent

    def latent_factors(self, theta: Floats) -> Floats:
        """Row i's `latent` has the gradient (first[i] * z_i, second[i]), in `n_hidden` rows."""
        return self.latent_factors_at(self.matrix[: self.n_hidden] @ theta[:-1], theta[-1])

    def latent_factors_at(self, index: Floats, precision: float | Floats) -> Floats:
        """The same, from the index."""
        factors = np.zeros((2, self.n_hidden))
        if abs(self.skew) > _LEAST_SKEW:
            intervals = self._intervals(index, precision)
            factors[:, self._hidden[0]] = intervals.bent_mean_slopes(self.skew)
        elif self.n_hidden == self.n_at and not self.step:
            t, own = -index[: self.n_at], _of(precision, slice(self.n_at))
            below = self.family.mean_below(t)
            factors[:] = (1 - self._tail(t)[1] * (t - below)) / own, (t - below) / own**2
        else:
            factors[:, self._hidden[0]] = self._intervals(index, precision).mean_slopes()
        return factors

    def terms(self, index: Floats, precision: float | Floats) -> RowTerms:
        """Each row's log-likelihood and its derivatives."""
        at, free, edge = slice(self.n_at), slice(self.n_at, None), self._edge
        log_cdf, ratio, bend = self._tail(_of(precision, at) * edge - index[at])
        bunched = log_cdf, -ratio, ratio * edge, bend, bend * -edge, bend * edge**2
        others = vars(self._free_terms(index[free], _of(precision, free))).values()
        return RowTerms(*map(np.concatenate, zip(bunched, others, strict=True)))

    @cached_property
    def _edge(self) -> float:
        """The largest latent dose of a bunched row, once straightened."""
        return float(straighten(np.array(self.step / 2), self.skew))

    @cached_property
    def _free_limits(self) -> tuple[Floats, Floats]:
        """With a step, the straightened limits of each unbunched row."""
        dose = self.dose[self.n_at :]
        low, high = (straighten(dose + end * self.step / 2, self.skew) for end in (-1, 1))
        return low, high if self.top is None else np.where(self.top[self.n_at :], np.inf, high)

    def _free_terms(self, index: Floats, precision: float | Floats) -> RowTerms:
        """`terms` for the unbunched rows alone."""
        if self.step:
            # Intervals take some fifty passes, which are twice as quick on rows that fit the cache.
            found = np.empty((len(fields(RowTerms)), len(index)))
            for block in blocks(len(index), 12):
                limits = (end[block] for end in self._free_limits)
                own = Intervals(self.family, index[block], _of(precision, block), *limits)
                found[:, block] = list(vars(own.terms()).values())
            return RowTerms(*found)
        free = slice(self.n_at, None)
        seen, dose = 1.0 if self.top is None else ~self.top[free], self.straight[free]
        value, slope, bend = self._free_rows(index - precision * dose)
        return RowTerms(
            value + seen * (np.log(precision) + log_slope(self.dose[free], self.skew)),
            slope,
            seen / precision - slope * dose,
            bend,
            -bend * dose,
            bend * dose**2 + seen / precision**2,
        )

    def _free_rows(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood of uncensored rows in u = (z'b - x)/σ, its slope, and -curvature."""
        if self.family is NORMAL:
            value, slope, bend = -0.5 * u * u, -u, np.ones_like(u)
        else:
            p = special.expit(u)
            value, slope, bend = 2 * special.log_expit(u) - u, 1 - 2 * p, 2 * p * (1 - p)
        if self.top is not None:
            top = self.top[self.n_at :]
            value[top], slope[top], bend[top] = self._tail(u[top])
        return value, slope, bend

    def _tail(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        assert self.family.tail is not None
        return self.family.tail(t)

    def _observed(self) -> Floats:
        """1 for each row whose dose is seen exactly."""
        seen = (np.arange(len(self.dose)) >= self.n_at).astype(float)
        return seen if self.top is None else seen * ~self.top

    def objective(self, weights: Floats) -> Objective:
        """The mean log-likelihood, up to terms that θ does not move."""
        if self.step:
            return index_objective(self.matrix, weights, self.terms)
        share = weights / weights.sum()
        at, free = slice(self.n_at), slice(self.n_at, None)
        z0, z1, x1, w1 = self.matrix[at], self.matrix[free], self.straight[free], share[free]
        # A resample leaves out a third of the rows.
        live = at if share[at].all() else np.flatnonzero(share[at])
        w0 = share[live]
        seen = w1.sum() if self.top is None else w1 @ ~self.top[free]
        fixed = _bordered(z1, x1, w1) if self.family is NORMAL and self.top is None else None

        def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
            if not theta[-1] > 0:
                return -np.inf, theta, lambda: theta
            log_cdf, slope0, bend0 = self._tail(-(z0 @ theta[:-1])[live])
            value = w0 @ log_cdf + seen * np.log(theta[-1])
            spread_out = np.zeros(self.n_at)
            spread_out[live] = w0 * slope0
            gradient = np.append(-spread_out @ z0, seen / theta[-1])
            if fixed is None:
                log_density, slope1, bend1 = self._free_rows(z1 @ theta[:-1] - theta[-1] * x1)
                value += w1 @ log_density
                gradient += np.append((w1 * slope1) @ z1, -(w1 * slope1) @ x1)
            else:
                value -= 0.5 * theta @ fixed @ theta
                gradient -= fixed @ theta

            def information() -> Floats:
                total = _bordered(z1, x1, w1 * bend1) if fixed is None else fixed.copy()
                spread_out[live] = w0 * bend0
                total[:-1, :-1] += gram(z0, spread_out)
                total[-1, -1] += seen / theta[-1] ** 2
                return total

            return float(value), gradient, information

        return evaluate

    def log_jacobian(self, weights: Floats) -> float:
        """What `objective` leaves out that the skew moves."""
        if self.step:
            return 0.0
        free = slice(self.n_at, None)
        seen = weights[free] if self.top is None else weights[free] * ~self.top[free]
        return float(seen @ log_slope(self.dose[free], self.skew) / weights.sum())

    def fit(self, weights: Floats, warm: tuple[Floats, Floats | None] | None = None) -> Floats:
        """θ at the maximum. `warm` is an earlier θ and its information matrix."""
        return self._maximum(self.objective(weights), weights, warm)

    def fit_with_information(
        self, weights: Floats, warm: tuple[Floats, None] | None = None
    ) -> tuple[Floats, Floats]:
        """θ at the maximum, and the information there."""
        objective = self.objective(weights)
        theta = self._maximum(objective, weights, warm)
        return theta, np.asarray(objective(theta)[2]())

    def _maximum(
        self, objective: Objective, weights: Floats, warm: tuple[Floats, Floats | None] | None
    ) -> Floats:
        start, information = warm or self._start(weights)
        what = f"The censored {self.family.name} regression of the treatment"
        # With many rows each step gains over two digits, so the last one is known to suffice.
        tolerance = 1e-12 if len(weights) > _LARGE else 1e-15
        return maximise(objective, start, what, information=information, tolerance=tolerance)

    def _start(self, weights: Floats) -> tuple[Floats, Floats | None]:
        """The fit to a sixteenth of a large sample, or else least squares."""
        if len(weights) > max(_LARGE, 1_000 * self.matrix.shape[1]):
            part = slice(None, None, 16)
            top = None if self.top is None else self.top[part]
            matrix, n_at = self.matrix[part], -(-self.n_at // 16)
            matrix = np.asfortranarray(matrix) if isinstance(matrix, np.ndarray) else matrix
            few = replace(self, matrix=matrix, dose=self.dose[part], n_at=n_at, top=top)
            with contextlib.suppress(EstimationError):
                theta, information = few.fit_with_information(weights[part])
                if np.linalg.cond(information) < 1e4:  # or else it has missed a rare level
                    return theta, information
        slopes = least_squares(self.matrix, self.straight, weights)[0]
        sigma = max(spread(self.straight - self.matrix @ slopes, weights), 1e-8)
        return np.append(slopes, 1.0) / sigma, None

    def start_from(self, fitted: Floats, weights: Floats) -> Floats:
        """Each row's index and then the precision, roughly, from the fit of least squares.

        Censoring shrinks that fit's slopes by the share that is seen (Greene 1981).
        """
        dose, share = self.straight, weights / weights.sum()
        bunched, mean = np.clip(share[: self.n_at].sum(), 0.01, 0.99), share @ dose
        location, whole = self.family.from_moments(bunched, mean / (1 - bunched))
        explained = (fitted - mean) / (1 - bunched)
        left = whole**2 - (spread(explained, weights) / self.family.deviation) ** 2
        return np.append(location + explained, 1.0) / np.sqrt(max(left, whole**2 / 4))

    def information(self, theta: Floats, weights: Floats) -> Floats:
        """Minus the Hessian of the mean log-likelihood."""
        return np.asarray(self.objective(weights)(theta)[2]())

    def score_factors(self, theta: Floats) -> tuple[Floats, Floats]:
        """Row i's score is (first[i] * z_i, second[i])."""
        index, precision = self.matrix @ theta[:-1], theta[-1]
        if self.step:
            rows = self.terms(index, precision)
            return rows.by_index, rows.by_precision
        # Only the slopes of `terms`, in place: this is where a large fit holds the most memory.
        slope, at, free = (
            index - precision * self.straight,
            slice(self.n_at),
            slice(self.n_at, None),
        )
        slope[at] = -self._tail(-slope[at])[1]
        slope[free] = self._free_rows(slope[free])[1]
        return slope, self._observed() / precision - slope * self.straight

    def skew_scores(self, index: Floats, precision: float | Floats) -> Floats:
        """Each row's derivative of the log-likelihood in the skew, at a fixed index and scale."""
        free, found = slice(self.n_at, None), np.zeros(len(self.dose))
        dose, own = self.dose[free], _of(precision, free)
        if self.step:
            at, ends = (
                slice(self.n_at),
                Intervals(self.family, index[free], own, *self._free_limits),
            )
            low, high = (by_skew(dose + end * self.step / 2, self.skew) for end in (-1, 1))
            found[free] = own * (ends.at_high * high - ends.at_low * low)
            ratio = self._tail(_of(precision, at) * self._edge - index[at])[1]
            found[at] = _of(precision, at) * ratio * by_skew(np.array(self.step / 2), self.skew)
            return found
        # The point itself stays at zero whatever the skew, so the bunched rows have no part.
        slope = self._free_rows(index[free] - own * self.straight[free])[1]
        jacobian = self._observed()[free] * dose * np.exp(log_slope(dose, self.skew))
        found[free] = -slope * own * by_skew(dose, self.skew) - jacobian
        return found


def probit_scores(index: Floats, outcome: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's probability, and the slope and minus the curvature of its log-likelihood."""
    assert NORMAL.tail is not None
    sign = 2 * outcome - 1
    _, slope, bend = NORMAL.tail(sign * index)
    return special.ndtr(index), sign * slope, bend


def fit_probit(
    matrix: Floats,
    outcome: Floats,
    weights: Floats,
    what: str,
    start: Floats | None = None,
    strict: bool = False,
) -> Floats:
    """Probit coefficients on orthonormal columns. `strict` refuses perfect prediction."""
    share, sign = weights / weights.sum(), 2 * outcome - 1

    def evaluate(beta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
        assert NORMAL.tail is not None
        log_cdf, slope, bend = NORMAL.tail(sign * (matrix @ beta))
        return share @ log_cdf, (share * sign * slope) @ matrix, lambda: gram(matrix, share * bend)

    beta = maximise(evaluate, np.zeros(matrix.shape[1]) if start is None else start, what)
    if strict:
        require_curvature(evaluate(beta)[2](), what)
    return beta
