"""ψ from a sample in which the treatment is not censored (the paper's footnote 11)."""

import numpy as np
from scipy.sparse import csr_array

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.design.encode import INTERCEPT, check_size
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import (
    FirstStep,
    FittedStep,
    IndexTerms,
    Parameters,
    Pull,
    Treatment,
)
from bunchreg.estimators.correction.first_steps.distributional import in_user_units
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.linear import gram, least_squares, solve_normal
from bunchreg.numerics.sparse import FEW_COLUMNS, SparseMatrix, product


class Observed(FirstStep):
    """`expectation="observed"`. The design's outcome holds the doses as they were recorded."""

    options = frozenset({"cells", "first_stage"})
    is_symmetric = False

    def build(self, treatment: Treatment) -> FittedStep:
        """A regression on the controls, or the mean in each cell."""
        design, cells = treatment.design, treatment.cells
        if cells is None:
            return ObservedStep(design, treatment.index())
        check_size(len(cells), design.n, len(cells), "cells", unwritten=len(cells))
        others = csr_array((np.ones(design.n), (np.arange(design.n), cells.codes)))[:, 1:]
        sparse = SparseMatrix(np.ones((design.n, 1)), others, np.eye(len(cells)))
        dummies = sparse if len(cells) > FEW_COLUMNS else np.asarray(sparse)
        names = [INTERCEPT, *(f"C(cell)[T.{label}]" for label in cells.labels[1:])]
        return ObservedStep(design, IndexTerms.of(dummies, names, design.weights, "the cells"))


class ObservedStep(FittedStep):
    """Least squares of the latent dose among the rows at or beyond the point."""

    label = "Observed"
    analytic = has_influence = True

    def __init__(self, design: Design, terms: IndexTerms) -> None:
        super().__init__(design)
        self.terms, self.matrix, self.y = (
            terms,
            terms.matrix[design.bunched],
            design.y[design.bunched],
        )
        self.description = f"least squares of latent {design.point.variable} on {terms.description}"
        self.solution, null = least_squares(self.matrix, self.y, self.weights[design.bunched])
        if null is not None or np.count_nonzero(self.weights[design.bunched]) <= len(terms.names):
            raise EstimationError(
                f"The rows beyond {design.point} are too few, or lack some level or cell, for a "
                f"regression on {terms.description}. Use fewer terms in first_stage=, or fewer "
                "cells."
            )

    def _solution(self, weights: Floats) -> Floats:
        if self._is_sample(weights):
            return self.solution
        return least_squares(self.matrix, self.y, weights[: self.n_at])[0]

    def latent(self, weights: Floats) -> Floats:
        """The regression's fit in the bunched rows."""
        return self._with_psi(self.matrix @ self._solution(weights))

    def _through(self, moved: Floats) -> Scores:
        """Each row's influence on quantities with these gradients in the coefficients."""
        loading = solve_normal(gram(self.matrix, self.weights[: self.n_at]), moved)[0]
        residuals = np.zeros((len(self.dose), 1))
        residuals[: self.n_at, 0] = self.y - self.matrix @ self.solution
        return lambda rows: product(self.terms.matrix[rows] * residuals[rows], loading)

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """Through the regression's residuals."""
        return self._through(pull.cross(self.matrix, np.ones(self.n_at)))

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """The regression's coefficients."""
        back, shift = in_user_units(self.terms, design, 1.0)
        return Parameters(
            self.terms.names,
            lambda weights: shift + back @ self._solution(weights),
            self._through(back.T),
        )
