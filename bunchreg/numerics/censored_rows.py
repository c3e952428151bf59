"""Censored regression with fixed effects, with a scale that varies, or with both.

Row i has the index τᵢ·rᵢ and the precision p·rᵢ, where rᵢ = exp(−sᵢ'g). A point holds every τᵢ,
then g, then p. Each Newton step concentrates the effects out, so their dummies are never made.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.index import Index
from bunchreg.numerics.intervals import RowTerms
from bunchreg.numerics.linear import gram, inner, least_squares, solve_normal
from bunchreg.numerics.newton import NEAR, Objective, ascent_step, maximise
from bunchreg.numerics.sparse import Matrix, product

# Twice the gain in the mean log-likelihood that the last Newton step may promise.
_EXACT, _ROUGH = 1e-15, 1e-2


class Solver:
    """Applies the inverse information to gradients at one point.

    The levels are taken out of the sums of products, and not out of the columns themselves.
    """

    def __init__(self, model: "RowModel", point: Floats, share: Floats, rows: RowTerms) -> None:
        scale, (t, p) = model.scale, model.rows(point)
        ratio = p / point[-1]
        once, twice = share * ratio, share * ratio**2
        curvature, mixed = twice * rows.index_index, (twice * rows.index_precision)[:, None]
        corner = np.atleast_2d(twice @ rows.precision_precision)
        self.is_concave = not scale.shape[1]
        if not self.is_concave:
            # How the slopes in the index and in the precision fall short as log σ rises.
            first = rows.by_index - t * rows.index_index - p * rows.index_precision
            second = rows.by_precision - t * rows.index_precision - p * rows.precision_precision
            border = (once * second) @ scale
            mixed = np.vstack([once * first * scale.T, mixed.T]).T
            own = gram(scale, -share * (t * first + p * second))
            corner = np.block([[own, border[:, None]], [border, corner]])
        self.matrix, self.levels = model.matrix, model.index.projection(curvature)
        parts = self.levels.regress(self.matrix, curvature), self.levels.regress(mixed)
        sums, self.tilt = map(np.hstack, zip(*parts, strict=True))
        border = inner(self.matrix, mixed)
        self.information = np.block([[gram(self.matrix, curvature), border], [border.T, corner]])
        self.information -= sums.T @ self.tilt

    def _moves(
        self, by_index: Matrix, by_rest: Floats, solve: Callable[[Floats, Floats], Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """How the coefficients, the levels' effects and the rest move."""
        sums, effects = self.levels.regress(by_index)
        gradient = np.concatenate([inner(self.matrix[: len(by_index)], by_index), by_rest])
        moved = solve(self.information, gradient - self.tilt.T @ sums)
        slopes, rest = np.split(moved, [self.matrix.shape[1]])
        return slopes, effects - self.tilt @ moved, rest

    def inverse(
        self, by_index: Matrix, by_rest: Floats
    ) -> tuple[Callable[[slice], Matrix], Floats]:
        """The inverse information times gradients. Its part in τ is made for any rows on demand.

        `by_index` may end before the last row.
        """
        slopes, effects, rest = self._moves(by_index, by_rest, _solved)
        matrix, dummies = self.matrix, self.levels.dummies
        return lambda rows: product(matrix[rows], slopes) + product(dummies[rows], effects), rest

    def __call__(self, gradient: Floats) -> Floats:
        """The Newton step. With a varying scale the likelihood need not be concave."""
        by_index, by_rest = np.split(gradient, [len(self.matrix)])
        solve = _solved if self.is_concave else ascent_step
        slopes, effects, rest = self._moves(by_index, by_rest, solve)
        return np.concatenate([self.matrix @ slopes + self.levels.dummies @ effects, rest])


def _solved(information: Floats, gradient: Floats) -> Floats:
    return solve_normal(information, gradient)[0]


@dataclass(frozen=True)
class RowModel:
    """`model` on any kind of `index`, with log σ linear in the columns of `scale`."""

    model: CensoredModel
    index: Index
    scale: Floats  # without a constant, and perhaps with no columns

    @property
    def matrix(self) -> Matrix:
        """The columns of the index that have a coefficient."""
        return self.index.matrix[:, self.index.free]

    def rows(self, point: Floats) -> tuple[Floats, Floats]:
        """Each row's index z'b/σ and its precision 1/σ."""
        count = len(self.scale)
        if not self.scale.shape[1]:
            return point[:count], np.full(count, point[-1])
        ratio = np.exp(self.scale @ -point[count:-1])
        return point[:count] * ratio, point[-1] * ratio

    def chained(self, point: Floats, by_index: Floats, by_precision: Floats) -> Floats:
        """The first rows' derivatives in their index and precision, as those in τ, log σ and p."""
        index, precision = (part[: len(by_index)] for part in self.rows(point))
        ratio, by_log = precision / point[-1], -index * by_index - precision * by_precision
        return np.array([ratio * by_index, by_log, ratio * by_precision])

    def usable(self, weights: Floats) -> Floats:
        """The weights without levels that lie wholly at one corner, whose effects are infinite."""
        model = self.model
        corners = [model.dose == 0, *([] if model.top is None else [model.top])]
        return self.index.without_levels_in(weights, corners)

    def objective(self, weights: Floats) -> Objective:
        """The mean log-likelihood."""
        share = weights / weights.sum()

        def evaluate(point: Floats) -> tuple[float, Floats, Callable[[], Floats | Solver]]:
            if not point[-1] > 0:
                return -np.inf, point, lambda: point
            index, precision = self.rows(point)
            rows, factors = self.model.terms(index, precision), share * precision / point[-1]
            gradient = [factors * rows.by_index, [], [factors @ rows.by_precision]]
            if self.scale.shape[1]:
                by_log = index * rows.by_index + precision * rows.by_precision
                gradient[1] = -(share * by_log) @ self.scale
            value = float(share @ rows.value)
            return value, np.concatenate(gradient), lambda: Solver(self, point, share, rows)

        return evaluate

    def start(self, weights: Floats) -> Floats:
        """Roughly the fit with a constant scale. If that is the model itself, least squares."""
        flat = np.zeros(self.scale.shape[1])
        if not self.index.levels:
            theta = self.model.fit(weights)
            return np.concatenate([self.matrix @ theta[:-1], flat, theta[-1:]])
        if len(flat):
            plain = RowModel(self.model, self.index, self.scale[:, :0])
            point = plain.fit(weights, plain.start(weights), is_rough=True)
            return np.concatenate([point[:-1], flat, point[-1:]])
        dose, projection = self.model.straight, self.index.projection(weights)
        left, matrix = projection.residuals(dose), projection.residuals(self.matrix)
        if matrix.shape[1]:
            left -= matrix @ least_squares(matrix, left, weights)[0]
        return self.model.start_from(dose - left, weights)

    def fit(
        self, weights: Floats, start: Floats, solver: Solver | None = None, is_rough: bool = False
    ) -> Floats:
        """The point at the maximum, or near enough to start from. `solver` is a like fit's."""
        extra = "scale=" if self.scale.shape[1] else "fixed effects"
        what = f"The censored {self.model.family.name} regression with {extra}"
        tolerance, objective = _ROUGH if is_rough else _EXACT, self.objective(weights)
        return maximise(objective, start, what, information=solver, tolerance=tolerance, near=NEAR)
