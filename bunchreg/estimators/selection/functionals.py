"""Structural functions and their bounds, from row weights and a first stage (section 4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.estimators.selection.outcome import FirstStage
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import Distribution, SecondStage, average

_NODES, _SPACING = np.polynomial.legendre.leggauss(10)


@dataclass(frozen=True)
class Structural:
    """A structural function in each scenario, at each v, and at each level or y."""

    second: SecondStage
    scenarios: Sequence[Scenario]
    v: Floats | None  # None averages over the rows' own V
    chosen: Floats | float  # each row's part in the average, before its weight
    step: float | None  # for a derivative, a small change in x
    is_contrast: bool  # each scenario less the first

    def __call__(self, weights: Floats, first: FirstStage, theta: Floats) -> Floats:
        mass = weights[self.second.stages.used] * self.chosen
        ranks = [first.v] if self.v is None else [np.full(len(mass), v) for v in self.v]
        share = mass / mass.sum()
        found = []
        for scenario in self.scenarios:
            found.append(
                [self.second.structural(scenario, theta, v, share, self.step) for v in ranks]
            )
        values: Floats = np.array(found)
        return (values[1:] - values[0] if self.is_contrast else values).ravel()


@dataclass(frozen=True)
class Envelope:
    """Sections 3.4 and 4.4. Beyond the support of V, a local distribution may be 0 or 1."""

    second: Distribution
    scenarios: Sequence[Scenario]
    whole_population: bool
    by_propensity: bool
    is_contrast: bool

    def _identified(
        self, scenario: Scenario, theta: Floats, first: FirstStage, weights: Floats
    ) -> tuple[Floats, float]:
        """The identified part of the distribution function, and the mass that is not."""
        stages, mass = self.second.stages, weights[scenario.rows] / weights[scenario.rows].sum()
        least, most = scenario.unselected_range(first)
        if self.whole_population:
            # V is unseen for rows that are not selected, but is uniform and independent of Z.
            parts = []
            for node, spacing in zip(_NODES, _SPACING, strict=True):
                v = stages.oriented(least + (1 - least) * (node + 1) / 2)
                parts.append(average(scenario, theta, v, mass * (1 - least) * spacing / 2, True))
            return np.sum(parts, axis=0), float(mass @ least)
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
