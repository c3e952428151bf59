"""Least squares on a design, with any fixed effects absorbed."""

from dataclasses import replace

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.sandwich import sandwich
from bunchreg.numerics.linear import estimable, gram, least_squares, solve_normal


class LeastSquares:
    """Coefficients on the columns `basis.kept`, as a function of row weights."""

    def __init__(self, design: Design) -> None:
        self.design, self.basis = design, design.basis(design.exogenous + design.treated)
        self.index = design.orthonormal(design.exogenous + design.treated)
        self.matrix, self.y = self.index.matrix, design.working_y
        self.products = gram(self.matrix, design.weights)
        self.solution = solve_normal(self.products, (design.weights * self.y) @ self.matrix)[0]
        self.residuals = self.y - self.matrix @ self.solution

    def estimate(self, weights: Floats) -> Floats:
        """The coefficients on other weights; NaN where those do not identify one."""
        matrix, y = self.index.within(weights, self.y)
        return estimable(self.basis.back, *least_squares(matrix, y, weights))

    def covariance(self) -> Floats:
        """The sandwich of `solution`, on the orthonormal columns."""
        matrix, residuals = self.matrix, self.residuals
        return sandwich(
            self.products, lambda at: matrix[at] * residuals[at, None], sample_of(self.design)
        )


def with_residual_df(estimates: Estimates, design: Design, width: int) -> Estimates:
    """Robust errors of a linear regression take t on the residual degrees of freedom."""
    if estimates.method != "robust":
        return estimates
    sample = sample_of(design)
    return replace(estimates, df=sample.size - width - sample.absorbed)


def fit_statistics(design: Design, residuals: Floats) -> dict[str, float]:
    """R², and with absorbed effects the R² within them."""
    centre = np.average(design.y, weights=design.weights) if design.has_intercept else 0.0
    totals = {"r_squared": design.y - centre}
    totals |= {"r_squared_within": design.working_y} if design.effects else {}
    left = design.weights @ residuals**2
    return {key: float(1 - left / (design.weights @ y**2)) for key, y in totals.items()}
