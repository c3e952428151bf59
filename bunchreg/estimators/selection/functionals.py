"""Structural functions and their bounds, from row weights and a first stage (section 4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.estimators.selection.outcome import FirstStage
from bunchreg.estimators.selection.population import Population
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import Distribution, SecondStage, average, total


@dataclass(frozen=True)
class Structural:
    """A structural function in each scenario, at each v, and at each level or y."""

    second: SecondStage
    scenarios: Sequence[Scenario]
    v: Floats | None  # None averages over the rows' own V
    population: Population
    step: float | None  # for a derivative, a small change in x
    is_contrast: bool  # each scenario less the first

    def __call__(self, weights: Floats, first: FirstStage, theta: Floats) -> Floats:
        shares = self.population.shares(weights)
        if self.v is None:
            each = [self.population.ranks(self.second.stages, first, weights)]
        else:
            each = [[(np.full(len(shares), v), shares)] for v in self.v]
        found = [
            [self.second.structural(scenario, theta, ranks, self.step) for ranks in each]
            for scenario in self.scenarios
        ]
        values: Floats = np.array(found)
        return (values[1:] - values[0] if self.is_contrast else values).ravel()


@dataclass(frozen=True)
class Envelope:
    """Sections 3.4 and 4.4. Beyond the support of V, a local distribution may be 0 or 1."""

    second: Distribution
    scenarios: Sequence[Scenario]
    population: Population
    by_propensity: bool
    is_contrast: bool

    def _identified(
        self, scenario: Scenario, theta: Floats, first: FirstStage, weights: Floats
    ) -> tuple[Floats, float]:
        """The identified part of the distribution function, and the mass that is not."""
        stages, mass = self.second.stages, self.population.shares(weights)
        least, most = scenario.unselected_range(first)
        if self.population.is_whole:
            ranks = stages.uniform_above(least, mass)
            return total(scenario, theta, ranks, True), float(mass @ least)
        inside = stages.oriented(first.v) >= least
        if self.by_propensity:
            own = special.expit(stages.design.matrix @ first.unselected)[scenario.rows]
            inside &= (own >= least - 1e-12) & (own <= most + 1e-12)
        return average(scenario, theta, first.v, mass * inside, True), float(mass @ ~inside)

    def ends(self, weights: Floats, first: FirstStage, theta: Floats) -> Floats:
        """Lower ends and then upper ends; infinite where a quantile is unbounded."""
        second, found = self.second, []
        for scenario in self.scenarios:
            curve, unknown = self._identified(scenario, theta, first, weights)
            low, high = second.read(curve, 0, 1 - unknown), second.read(curve + unknown, unknown, 1)
            if second.levels is not None:
                low, high = (
                    np.where(second.levels > unknown, high, -np.inf),
                    np.where(second.levels < 1 - unknown, low, np.inf),
                )
            found.append([low, high])
        lower, upper = np.array(found).swapaxes(0, 1)
        if self.is_contrast:
            lower, upper = lower[1:] - upper[0], upper[1:] - lower[0]
        return np.concatenate([lower.ravel(), upper.ravel()])
