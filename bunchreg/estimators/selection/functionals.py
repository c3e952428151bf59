"""Structural functions and their bounds, from row weights and a first stage (section 4.3)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bunchreg.arrays import Floats
from bunchreg.errors import rows
from bunchreg.estimators.selection.outcome import FirstStage, Stages
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.numerics.linear import blocks

_NODES, _SPACING = np.polynomial.legendre.leggauss(10)
_LEAST_BEYOND = 15  # rows


def average(
    scenario: Scenario,
    theta: Floats,
    v: Floats,
    mass: Floats,
    logistic: bool,
    of_slope: bool = False,
) -> Floats:
    """The sum over rows of `mass` times a local function, or times its derivative in x."""
    total = np.zeros(len(theta))
    for part in blocks(len(v), len(theta)):
        values = scenario.index(theta, v[part], part, of_slope and not logistic)
        if logistic:
            values = 0.5 + 0.5 * np.tanh(values / 2)
            if of_slope:
                values *= (1 - values) * scenario.index(theta, v[part], part, True)
        total += mass[part] @ values
    return total


class SecondStage:
    """One kind of second stage. Distribution regressions start from the sample's own."""

    def __init__(self, stages: Stages, kind: str, levels: Floats | None, y: Floats | None) -> None:
        self.stages, self.kind, self.levels, self.y = stages, kind, levels, y
        self.thresholds = stages.grid
        if y is not None:
            self.thresholds = np.union1d(
                stages.grid, y[(y >= stages.y.min()) & (y < stages.y.max())]
            )
        self._start: Floats | None = None
        self._reached = [np.inf, -np.inf]  # the least and greatest quantile on the sample
        self._is_sample = False

    def on_sample(self, evaluate: Callable[[], Floats]) -> Floats:
        """A functional's value, with more thresholds if its quantiles turn out to lie in a tail."""
        self._is_sample = True
        values = evaluate()
        if self._follow_tails():
            self._reached = [np.inf, -np.inf]
            values = evaluate()
        self._is_sample = False
        return values

    def _follow_tails(self) -> bool:
        stages, is_wider = self.stages, False
        if self.kind != "distribution" or self.levels is None or stages.is_discrete:
            return False
        for upper, reached in zip((False, True), self._reached, strict=True):
            start, thresholds = stages.tail(upper)
            if reached > start if upper else reached < start:
                self.thresholds, self._start = np.union1d(self.thresholds, thresholds), None
                is_wider = True
        return is_wider

    def thin_tail(self) -> list[str]:
        """A warning if too few rows lie beyond a quantile for its errors to be trusted."""
        stages = self.stages
        if self.levels is None:
            return []
        weights = stages.design.weights[stages.reporting]
        level = self.levels[np.argmax(np.abs(self.levels - 0.5))]
        beyond = min(level, 1 - level) * weights.sum()
        if self.kind == "distribution" and not stages.is_discrete:
            low, high = self._reached
            beyond = min(beyond, weights[stages.y <= low].sum(), weights[stages.y >= high].sum())
        if beyond >= max(_LEAST_BEYOND, 2 * len(stages.names)) or abs(level - 0.5) < 0.2:
            return []
        return [
            f"Only about {rows(round(beyond))} lie beyond the {level:g} quantile, for "
            f"{len(stages.names)} terms, so the estimate is unreliable and its errors too small. "
            "Ask for a less extreme quantile."
        ]

    def fit(self, first: FirstStage, weights: Floats) -> Floats:
        if self.kind == "mean":
            return self.stages.mean(first.v, weights)[0][None]
        if self.kind == "quantile":
            assert self.levels is not None
            return self.stages.quantile(first.v, weights, self.levels)
        theta = self.stages.distribution(first.v, weights, self.thresholds, self._start)
        if self._start is None:  # the sample's own fit comes before any draw
            self._start = theta
        return theta

    def read(self, curve: Floats, floor: float = 0.0, ceiling: float = 1.0) -> Floats:
        """A distribution function, rearranged, at each y; or its inverse at each level."""
        y = self.stages.y
        grid, curve = np.append(self.thresholds, y.max()), np.append(np.sort(curve), ceiling)
        if self.y is not None:
            return np.append(floor, curve)[np.searchsorted(grid, self.y, side="right")]
        assert self.levels is not None
        if self.stages.is_discrete:
            return grid[np.minimum(np.searchsorted(curve, self.levels), len(grid) - 1)]
        found = np.interp(self.levels, np.append(floor, curve), np.append(y.min(), grid))
        if self._is_sample:
            inside = found[(self.levels > floor) & (self.levels < ceiling)]
            low, high = self._reached
            self._reached = [inside.min(initial=low), inside.max(initial=high)]
        return found


@dataclass(frozen=True)
class Structural:
    """A structural function in each scenario, at each v, and at each level or y."""

    second: SecondStage
    scenarios: Sequence[Scenario]
    v: Floats | None  # None averages over the rows' own V
    chosen: Floats | float  # each row's part in the average, before its weight
    step: float | None  # for a derivative, a small change in x
    is_contrast: bool  # each scenario less the first

    def __call__(self, weights: Floats, packed: Floats) -> Floats:
        stages = self.second.stages
        first = stages.unpack(packed)
        theta, mass = self.second.fit(first, weights), weights[stages.used] * self.chosen
        ranks = [first.v] if self.v is None else [np.full(len(mass), v) for v in self.v]
        values = np.array(
            [
                [self._one(scenario, theta, v, mass / mass.sum()) for v in ranks]
                for scenario in self.scenarios
            ]
        )
        return (values[1:] - values[0] if self.is_contrast else values).ravel()

    def _one(self, scenario: Scenario, theta: Floats, v: Floats, mass: Floats) -> Floats:
        second = self.second
        if second.kind != "distribution":
            values = average(scenario, theta, v, mass, False, self.step is not None)
            if second.levels is not None and self.step is None:
                values[np.argsort(second.levels)] = np.sort(values)  # quantiles may not cross
            return values
        curve = average(scenario, theta, v, mass, True)
        if self.step is None:
            return second.read(curve)
        slope = average(scenario, theta, v, mass, True, True)
        if second.y is not None:
            return np.interp(second.y, second.thresholds, slope, left=0, right=0)
        ahead, behind = (
            second.read(np.clip(curve + way * self.step * slope, 0, 1)) for way in (1, -1)
        )
        return (ahead - behind) / (2 * self.step)


@dataclass(frozen=True)
class Envelope:
    """Sections 3.4 and 4.4. Beyond the support of V, a local distribution may be 0 or 1."""

    second: SecondStage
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
            parts = [
                average(
                    scenario,
                    theta,
                    stages.oriented(least + (1 - least) * (node + 1) / 2),
                    mass * (1 - least) * spacing / 2,
                    True,
                )
                for node, spacing in zip(_NODES, _SPACING, strict=True)
            ]
            return np.sum(parts, axis=0), float(mass @ least)
        inside = stages.oriented(first.v) >= least
        if self.by_propensity:
            own = special.expit(stages.design.matrix @ first.unselected)[scenario.rows]
            inside &= (own >= least - 1e-12) & (own <= most + 1e-12)
        return average(scenario, theta, first.v, mass * inside, True), float(mass @ ~inside)

    def ends(self, weights: Floats, packed: Floats) -> Floats:
        """Lower ends and then upper ends; infinite where a quantile is unbounded."""
        second, first = self.second, self.second.stages.unpack(packed)
        theta, found = second.fit(first, weights), []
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
