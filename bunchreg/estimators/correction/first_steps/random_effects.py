"""The Tobit with a random effect for each level, for panels too short for fixed ones.

With a few rows a level, an effect of its own for each would ruin the first step. Here that effect
is normal, given the level's means of the other terms (Mundlak 1978). A hidden row's latent dose is
its mean given all the doses of its level. The outcome equation keeps its fixed effects.
"""

import copy
from dataclasses import replace

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.phrases import listing
from bunchreg.data.stand_ins import counts_of
from bunchreg.design.design import Design
from bunchreg.design.effects import are_short
from bunchreg.design.encode import INTERCEPT, check_size
from bunchreg.estimators.correction.first_steps.base import IndexTerms, Parameters, Pull, Treatment
from bunchreg.estimators.correction.first_steps.distributional import (
    ParametricStep,
    in_user_units,
    scale_name,
)
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.families import NORMAL
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.linear import solve_normal
from bunchreg.numerics.random_effects import Panel, Posterior
from bunchreg.numerics.sparse import by_level


def _bare(name: str) -> str:
    return name.removeprefix("fe(").removesuffix(")")


def _counts(design: Design) -> Floats:
    """The rows that each stands for. One that is only predicted for says nothing of its level."""
    if design.weighting.are_frequencies:
        return design.weights
    return counts_of(design.stand_ins, design.n) * (design.weights > 0)


def _with_level_means(treatment: Treatment, counts: Floats) -> tuple[IndexTerms, list[str]]:
    """The terms, any other effects as dummies, and their means; and the names to report."""
    design = treatment.design
    assert design.random is not None
    if "first_stage" in design.side_terms:
        own = treatment.index()
        matrix, names = np.asarray(own.matrix) @ np.linalg.inv(own.back), own.names
        text = own.description
    else:
        places = [p for p in design.exogenous if design.columns[p].name != INTERCEPT]
        matrix = np.column_stack([np.ones(design.n), np.asarray(design.stored[:, places])])
        names, text = [INTERCEPT, *design.names(places)], "the controls"
    shown = [*names, *(f"mean({name})" for name in names[1:])]
    others = {name: codes for name, codes in design.effects.items() if name != design.random}
    width = len(names) + sum(codes.max() for codes in others.values())
    check_size(2 * width, design.n, 2 * width, "first_stage_effects='random'")
    for name, codes in others.items():
        matrix = np.column_stack([matrix, codes[:, None] == np.arange(1, codes.max() + 1)])
        names = [*names, *(f"fe({name})[{code}]" for code in range(1, codes.max() + 1))]
    levels = design.effects[design.random]
    sums = by_level(levels, levels.max() + 1, counts).T @ matrix
    means = (sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1))[levels]
    names = [*names, *(f"mean({name})" for name in names[1:])]
    text += f", {listing(map(_bare, others))}" if others else ""
    return IndexTerms.of(np.hstack([matrix, means]), names, design.weights, text), shown


class RandomStep(ParametricStep):
    """`found` holds the maximum, and each level's effect given its doses."""

    label = "Tobit, random effects"
    analytic = has_influence = has_cdf_influence = True

    def __init__(self, treatment: Treatment) -> None:
        design = treatment.design
        super().__init__(NORMAL, design)
        assert design.random is not None
        counts, free, self.top = _counts(design), design.unbunched, treatment.top
        self.terms, self.shown = _with_level_means(treatment, counts)
        self.unit = float(np.average(self.dose[free], weights=self.weights[free]))
        matrix, at_top = np.ascontiguousarray(self.terms.matrix), self.dose == self.top
        censored = None if self.top is None else at_top
        model = CensoredModel(NORMAL, matrix, self.dose / self.unit, self.n_at, censored)
        self.panel = Panel(model, design.effects[design.random], counts)
        self.found = self._fit(self.weights, self.panel.start(self.weights), is_last=True)
        levels = np.count_nonzero(np.bincount(self.panel.levels, counts))
        each = counts.sum() / levels
        self.level = _bare(design.random)
        self.description = (
            f"latent {design.point.variable} is normal, given {self.terms.description}, their "
            f"means in each {self.level}, and a normal random effect of {self.level}"
            f"{'' if self.top is None else ', censored at both points'}. The outcome keeps its "
            "fixed effects"
        )
        if are_short(counts.sum(), int(levels)):
            self.description += f", but with {each:.1f} rows a level they would bias this step"

    def _fit(self, weights: Floats, start: Floats, is_last: bool = False) -> Posterior:
        return self.panel.posterior(self.panel.maximum(weights, start), weights, is_last)

    def _on(self, weights: Floats) -> Posterior:
        return self.found if self._is_sample(weights) else self._fit(weights, self.found.point)

    def _index(self, point: Floats) -> Floats:
        return self.panel.model.matrix @ point[:-2]

    def rounded(self, step: float) -> "RandomStep":
        """The interval likelihood, started from the continuous fit."""
        other = copy.copy(self)
        other.rounding_step = step
        other.panel = replace(self.panel, model=replace(self.panel.model, step=step / self.unit))
        other.found = other._fit(self.weights, self.found.point, is_last=True)
        return other

    def laws(self, weights: Floats) -> Laws:
        """Each row's law when its level's effect is unknown."""
        found = self._on(weights)
        sigma = self.unit / found.point[-1]
        scale = np.full(len(self.dose), sigma * np.hypot(1, found.point[-2]))
        return Laws(NORMAL, sigma * self._index(found.point), scale)

    def laws_with_effects(self, random: np.random.Generator) -> Laws:
        """Each row's law when its level's effect has been drawn."""
        (*_, rho, precision), levels = self.found.point, self.panel.levels
        index = (
            self._index(self.found.point) + rho * random.standard_normal(levels.max() + 1)[levels]
        )
        return Laws(
            NORMAL, self.unit / precision * index, np.full(len(index), self.unit / precision)
        )

    def spread(self, design: Design) -> float:
        """The fitted deviation within a level."""
        return float(self.unit / self.found.point[-1])

    def latent(self, weights: Floats) -> Floats:
        """The mean of each row's latent dose, given every dose of its level."""
        return self.unit * self._on(weights).latent

    def _through(self, moved: Floats) -> Scores:
        """Each row's influence on quantities with these gradients. It has its level's, in part."""
        panel = self.panel
        total = np.sum(np.bincount(panel.levels, self.weights) / panel.sizes)
        of_levels = self.found.scores @ solve_normal(self.found.information, moved)[0]
        of_levels /= total * panel.sizes[:, None]
        return lambda rows: of_levels[panel.levels[rows]]

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """Through each level's scores."""
        assert self.found.latent_gradients is not None
        gradients = self.found.latent_gradients[: len(pull)]
        return self._through(pull.cross(gradients, np.full(len(pull), self.unit)))

    def cdf_influence(self, rows: Ints, shares: Floats, doses: Floats) -> Scores:
        """The probability is Φ((precision·dose − index)/√(1 + ρ²))."""
        rho, standard = (
            self.found.point[-2],
            self.row_laws(self.weights, rows).upright().standard(doses),
        )
        root = np.hypot(1, rho)
        densities = shares[:, None] * np.exp(NORMAL.log_density(standard)) / root
        by_rho = -rho / root * (densities * standard).sum(axis=0)
        by_precision = densities.sum(axis=0) * doses / self.unit
        by_terms = -self.panel.model.matrix[rows].T @ densities
        return self._through(np.vstack([by_terms, by_rho, by_precision]))

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """The coefficients, the deviation within a level, and that of the effect."""
        back, shift = in_user_units(self.terms, design, self.unit)
        shown = np.flatnonzero(np.isin(self.terms.names, self.shown))
        # Over the precision, each is a linear function of the point, but for the sign of ρ.
        linear = np.zeros((len(shown) + 2, len(self.found.point)))
        linear[:-2, :-2], linear[-1, -2] = back[shown], self.unit * np.sign(self.found.point[-2])
        constant, shift = np.eye(len(linear))[-2] * self.unit, np.append(shift[shown], [0, 0])

        def estimate(weights: Floats) -> Floats:
            point = self._on(weights).point
            return shift + (constant + linear @ point) / point[-1]

        gradient = linear.T.copy()
        gradient[-1] = shift - estimate(self.weights)
        names = [self.terms.names[place] for place in shown]
        names += [scale_name(self.terms), f"scale of {self.level}"]
        return Parameters(names, estimate, self._through(gradient / self.found.point[-1]))
