"""The ordered probit, with as many classes as there are values, and any fixed effects.

A row of class c has W = τ + η between cuts c − 1 and c, where η is standard normal. The first cut
is zero. A point holds every row's index τ, and then the other cuts. The log-likelihood is concave
(Pratt 1981), and its information in the cuts is tridiagonal, so a step costs a few passes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csr_array

from bunchreg.core.arrays import Floats, Ints
from bunchreg.errors import EstimationError
from bunchreg.numerics.families import NORMAL
from bunchreg.numerics.index import Index
from bunchreg.numerics.intervals import Intervals
from bunchreg.numerics.linear import blocks, conjugate_gradients, gram, inner, solve_normal
from bunchreg.numerics.newton import NEAR, maximise
from bunchreg.numerics.sparse import Matrix, mixed_rows, product, scaled_rows
from bunchreg.numerics.weighted import spread

_NARROW = 0.002  # standard deviations; no more than this of W is lost when values share a class
_TOLERANCE = 1e-11
_WHAT = "The ordered probit of the treatment"


def normal_scores(mass: Floats) -> Floats:
    """The cuts between classes of these weights, for a standard normal variable."""
    below, above = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[-2::-1]
    return np.sign(above - below) * special.ndtri(np.minimum(below, above) / mass.sum())


def classes_of(values: Floats, weights: Floats) -> tuple[Ints, Floats]:
    """Each row's class, and each class's largest value. The smallest value is a class alone.

    Neighbouring values share a class only where their normal scores hardly differ, so the long tail
    and every heap keep classes of their own, and there are at most a few thousand.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    mass = np.bincount(codes, weights)
    scores, seen = normal_scores(mass[mass > 0]), distinct[mass > 0]
    is_first_in_bin = np.diff(np.round(scores / _NARROW), prepend=-np.inf) > 0
    is_before_wide = np.diff(scores, append=np.inf) > _NARROW
    tops = seen[np.append(is_first_in_bin | is_before_wide, True)]
    return np.searchsorted(tops[:-1], distinct)[codes], tops


@dataclass(frozen=True)
class Terms:
    """What each row's interval gives, at one point."""

    value: Floats  # the log of its probability
    mean: Floats  # of η within it, which is also the slope of `value` in τ
    at_ends: Floats  # the density at its low end and at its high end, over its probability
    by_ends: Floats  # the derivatives of `mean` in those ends


@dataclass(frozen=True, eq=False)
class OrderedModel:
    """Rows with `classes` from zero up, each of which has weight. The first `n_at` are in 0."""

    index: Index
    classes: Ints
    n_at: int
    weights: Floats

    @cached_property
    def width(self) -> int:
        """How many cuts are free."""
        return int(self.classes.max()) - 1

    @cached_property
    def share(self) -> Floats:
        return self.weights / self.weights.sum()

    @cached_property
    def scores(self) -> Floats:
        """The cuts of the classes' own shares, with no regard to the index."""
        return normal_scores(np.bincount(self.classes, self.weights))

    @property
    def matrix(self) -> Matrix:
        """The columns of the index that have a coefficient."""
        return self.index.matrix[:, self.index.free]

    def on_cuts(self, low: Floats, high: Floats) -> csr_array:
        """A column for each free cut, with each row's two values at the ends of its interval."""
        own = self.classes[self.n_at :]
        columns = np.column_stack([own - 2, own - 1]).ravel()
        entries = np.column_stack([low[self.n_at :], high[self.n_at :]]).ravel()
        is_free = (columns >= 0) & (columns < self.width)
        starts = np.append(np.zeros(self.n_at + 1, dtype=int), np.cumsum(is_free)[1::2])
        return csr_array((entries[is_free], columns[is_free], starts), (len(low), self.width))

    def terms(self, point: Floats) -> Terms:
        """Those of every row."""
        assert NORMAL.tail is not None
        index, cuts = np.split(point, [len(self.classes)])
        ends, found = np.r_[0, cuts, np.inf], np.zeros((6, len(index)))
        for block in blocks(self.n_at, 12):
            log_mass, ratio, bend = NORMAL.tail(-index[block])
            found[0, block], found[1, block] = log_mass, -ratio
            found[3, block], found[5, block] = ratio, bend
        index, classes, free = index[self.n_at :], self.classes[self.n_at :], found[:, self.n_at :]
        for block in blocks(len(index), 12):
            low, high = ends[classes[block] - 1], ends[classes[block]]
            own = Intervals(NORMAL, index[block], 1.0, low, high)
            # In a very narrow interval, rounding could put the mean outside it.
            mean = np.clip(index[block] + own.at_low - own.at_high, low, high)
            by_low = own.at_low * (mean - low)
            by_high = np.where(np.isfinite(high), own.at_high * (own.high - mean), 0)
            mean -= index[block]
            free[:, block] = own.log_mass, mean, own.at_low, own.at_high, by_low, by_high
        return Terms(found[0], found[1], found[2:4], found[4:])

    def _evaluate(self, point: Floats) -> tuple[float, Floats, Callable[[], "Floats | Solver"]]:
        if not (np.diff(point[len(self.classes) :], prepend=0) > 0).all():
            return -np.inf, point, lambda: point
        terms, free = self.terms(point), slice(self.n_at, None)
        low, high = (
            np.bincount(self.classes[free], self.share[free] * end[free]) for end in terms.at_ends
        )
        gradient = np.append(self.share * terms.mean, high[1:-1] - low[2:])
        return float(self.share @ terms.value), gradient, lambda: Solver(self, terms)

    def start(self, index: Floats) -> Floats:
        """From a guess at the index, less any constant. The cuts are right if it is normal."""
        cuts = self.scores * np.hypot(1, spread(index, self.weights))
        return np.append(index - self.share @ index, cuts[1:]) - cuts[0]

    def start_from(self, other: "OrderedModel", point: Floats) -> Floats:
        """Another model's maximum, with each cut moved to where these weights put its share."""
        index, cuts = np.split(point, [len(self.classes)])
        moved = self.scores + np.interp(self.scores, other.scores, np.r_[0, cuts] - other.scores)
        return np.append(index, moved[1:]) - moved[0]

    def fit(self, start: Floats) -> Floats:
        """The point at the maximum."""
        return maximise(self._evaluate, start, _WHAT, near=NEAR)


class Solver:
    """Applies the inverse information to gradients at one point.

    The levels and the slopes are eliminated exactly. What is left for the cuts differs from their
    own tridiagonal block in few directions, so conjugate gradients need few rounds.
    """

    def __init__(self, model: OrderedModel, terms: Terms) -> None:
        share, self.matrix = model.share, model.matrix
        by_low, by_high = share * terms.by_ends
        curvature = by_low + by_high
        self.levels = model.index.projection(curvature)
        sums, self.tilt = self.levels.regress(self.matrix, curvature)
        self.information = gram(self.matrix, curvature) - sums.T @ self.tilt
        ties = model.on_cuts(by_low, by_high)  # minus the information between τ and the cuts
        self.level_ties = csr_array(self.levels.dummies.T @ ties)
        self.slope_ties = np.asarray(mixed_rows(ties.T, self.matrix)).T
        self.slope_ties = self.slope_ties - (self.level_ties.T @ self.tilt).T
        stiffness = np.bincount(model.classes, share * terms.at_ends[0] * terms.at_ends[1])
        self.own, self.stiffness = ties.sum(axis=0), stiffness[1:, None]
        diagonal = self.own + stiffness[1:-1] + stiffness[2:]
        # A cut that some term predicts perfectly has next to no curvature.
        self.root = cholesky_banded([-stiffness[1:-1], diagonal * (1 + 1e-14) + 1e-18])

    def _slopes(self, gradient: Floats) -> Floats:
        return solve_normal(self.information, gradient)[0] if len(gradient) else gradient

    def _left_for_cuts(self, moves: Floats) -> Floats:
        """Their information, once the index has followed them, times some moves."""
        strain = self.stiffness * np.diff(moves, axis=0, prepend=0, append=moves[-1:])
        found = self.own[:, None] * moves - np.diff(strain, axis=0)
        found -= self.level_ties.T @ self.levels.coefficients(self.level_ties @ moves)
        return found - self.slope_ties.T @ self._slopes(self.slope_ties @ moves)

    def moves(self, by_index: Matrix, by_cuts: Floats) -> tuple[Floats, Floats, Floats]:
        """How the slopes, the levels' effects and the cuts move: a column for each gradient."""
        sums, effects = self.levels.regress(by_index)
        by_slopes = inner(self.matrix, by_index) - self.tilt.T @ sums
        target = by_cuts + self.level_ties.T @ effects + self.slope_ties.T @ self._slopes(by_slopes)
        cuts = conjugate_gradients(
            self._left_for_cuts,
            lambda rest: cho_solve_banded((self.root, False), rest, check_finite=False),
            target,
            _TOLERANCE,
        )
        if cuts is None:
            raise EstimationError(
                f"{_WHAT} did not converge. Some control may predict the treatment perfectly: "
                "merge rare levels or use fewer terms."
            )
        slopes = self._slopes(by_slopes + self.slope_ties @ cuts)
        effects = effects + self.levels.coefficients(self.level_ties @ cuts) - self.tilt @ slopes
        return slopes, effects, cuts

    def __call__(self, gradient: Floats) -> Floats:
        """The Newton step."""
        by_index, by_cuts = np.split(gradient[:, None], [len(self.matrix)])
        slopes, effects, cuts = (part[:, 0] for part in self.moves(by_index, by_cuts))
        return np.append(self.matrix @ slopes + self.levels.dummies @ effects, cuts)


def influences(
    model: OrderedModel, terms: Terms, solver: Solver, by_index: Matrix, by_cuts: Floats
) -> Callable[[slice], Matrix]:
    """Each row's effect, per unit of weight, on quantities with these gradients."""
    slopes, effects, cuts = (part / model.weights.sum() for part in solver.moves(by_index, by_cuts))
    of_cuts = model.on_cuts(-terms.at_ends[0], terms.at_ends[1])
    matrix, dummies = solver.matrix, scaled_rows(solver.levels.dummies, terms.mean)

    def scores(rows: slice) -> Matrix:
        found = product(matrix[rows] * terms.mean[rows, None], slopes)
        return found + product(dummies[rows], effects) + product(of_cuts[rows], cuts)

    return scores
