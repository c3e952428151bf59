"""The jump in the outcome at the point: a fit on one group of rows, averaged over the other."""

from dataclasses import dataclass

import numpy as np

from bunchreg.arrays import Floats
from bunchreg.estimators.common import sample_of
from bunchreg.formula.design import Design
from bunchreg.inference.sandwich import outer_sum
from bunchreg.numerics.linear import estimable, gram, least_squares, solve_normal


@dataclass(frozen=True)
class LinearJump:
    """Remark 2.2: regress on the unbunched rows, and average the bunched rows' residuals."""

    design: Design
    matrix: Floats  # orthonormal on the unbunched rows
    back: Floats
    kept: list[int]

    @classmethod
    def of(cls, design: Design) -> "LinearJump":
        where = f"{design.point.side} {design.point}"
        basis = design.require_variation(design.exogenous + design.treated, design.unbunched, where)
        return cls(design, basis.apply(design.matrix), basis.back, basis.kept)

    def solve(self, weights: Floats) -> tuple[float, Floats]:
        """The jump, and the coefficients on `matrix`."""
        at, free, y = self.design.bunched, self.design.unbunched, self.design.y
        solution, null = least_squares(self.matrix[free], y[free], weights[free])
        share = weights[at] / weights[at].sum()
        return share @ y[at] - estimable((share @ self.matrix[at])[None], solution, null)[
            0
        ], solution

    def estimate(self, weights: Floats) -> Floats:
        return np.array([self.solve(weights)[0]])

    def covariance(self) -> Floats:
        design, matrix = self.design, self.matrix
        at, free, weights = design.bunched, design.unbunched, design.weights
        jump, solution = self.solve(weights)
        residuals = design.y - matrix @ solution
        centre = np.average(matrix[at], axis=0, weights=weights[at])
        loading = solve_normal(gram(matrix[free], weights[free]), centre)[0]
        influence = np.concatenate(
            [
                (residuals[at] - jump) / weights[at].sum(),
                -residuals[free] * (matrix[free] @ loading),
            ]
        )
        return outer_sum(
            lambda rows: influence[rows, None], 1, sample_of(design), len(solution) + 1
        )
