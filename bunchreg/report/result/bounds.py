"""A result that is only partly identified."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.inference.estimates import Estimates
from bunchreg.report import plots
from bunchreg.report.column import TableColumn
from bunchreg.report.headline import interval_phrase, spoken_decimals
from bunchreg.report.result.base import Result, checked_level
from bunchreg.report.table import Table, decimals_for, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Doubt:
    """What may be the other way round in a pair of bounds, so that its interval must be wider."""

    sign: bool  # of δ, which decides the side of each bound
    case: bool  # under convexity, which side the shape bounds
    limit: Estimates  # the slope off the point, which the effect cannot pass
    limit_is_upper: bool
    crossed: bool = False  # whether chance has put the two ends in the wrong order

    def beyond_limit(self, low: float, high: float) -> tuple[float, float]:
        """All that the limit allows, given its two values: everything, if its side is unknown."""
        if self.sign:
            return -np.inf, np.inf
        return (-np.inf, high) if self.limit_is_upper else (low, np.inf)


@dataclass(frozen=True, repr=False, eq=False)
class Bounds(Result):
    """Bounds on partly identified quantities. `params` holds the ends that are finite."""

    # For each quantity, the places of its lower and upper end in the estimates; None if open.
    _ends: Mapping[str, tuple[int | None, int | None]] = field(default_factory=dict)
    _doubt: Doubt | None = field(default=None, kw_only=True)

    _KIND, _SAVED = "bounds", ("ends", "doubt")

    def _as_column(self) -> TableColumn:
        numbers = np.hstack([self._shown_ends(), self._shown_limits(0.95)])
        if self._estimates.cov is None:
            numbers[:, 2:] = np.nan
        ends = zip(self._ends, numbers, strict=True)
        return replace(super()._as_column(), terms={}, bounds=dict(ends))

    @property
    def _is_disowned(self) -> bool:
        return any(finding.code == "implausible-shape" for finding in self.findings)

    def _shown_ends(self) -> Floats:
        """For tables and plots. Of bounds that the summary disowns, only the limit is left."""
        if self._doubt is None or not (self._is_disowned or self._doubt.crossed):
            return np.column_stack([self.lower, self.upper])
        return np.array([self._doubt.beyond_limit(*np.repeat(self._doubt.limit.values, 2))])

    def _shown_limits(self, level: float) -> pd.DataFrame:
        limits = self.conf_int(level)
        if self._doubt is not None and self._is_disowned:
            limits.iloc[0] = self._doubt.beyond_limit(*self._doubt.limit.interval(2 * level - 1)[0])
        return limits

    def _side(self, side: int) -> float | pd.Series:
        values = [
            (-np.inf, np.inf)[side]
            if ends[side] is None
            else float(self._estimates.values[ends[side]])
            for ends in self._ends.values()
        ]
        return values[0] if len(values) == 1 else pd.Series(values, list(self._ends))

    @property
    def lower(self) -> float | pd.Series:
        """The lower bound, or a Series of them; minus infinity where it is open."""
        return self._side(0)

    @property
    def upper(self) -> float | pd.Series:
        """The upper bound, or a Series of them; infinity where it is open."""
        return self._side(1)

    def _interval(self, name: str, level: float) -> tuple[float, float]:
        """Imbens and Manski's (2004) interval, which covers the parameter and not the set."""
        from scipy.optimize import brentq

        values, errors = self._estimates.values, self._estimates.errors
        (low, high), doubt = self._ends[name], self._doubt
        if doubt is not None and doubt.sign and (low is None or high is None):
            return -np.inf, np.inf
        if doubt is not None and doubt.case:
            return doubt.beyond_limit(*doubt.limit.interval(2 * level - 1)[0])
        if doubt is not None and (doubt.sign or doubt.crossed):
            # If δ had the other sign the two ends would swap, so each limit allows for both.
            limits = self._estimates.interval(level)
            return limits.min(), limits.max()
        multiple, cumulative = self._estimates.critical(level), self._estimates.cumulative
        if low is not None and high is not None and max(errors[low], errors[high]) > 0:
            gap = max(values[high] - values[low], 0) / max(errors[low], errors[high])
            widest = self._estimates.critical((1 + level) / 2) + 1
            multiple = brentq(lambda c: cumulative(c + gap) - cumulative(-c) - level, -1, widest)
        return (
            -np.inf if low is None else values[low] - multiple * errors[low],
            np.inf if high is None else values[high] + multiple * errors[high],
        )

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """A confidence interval for each partly identified quantity itself."""
        limits = [self._interval(name, checked_level(level)) for name in self._ends]
        return pd.DataFrame(limits, list(self._ends), ["lower", "upper"])

    def _main_result(self, level: float) -> str:
        if self._headline is None or self._headline.estimate is not None:
            return super()._main_result(level)
        low, high = self._shown_ends()[0]
        errors, values = self._estimates.errors, self._estimates.values
        start, end = self.conf_int(level).iloc[0]
        size, error = np.abs(values).max(initial=0), errors.max(initial=0)
        decimals = spoken_decimals(size, error, (low, high, start, end))
        lower, upper = number(low, decimals), number(high, decimals)
        if np.isinf(low) and np.isinf(high):
            return f"{self._headline.before} an amount that the data do not bound."
        span = f"between {lower} and {upper}"
        if np.isinf(low) or np.isinf(high):
            span = f"at most {upper}" if np.isinf(low) else f"at least {lower}"
        start = np.nan if self._estimates.cov is None else start
        doubt = interval_phrase(start, end, level, decimals)
        return (
            f"{self._headline.before} an amount estimated to be {span} "
            f"({doubt}){self._headline.after}."
        )

    def _tables(self, level: float) -> Sequence[Table]:
        ends, limits, body = self._shown_ends(), self._shown_limits(level).to_numpy(), []
        for name, pair, interval in zip(self._ends, ends, limits, strict=True):
            decimals = decimals_for(pair, self._estimates.errors)
            body.append([name, *(number(value, decimals) for value in (*pair, *interval))])
        header = ["", "Lower bound", "Upper bound", f"{level:.0%} interval from", "to"]
        width = 3 if self._estimates.cov is None else None
        return [Table([header[:width]], [[row[:width] for row in body]]), *self._report.tables]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each pair of bounds inside its confidence interval."""
        return plots.bounds(ax, self._shown_ends(), self._shown_limits(0.95), self._report.title)
