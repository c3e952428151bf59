"""The jump in the outcome at the point: a fit on one group of rows, averaged over the other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bunchreg.arrays import Floats
from bunchreg.estimators.common import sample_of
from bunchreg.formula.design import Design
from bunchreg.inference.leverage import (
    adjusted_loadings,
    cluster_correlation,
    effective_clusters,
)
from bunchreg.inference.sandwich import outer_sum
from bunchreg.numerics.linear import estimable, gram, least_squares, solve_normal


@dataclass(frozen=True)
class Influence:
    """Estimates as sums of weight × loading × error, with a column for each estimate."""

    loadings: Floats
    errors: Floats
    fitted: int  # the coefficients to allow for in the small-sample factor


class Jump(ABC):
    """An estimate of the jump that is linear in the outcome."""

    design: Design

    @abstractmethod
    def estimate(self, weights: Floats) -> Floats:
        """The jump, on these weights."""

    @abstractmethod
    def influence(self) -> Influence:
        """Each row's part in the estimate."""

    def covariance(self) -> Floats:
        """The sandwich of `influence`."""
        found = self.influence()
        scores, sample = found.loadings * found.errors, sample_of(self.design)
        return outer_sum(lambda rows: scores[rows], scores.shape[1], sample, found.fitted)

    def degrees_of_freedom(self) -> int | None:
        """One fewer than the clusters that the estimate in effect rests on."""
        design, clusters = self.design, self.design.clusters
        if clusters is None:
            return None
        found = self.influence()
        counts = [
            effective_clusters(
                design.weights * loadings,
                clusters,
                cluster_correlation(errors, design.weights * (loadings != 0), clusters),
            )
            for loadings, errors in zip(found.loadings.T, found.errors.T, strict=True)
        ]
        return max(round(min(counts)) - 1, 2)

    def _loadings(self, rows: slice, matrix: Floats, contrast: Floats) -> Floats:
        """The loadings of least squares on these rows, adjusted for leverage if clustered."""
        design, weights = self.design, self.design.weights[rows]
        if design.clusters is None:
            return matrix @ solve_normal(gram(matrix, weights), contrast)[0]
        return adjusted_loadings(matrix, weights, contrast, design.clusters[rows])


@dataclass(frozen=True)
class LinearJump(Jump):
    """Remark 2.2: regress on the unbunched rows, and average the bunched rows' residuals."""

    design: Design
    matrix: Floats  # orthonormal on the unbunched rows
    back: Floats
    kept: list[int]

    @classmethod
    def of(cls, design: Design) -> "LinearJump":
        """The estimator on a design, whose regressors must vary off the point."""
        where = f"{design.point.side} {design.point}"
        basis = design.require_variation(design.exogenous + design.treated, design.unbunched, where)
        return cls(design, basis.apply(design.matrix), basis.back, basis.kept)

    def solve(self, weights: Floats) -> tuple[float, Floats]:
        """The jump, and the coefficients on `matrix`."""
        at, free, y = self.design.bunched, self.design.unbunched, self.design.y
        solution, null = least_squares(self.matrix[free], y[free], weights[free])
        share = weights[at] / weights[at].sum()
        predicted = estimable((share @ self.matrix[at])[None], solution, null)[0]
        return share @ y[at] - predicted, solution

    def estimate(self, weights: Floats) -> Floats:
        """The jump, on these weights."""
        return np.array([self.solve(weights)[0]])

    def influence(self) -> Influence:
        """That of the bunched rows' mean, and that of the regression which predicts it."""
        design, matrix = self.design, self.matrix
        at, free, weights = design.bunched, design.unbunched, design.weights
        jump, solution = self.solve(weights)
        errors = design.y - matrix @ solution - jump * (design.dose == 0)
        centre = np.average(matrix[at], axis=0, weights=weights[at])
        loadings = np.append(
            self._loadings(at, np.ones((design.n_at, 1)), np.ones(1)),
            -self._loadings(free, matrix[free], centre),
        )
        fitted = len(solution) + 1 if design.clusters is None else 1
        return Influence(loadings[:, None], errors[:, None], fitted)
