"""A first step that uses only the order of the treatment's values.

X = max(h(W), 0), where h is any increasing function and W = Z'π + η with η standard normal. Each
value of X stands for an interval of W, so the pile, rounding, heaps and a top code are one case.
The latent dose is E[W | X, Z], measured from the pile's edge in standard deviations of η.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import (
    FirstStep,
    FittedStep,
    IndexTerms,
    Parameters,
    Pull,
    Treatment,
)
from bunchreg.estimators.correction.first_steps.parametric import require_index_varies
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.linear import gram
from bunchreg.numerics.ordered import OrderedModel, Solver, classes_of, influences
from bunchreg.numerics.sparse import mixed_rows, product

_FLAT = 1e-10  # an information this small means that a coefficient runs off to infinity


@dataclass(frozen=True)
class Ranks(FirstStep):
    """`expectation="ranks"`."""

    options = frozenset({"first_stage"})
    is_symmetric = has_units = False
    handles_top = absorbs = True

    def build(self, treatment: Treatment) -> FittedStep:
        """An ordered probit on the index."""
        index = treatment.index()
        require_index_varies(treatment.design, index.matrix)
        step = RankStep(treatment.design, index, treatment.top, treatment.search.start)
        if "first_stage" in treatment.design.side_terms:
            # A term of both steps may run off, since the outcome equation absorbs that.
            step.require_finite()
        return step


class RankStep(FittedStep):
    """`tops` holds the largest dose of each class, and `point` is the ordered probit's maximum."""

    label = "Ranks"
    analytic = has_influence = True
    # The effect is then learnt largely from a long tail, whose few rows the fit follows closely.
    allows_for_leverage = True
    remark = "including the first step's error and the leverage of far rows"

    def __init__(
        self, design: Design, terms: IndexTerms, top: float | None, guess: Laws | None
    ) -> None:
        super().__init__(design)
        self.terms, self.top, self.name = terms, top, design.point.variable
        given = terms.description + (f" and {listing(design.effects)}" if design.effects else "")
        self.description = f"the order of {self.name} follows an ordered probit, given {given}"
        classes, self.tops = classes_of(self.dose, self.weights)
        self.model = OrderedModel(design.index_on(terms.matrix), classes, self.n_at, self.weights)
        index = np.zeros(design.n) if guess is None else guess.location / guess.scale.mean()
        self.point = self.model.fit(self.model.start(index))
        self.rows = self.model.terms(self.point)

    @cached_property
    def solver(self) -> Solver:
        """The inverse information at the maximum."""
        return Solver(self.model, self.rows)

    @property
    def n_hidden(self) -> int:
        """All the rows."""
        return len(self.dose)

    @property
    def index(self) -> Floats:
        """Each row's Z'π."""
        return self.point[: len(self.dose)]

    @property
    def variance(self) -> Floats:
        """That of W within each row's interval, which is also its mean's slope in the index."""
        return 1 - self.rows.by_ends.sum(axis=0)

    def doses_of(self, latent: Floats) -> Floats:
        """The fitted h: the dose that each value of W is recorded as."""
        return self.tops[np.searchsorted(np.r_[0, self.point[len(self.dose) :]], latent)]

    def _on(self, weights: Floats) -> tuple[OrderedModel, Floats]:
        """The model and its maximum. A class that these weights leave empty joins the next."""
        if self._is_sample(weights):
            return self.model, self.point
        weights = self.model.index.without_levels_in(weights, [self.dose == 0])
        is_live = np.bincount(self.model.classes, weights) > 0
        if not is_live[0] or is_live.sum() < 3:
            raise EstimationError("The rows that identify the estimate were not drawn.")
        classes = np.minimum(np.cumsum(is_live) - is_live, is_live.sum() - 1)[self.model.classes]
        model = OrderedModel(self.model.index, classes, self.n_at, weights)
        return model, model.fit(model.start_from(self.model, self.point))

    def latent(self, weights: Floats) -> Floats:
        """E[W | X, Z]; NaN in the levels that these weights leave wholly bunched."""
        if self._is_sample(weights):
            return self.index + self.rows.mean
        model, point = self._on(weights)
        found = point[: len(weights)] + model.terms(point).mean
        return np.where(model.weights == weights, found, np.nan)

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """Through the scores of the index and of every cut."""
        ends = self.model.on_cuts(*self.rows.by_ends).T
        by_cuts = mixed_rows(ends.multiply(pull.factors), pull.regressors), ends @ pull.rest
        by_index = pull.whole(self.variance)
        return influences(
            self.model, self.rows, self.solver, by_index, np.hstack(list(map(np.asarray, by_cuts)))
        )

    def require_finite(self) -> None:
        """Refuse coefficients that have no finite estimate."""
        if np.linalg.eigvalsh(self.solver.information).min(initial=1) < _FLAT:
            raise EstimationError(
                "A coefficient of the first step has no finite estimate, because all the rows of "
                f"some level have the most extreme value of {self.name}. Merge that level with "
                "another, or drop its rows."
            )

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """π, in standard deviations of η. The effects and the cuts are not reported."""
        self.require_finite()
        shown, count = self.model.index.free, design.n
        back, matrix = design.point.sign * self.terms.back[shown, shown], self.model.matrix
        if not len(back):
            raise EstimationError("The first step has fixed effects alone, and no term to show.")
        # Least squares of τ on the terms gives back their coefficients exactly.
        matrix = self.model.index.projection(self.weights).residuals(matrix)
        solved = np.linalg.solve(gram(matrix, self.weights), back.T)
        loadings = product(matrix * self.weights[:, None], solved)
        unmoved = np.zeros((self.model.width, len(back)))
        return Parameters(
            self.terms.names[shown],
            lambda weights: self._on(weights)[1][:count] @ loadings,
            influences(self.model, self.rows, self.solver, loadings, unmoved),
        )
