"""The three regressions of the second stage, and how each one's structural function is read."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.estimators.selection.outcome import FirstStage, Ranks, Stages
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.numerics.linear import blocks


def average(
    scenario: Scenario,
    theta: Floats,
    v: Floats,
    mass: Floats,
    logistic: bool,
    of_slope: bool = False,
) -> Floats:
    """The sum over rows of `mass` times a local function, or times its derivative in x."""
    found = np.zeros(len(theta))
    for part in blocks(len(v), len(theta)):
        if not logistic:
            found += theta @ (mass[part] @ scenario.regressors(v[part], part, of_slope))
            continue
        # The logistic function is (1 + tanh(index/2))/2, and tanh is the quicker.
        values = scenario.regressors(v[part], part).astype(theta.dtype) @ (theta.T / 2)
        np.tanh(values, out=values)
        if of_slope:
            values = (1 - values**2) * (scenario.regressors(v[part], part, True) @ theta.T)
        sums = mass[part].astype(values.dtype) @ values
        found += sums / 4 if of_slope else (mass[part].sum() + sums) / 2
    return found


def total(
    scenario: Scenario, theta: Floats, ranks: Ranks, logistic: bool, of_slope: bool = False
) -> Floats:
    """The sum of `average` over several values of V for each row."""
    return np.sum([average(scenario, theta, *pair, logistic, of_slope) for pair in ranks], axis=0)


class SecondStage(ABC):
    """A regression of the outcome on the regressors and V, at some quantile `levels` or `y`."""

    description: str

    def __init__(
        self, stages: Stages, levels: Floats | None = None, y: Floats | None = None
    ) -> None:
        self.stages, self.levels, self.y = stages, levels, y

    @abstractmethod
    def fit(self, first: FirstStage, weights: Floats) -> Floats:
        """Coefficients on `stages.regressors`, a row for each level or threshold."""

    def structural(
        self, scenario: Scenario, theta: Floats, ranks: Ranks, step: float | None
    ) -> Floats:
        """The structural function in a scenario; with a small `step` in x, its derivative."""
        return total(scenario, theta, ranks, False, step is not None)

    def on_sample(self, evaluate: Callable[[], Floats]) -> Floats:
        """A functional's value on the sample, which comes before any draw."""
        return evaluate()

    def rows_beyond(self, level: float) -> float:
        return min(level, 1 - level) * self.stages.design.weights[self.stages.reporting].sum()


class Mean(SecondStage):
    """Least squares."""

    description = "least squares"

    def fit(self, first: FirstStage, weights: Floats) -> Floats:
        """One row of coefficients."""
        return self.stages.mean(first.v, weights)[0][None]


class Quantiles(SecondStage):
    """Quantile regressions."""

    description = "quantile regression"

    def fit(self, first: FirstStage, weights: Floats) -> Floats:
        """A row of coefficients for each level."""
        assert self.levels is not None
        return self.stages.quantile(first.v, weights, self.levels)

    def structural(
        self, scenario: Scenario, theta: Floats, ranks: Ranks, step: float | None
    ) -> Floats:
        """The mean of the rows' quantiles, sorted so that they do not cross."""
        assert self.levels is not None
        values = super().structural(scenario, theta, ranks, step)
        if step is None:
            values[np.argsort(self.levels)] = np.sort(values)
        return values


class Distribution(SecondStage):
    """Distribution regressions. Those of a draw start from the sample's own."""

    def __init__(
        self, stages: Stages, levels: Floats | None = None, y: Floats | None = None
    ) -> None:
        super().__init__(stages, levels, y)
        inside = () if y is None else y[(y >= stages.y.min()) & (y < stages.y.max())]
        self._use(np.union1d(stages.grid, inside))
        self._is_sample = False

    def _use(self, thresholds: Floats) -> None:
        self.thresholds = thresholds
        self.description = f"distribution regression at {len(thresholds)} thresholds"
        self.start: Floats | None = None
        self._reached = [np.inf, -np.inf]  # the least and greatest quantile on the sample

    def on_sample(self, evaluate: Callable[[], Floats]) -> Floats:
        """The value, with more thresholds if its quantiles turn out to lie in a tail."""
        self._is_sample = True
        values, wider = evaluate(), self.thresholds
        for upper, reached in zip((False, True), self._reached, strict=True):
            if self.levels is not None and not self.stages.is_discrete:
                start, thresholds = self.stages.tail(upper)
                if reached > start if upper else reached < start:
                    wider = np.union1d(wider, thresholds)
        if wider is not self.thresholds:
            self._use(wider)
            values = evaluate()
        self._is_sample = False
        return values

    def rows_beyond(self, level: float) -> float:
        stages, (low, high) = self.stages, self._reached
        weights, beyond = stages.design.weights[stages.reporting], super().rows_beyond(level)
        if low > high:
            return beyond
        return min(beyond, weights[stages.y <= low].sum(), weights[stages.y >= high].sum())

    def fit(self, first: FirstStage, weights: Floats) -> Floats:
        """A row of coefficients for each threshold."""
        theta = self.stages.distribution(first.v, weights, self.thresholds, self.start)
        if self.start is None:
            self.start = theta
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
        above = grid[np.minimum(np.searchsorted(curve, self.levels), len(grid) - 1)]
        found = np.where(np.isin(above, self.stages.heaps), above, found)
        if self._is_sample:
            inside = found[(self.levels > floor) & (self.levels < ceiling)]
            (low, high) = self._reached
            self._reached = [inside.min(initial=low), inside.max(initial=high)]
        return found

    def structural(
        self, scenario: Scenario, theta: Floats, ranks: Ranks, step: float | None
    ) -> Floats:
        """The mean of the rows' distribution functions, or its inverse."""
        curve = total(scenario, theta, ranks, True)
        if step is None:
            return self.read(curve)
        slope = total(scenario, theta, ranks, True, True)
        if self.y is not None:
            return np.interp(self.y, self.thresholds, slope, left=0, right=0)
        ahead, behind = (self.read(np.clip(curve + way * step * slope, 0, 1)) for way in (1, -1))
        return (ahead - behind) / (2 * step)


def second_stage(
    stages: Stages, levels: Floats | None, y: Floats | None, by_quantile_regression: bool
) -> SecondStage:
    """The regression that gives the mean, these quantiles, or the distribution at these `y`."""
    if levels is None and y is None:
        return Mean(stages)
    kind = Quantiles if levels is not None and by_quantile_regression else Distribution
    return kind(stages, levels, y)
