"""The Tobit or censored logistic regression whose scale depends on the controls."""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bunchreg.arrays import Floats
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import Index, Parameters, Step
from bunchreg.estimators.correction.first_steps.laws import ParametricStep, in_user_units
from bunchreg.estimators.grouping import Cells
from bunchreg.formula.design import Design
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.censored_scale import ScaledModel
from bunchreg.numerics.families import Family
from bunchreg.numerics.linear import cross, orthonormalise, solve_normal


class ScaledStep(ParametricStep):
    """Models 4.2.1 and 4.2.3, with log σ linear in the terms of `scale=`."""

    analytic = has_influence = True

    def __init__(
        self, family: Family, design: Design, index: Index, scale: Index, top: float | None
    ) -> None:
        super().__init__(family, design)
        self.top, self.index, self.scale = top, index, scale
        free = design.unbunched
        if len(orthonormalise(scale.matrix[free], self.weights[free]).kept) < len(scale.names):
            raise EstimationError(
                f"Some terms of scale= do not vary {design.point.side} {design.point}, where the "
                "spread is seen. Merge levels, or use fewer terms."
            )
        self.unit = float(np.average(self.dose[free], weights=self.weights[free]))
        censored = None if top is None else self.dose == top
        model = CensoredModel(family, index.matrix, self.dose / self.unit, self.n_at, censored)
        self.model = ScaledModel(model, scale.matrix)
        self.theta = self.model.fit(self.weights)

    def rounded(self, step: float) -> Step:
        """The interval likelihood, started from the continuous fit."""
        other = copy.copy(self)
        model = replace(self.model.model, step=step / self.unit)
        other.step, other.model = step, replace(self.model, model=model)
        other.theta = other.model.fit(self.weights, self.theta)
        return other

    def _theta(self, weights: Floats) -> Floats:
        return self.theta if self._is_sample(weights) else self.model.fit(weights, self.theta)

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's location and scale."""
        index, precision = self.model.rows(self._theta(weights))
        return self.unit * index / precision, self.unit / precision

    def latent(self, weights: Floats) -> Floats:
        """The mean of each row's law within the limits that its dose sets."""
        return self.unit * self.model.model.latent_at(*self.model.rows(self._theta(weights)))

    def _through(self, moved: Floats) -> Scores:
        """Each row's influence on quantities whose gradients in θ are the columns of `moved`."""
        model, (index, precision) = self.model, self.model.rows(self.theta)
        loading = solve_normal(model.information(self.theta, self.weights), moved)[0]
        first, second = np.split(loading / self.weights.sum(), [len(self.index.names)])
        terms = model.model.terms(index, precision)
        by_mean, by_log = model.chained(index, precision, terms.by_index, terms.by_precision)
        return lambda rows: (
            by_mean[rows, None] * (self.index.matrix[rows] @ first)
            + by_log[rows, None] * (self.scale.matrix[rows] @ second)
        )

    def influence(self, weights: Floats, pull: Floats) -> Scores:
        """Through the likelihood's scores."""
        hidden, (index, precision) = slice(len(pull)), self.model.rows(self.theta)
        slopes = self.unit * self.model.model.latent_factors_at(index, precision)
        factors = self.model.chained(index[hidden], precision[hidden], *slopes)
        parts = zip((self.index, self.scale), factors, strict=True)
        return self._through(np.vstack([cross(p.matrix[hidden], pull, by) for p, by in parts]))

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """The index's coefficients, and those of log σ."""
        back, shift = in_user_units(self.index, design, self.unit)
        back = block_diag(back, self.scale.back)
        shift = np.append(shift, np.eye(len(self.scale.names))[0] * np.log(self.unit))
        names = [*self.index.names, *(f"log(scale):{name}" for name in self.scale.names)]
        return Parameters(
            names, lambda weights: shift + back @ self._theta(weights), self._through(back.T)
        )
