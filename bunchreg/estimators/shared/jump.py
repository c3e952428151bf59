"""The jump in the outcome at the point: a fit on one group of rows, averaged over the other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.design.effects import absorbed_among
from bunchreg.design.rank import require_variation
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.leverage import adjusted_loadings, cluster_correlation, effective_clusters
from bunchreg.inference.sandwich import outer_sum
from bunchreg.numerics.index import Index
from bunchreg.numerics.linear import estimable, gram, least_squares, solve_normal
from bunchreg.numerics.sparse import Matrix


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

    def degrees_of_freedom(self, found: Influence | None = None) -> int | None:
        """One fewer than the clusters that the estimate in effect rests on."""
        sample = sample_of(self.design)
        if sample.clusters is None:
            return None
        found = found or self.influence()
        counts = []
        for loadings, errors in zip(found.loadings.T, found.errors.T, strict=True):
            used = replace(sample, weights=sample.weights * (loadings != 0))
            counts.append(effective_clusters(loadings, sample, cluster_correlation(errors, used)))
        return max(round(min(counts)) - 1, 2)

    def _loadings(self, rows: slice, matrix: Matrix, contrast: Floats) -> Floats:
        """The loadings of least squares on these rows, adjusted for leverage if clustered."""
        design, weights = self.design, self.design.weights[rows]
        if design.clusters is None:
            return matrix @ solve_normal(gram(matrix, weights), contrast)[0]
        return adjusted_loadings(matrix, weights, contrast, design.clusters[rows])

    def _of_prediction(self, rows: slice, index: Index, shares: Floats) -> Floats:
        """The loadings of `rows` on the average, by `shares`, of the fit to them in other rows."""
        contrast = np.zeros(index.matrix.shape[1])
        contrast[index.free] = (shares @ index.matrix)[index.free]
        of_levels = index.projection(self.design.weights_in(rows)).fit(shares)
        return self._loadings(rows, index.matrix[rows], contrast) + of_levels[rows]

    def _absorbed_in(self, rows: slice) -> int:
        """The coefficients that absorbed effects cost a regression on these rows."""
        return absorbed_among(rows, self.design.effects.values())


@dataclass(frozen=True)
class LinearJump(Jump):
    """Remark 2.2: regress on the unbunched rows, and average the bunched rows' residuals."""

    design: Design
    index: Index  # orthonormal on the unbunched rows
    back: Floats
    kept: list[int]

    @classmethod
    def of(cls, design: Design) -> "LinearJump":
        """The estimator on a design, whose regressors must vary off the point."""
        where = f"{design.point.side} {design.point}"
        columns = design.exogenous + design.treated
        basis = require_variation(design, columns, design.unbunched, where)
        return cls(design, design.orthonormal(columns, design.unbunched), basis.back, basis.kept)

    def fit(self, weights: Floats) -> tuple[Matrix, Floats, Floats, Floats | None]:
        """The columns and the outcome net of any effects, the coefficients and their null space."""
        design, free = self.design, self.design.unbunched
        matrix, y = self.index.within(weights * (design.dose > 0), design.y)
        return matrix, y, *least_squares(matrix[free], y[free], weights[free])

    def solve(self, weights: Floats) -> tuple[float, Floats]:
        """The jump, and the coefficients on `matrix`."""
        design, at = self.design, self.design.bunched
        matrix, y, solution, null = self.fit(weights)
        share = (weights * self.index.identified(weights * (design.dose > 0)))[at]
        share /= share.sum()
        return share @ y[at] - estimable((share @ matrix[at])[None], solution, null)[0], solution

    def estimate(self, weights: Floats) -> Floats:
        """The jump, on these weights."""
        return np.array([self.solve(weights)[0]])

    def residuals(self) -> Floats:
        """The outcome less the regression, in every row."""
        matrix, y, solution, _ = self.fit(self.design.weights)
        return y - matrix @ solution

    def influence(self) -> Influence:
        """That of the bunched rows' mean, and that of the regression which predicts it."""
        design, at, free = self.design, self.design.bunched, self.design.unbunched
        shares = design.weights_in(at) / design.weights[at].sum()
        errors = self.residuals()
        errors[at] -= shares @ errors
        of_mean = self._loadings(at, np.ones((design.n_at, 1)), np.ones(1))
        loadings = np.append(of_mean, -self._of_prediction(free, self.index, shares))
        fitted = len(self.kept) + 1 + self._absorbed_in(free) if design.clusters is None else 1
        return Influence(loadings[:, None], errors[:, None], fitted)

    def slope_loadings(self) -> Floats:
        """Each row's loading on the last coefficient, which is the treatment's."""
        free = self.design.unbunched
        loadings = self._loadings(free, self.index.matrix[free], self.back[-1])
        return np.append(np.zeros(self.design.n_at), loadings)
