"""The Tobit or censored logistic regression with fixed effects."""

import copy
from dataclasses import replace

import numpy as np

from bunchreg.arrays import Floats
from bunchreg.estimators.correction.first_steps.base import Index, Parameters, Step
from bunchreg.estimators.correction.first_steps.laws import (
    ParametricStep,
    in_user_units,
    scale_name,
)
from bunchreg.estimators.grouping import Cells
from bunchreg.formula.design import Design
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.censored_effects import AbsorbedModel
from bunchreg.numerics.families import Family
from bunchreg.numerics.linear import gram

_FEW_ROWS = 10  # for each level


class AbsorbedStep(ParametricStep):
    """Models 4.2.1 and 4.2.3, with an effect in the index for each level."""

    analytic = has_influence = True

    def __init__(self, family: Family, design: Design, index: Index, top: float | None) -> None:
        super().__init__(family, design)
        assert design.absorber is not None
        self.top, self.index, matrix = top, index, index.matrix
        self.unit = float(self.dose[self.n_at :].mean())
        censored = None if top is None else self.dose == top
        model = CensoredModel(family, matrix, self.dose / self.unit, self.n_at, censored)
        self.model = AbsorbedModel(model, design.absorber)
        self.point = self.model.fit(self.weights)
        size = design.weights.sum() if design.weighting.are_frequencies else design.n
        if (each := size / design.absorber.sizes[0]) < _FEW_ROWS:
            self.warnings = (
                f"The fixed effects have only {each:.1f} rows a level. With fewer than about "
                f"{_FEW_ROWS} the first step is biased, and the effect with it: by as much as a "
                "third with two rows. exogeneity_test(variant='dummy') remains valid.",
            )

    def rounded(self, step: float) -> Step:
        """The interval likelihood, started from the continuous fit."""
        other = copy.copy(self)
        model = replace(self.model.model, step=step / self.unit)
        other.step, other.model = step, AbsorbedModel(model, self.model.effects)
        other.point = other.model.fit(self.weights, self.point)
        return other

    def _point(self, weights: Floats) -> Floats:
        """The fit on these weights; NaN in rows whose level they leave at one corner."""
        if self._is_sample(weights):
            return self.point
        usable = self.model.usable(weights)
        point = self.model.fit(usable, self.point)
        point[:-1][usable != weights] = np.nan
        return point

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each row's index, and the one scale."""
        point = self._point(weights)
        sigma = self.unit / point[-1]
        return sigma * np.nan_to_num(point[:-1], nan=-40), np.broadcast_to(sigma, len(weights))

    def latent(self, weights: Floats) -> Floats:
        """The mean of each row's law within the limits that its dose sets."""
        point = self._point(weights)
        return self.unit * self.model.model.latent_at(point[:-1], point[-1])

    def influence(self, weights: Floats, pull: Floats) -> Scores:
        """Through the likelihood's scores, those of the effects included."""
        model, index, precision = self.model.model, self.point[:-1], self.point[-1]
        by_index, by_precision = self.unit * model.latent_factors_at(index, precision)
        gradient = np.zeros((len(index) + 1, pull.shape[1]), order="F")
        gradient[: len(pull)], gradient[-1] = pull * by_index[:, None], by_precision @ pull
        return self._through(gradient)

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """The slopes and the scale. The effects are not reported."""
        back = in_user_units(self.index, design, self.unit)[0][1:, 1:]
        effects = self.model.effects

        def loadings(weights: Floats) -> Floats:
            """The slopes are a linear function of the rows' index."""
            if not len(back):
                return self.model.matrix.T
            matrix = effects.weighted(weights).residuals(self.model.matrix)
            return back @ np.linalg.solve(gram(matrix, weights), matrix.T * weights)

        def estimate(weights: Floats) -> Floats:
            point = self._point(weights)
            slopes = loadings(weights * np.isfinite(point[:-1])) @ np.nan_to_num(point[:-1])
            return np.append(slopes, self.unit) / point[-1]

        gradient = np.zeros((design.n + 1, len(back) + 1), order="F")
        gradient[:-1, :-1], gradient[-1] = loadings(self.weights).T, -estimate(self.weights)
        names = [*self.index.names[1:], scale_name(self.index)]
        return Parameters(names, estimate, self._through(gradient / self.point[-1]))

    def _through(self, gradient: Floats) -> Scores:
        """Each row's influence on quantities with these gradients in the point."""
        loading = self.model.solver(self.point, self.weights)(gradient) / self.weights.sum()
        terms = self.model.model.terms(self.point[:-1], self.point[-1])
        return lambda rows: (
            terms.by_index[rows, None] * loading[:-1][rows]
            + terms.by_precision[rows, None] * loading[-1]
        )
