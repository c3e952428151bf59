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
from bunchreg.numerics.newton import Objective, ascent_step, maximise
from bunchreg.numerics.sparse import Matrix, product
from bunchreg.numerics.weighted import spread


class Solver:
    """Applies the inverse information to gradients at one point."""

    def __init__(self, model: "RowModel", point: Floats, share: Floats, rows: RowTerms) -> None:
        scale, (t, p) = model.scale, model.rows(point)
        ratio = p / point[-1]
        curvature = share * ratio**2 * rows.index_index
        mixed = (share * ratio**2 * rows.index_precision)[:, None]
        corner = np.atleast_2d((share * ratio**2) @ rows.precision_precision)
        self.is_concave = not scale.shape[1]
        if not self.is_concave:
            # How the slopes in the index and in the precision fall short as log σ rises.
            first = rows.by_index - t * rows.index_index - p * rows.index_precision
            second = rows.by_precision - t * rows.index_precision - p * rows.precision_precision
            border = (share * ratio * second) @ scale
            mixed = np.column_stack([(share * ratio * first)[:, None] * scale, mixed])
            own = gram(scale, -share * (t * first + p * second))
            corner = np.block([[own, border[:, None]], [border, corner]])
        self.projection = model.index.projection(curvature)
        self.matrix, self.tilt = self.projection.residuals(model.matrix), self.projection.fit(mixed)
        corner = corner - mixed.T @ self.tilt
        border = inner(self.matrix, mixed)
        self.information = np.block([[gram(self.matrix, curvature), border], [border.T, corner]])

    def _apply(
        self, by_index: Matrix, by_rest: Floats, solve: Callable[[Floats, Floats], Floats]
    ) -> tuple[Matrix, Floats]:
        by_rest = by_rest - inner(self.tilt, by_index)
        moved = solve(self.information, np.concatenate([inner(self.matrix, by_index), by_rest]))
        slopes, rest = np.split(moved, [self.matrix.shape[1]])
        of_levels = self.projection.fit(by_index) - product(self.tilt, rest)
        return product(self.matrix, slopes) + of_levels, rest

    def inverse(self, by_index: Matrix, by_rest: Floats) -> tuple[Matrix, Floats]:
        """The inverse information times gradients, whose part in the rows' τ stands apart."""
        return self._apply(by_index, by_rest, lambda *system: solve_normal(*system)[0])

    def __call__(self, gradient: Floats) -> Floats:
        """The Newton step. With a varying scale the likelihood need not be concave."""
        by_index, by_rest = np.split(gradient, [len(self.matrix)])
        if self.is_concave:
            return np.concatenate(self.inverse(by_index, by_rest))
        return np.concatenate(self._apply(by_index, by_rest, ascent_step))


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
        ratio = np.exp(-self.scale @ point[count:-1])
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
        while True:
            lost = np.zeros(len(weights), dtype=bool)
            for codes in self.index.levels:
                for corner in corners:
                    lost |= (np.bincount(codes, weights * ~corner) == 0)[codes]
            if not weights[lost].any():
                return weights
            weights = weights * ~lost

    def solver(self, point: Floats, weights: Floats) -> Solver:
        """The inverse information of the mean log-likelihood."""
        return Solver(self, point, weights / weights.sum(), self.model.terms(*self.rows(point)))

    def _objective(self, weights: Floats) -> Objective:
        share = weights / weights.sum()

        def evaluate(point: Floats) -> tuple[float, Floats, Callable[[], Floats | Solver]]:
            if not point[-1] > 0:
                return -np.inf, point, lambda: point
            rows = self.model.terms(*self.rows(point))
            by_index, by_log, by_precision = self.chained(point, rows.by_index, rows.by_precision)
            gradient = [share * by_index, (share * by_log) @ self.scale, [share @ by_precision]]
            value = float(share @ rows.value)
            return value, np.concatenate(gradient), lambda: Solver(self, point, share, rows)

        return evaluate

    def _start(self, weights: Floats) -> Floats:
        """The fit with a constant scale. If that is the model itself, least squares."""
        flat = np.zeros(self.scale.shape[1])
        if not self.index.levels:
            theta = self.model.fit(weights)
            return np.concatenate([self.matrix @ theta[:-1], flat, theta[-1:]])
        if len(flat):
            point = RowModel(self.model, self.index, self.scale[:, :0]).fit(weights)
            return np.concatenate([point[:-1], flat, point[-1:]])
        dose, projection = self.model.straight, self.index.projection(weights)
        left, matrix = projection.residuals(dose), projection.residuals(self.matrix)
        if matrix.shape[1]:
            left -= matrix @ least_squares(matrix, left, weights)[0]
        return np.append(dose - left, 1.0) / max(spread(left, weights), 1e-8)

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        """The point at the maximum."""
        extra = "scale=" if self.scale.shape[1] else "fixed effects"
        what = f"The censored {self.model.family.name} regression with {extra}"
        start = self._start(weights) if start is None else start
        return maximise(self._objective(weights), start, what, tolerance=1e-14)
