"""Censored regression with fixed effects, which each Newton step concentrates out."""

from collections.abc import Callable

import numpy as np

from bunchreg.arrays import Floats
from bunchreg.numerics.absorb import Effects
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.intervals import RowTerms
from bunchreg.numerics.linear import gram, least_squares, solve_normal
from bunchreg.numerics.newton import Objective, maximise
from bunchreg.numerics.weighted import spread


class _Solver:
    """Applies the inverse information to a gradient in each row's index and the precision."""

    def __init__(self, matrix: Floats, effects: Effects, share: Floats, rows: RowTerms) -> None:
        self.projection = effects.weighted(share * rows.index_index)
        self.matrix, mixed = self.projection.residuals(matrix), share * rows.index_precision
        self.tilt = self.projection.fit(mixed)
        border, corner = mixed @ self.matrix, share @ rows.precision_precision - mixed @ self.tilt
        products = gram(self.matrix, self.projection.weights)
        self.information = np.block([[products, border[:, None]], [border, corner]])

    def coefficients(self, gradient: Floats) -> Floats:
        """The part in (b/σ, 1/σ)."""
        by_index, by_precision = gradient[:-1], gradient[-1:]
        reduced = np.concatenate([self.matrix.T @ by_index, by_precision - self.tilt @ by_index])
        return solve_normal(self.information, reduced)[0]

    def __call__(self, gradient: Floats) -> Floats:
        moved = self.coefficients(gradient)
        index = self.projection.fit(gradient[:-1]) + self.matrix @ moved[:-1]
        return np.concatenate([index - np.multiply.outer(self.tilt, moved[-1]), moved[-1:]])


class AbsorbedModel:
    """A `CensoredModel` plus effects. A point holds each row's index, and then the precision."""

    def __init__(self, model: CensoredModel, effects: Effects) -> None:
        self.model, self.effects = model, effects
        self.matrix = model.matrix[:, 1:]  # the effects span the constant

    def usable(self, weights: Floats) -> Floats:
        """The weights without levels that lie wholly at one corner, whose effects are infinite."""
        model = self.model
        corners = [model.dose == 0, *([] if model.top is None else [model.top])]
        while True:
            lost = np.zeros(len(weights), dtype=bool)
            for codes in self.effects.codes:
                for corner in corners:
                    lost |= (np.bincount(codes, weights * ~corner) == 0)[codes]
            if not weights[lost].any():
                return weights
            weights = weights * ~lost

    def solver(self, point: Floats, weights: Floats) -> _Solver:
        """The inverse information of the mean log-likelihood."""
        rows = self.model.terms(point[:-1], point[-1])
        return _Solver(self.matrix, self.effects, weights / weights.sum(), rows)

    def _objective(self, weights: Floats) -> Objective:
        share = weights / weights.sum()

        def evaluate(point: Floats) -> tuple[float, Floats, Callable[[], Floats | _Solver]]:
            if not point[-1] > 0:
                return -np.inf, point, lambda: point
            rows = self.model.terms(point[:-1], point[-1])
            gradient = np.append(share * rows.by_index, share @ rows.by_precision)
            value = float(share @ rows.value)
            return value, gradient, lambda: _Solver(self.matrix, self.effects, share, rows)

        return evaluate

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        """The point at the maximum."""
        if start is None:
            dose, projection = self.model.dose, self.effects.weighted(weights)
            left, matrix = projection.residuals(dose), projection.residuals(self.matrix)
            if matrix.shape[1]:
                left -= matrix @ least_squares(matrix, left, weights)[0]
            start = np.append(dose - left, 1.0) / max(spread(left, weights), 1e-8)
        what = f"The censored {self.model.family.name} regression with fixed effects"
        return maximise(self._objective(weights), start, what, tolerance=1e-14)
