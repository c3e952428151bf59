"""The sentence beneath the coefficients that states the main result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bunchreg.inference.estimates import Estimates
from bunchreg.report.table import number


@dataclass(frozen=True)
class Headline:
    """The words `before` and `after` one estimate. With no estimate, `before` is the sentence."""

    before: str
    estimate: Estimates | None = None  # its first term is the one stated
    after: str = ""
    uncorrected: float | None = None

    @classmethod
    def of(
        cls,
        before: str,
        estimates: Estimates,
        place: int = 0,
        after: str = "",
        uncorrected: float | None = None,
    ) -> "Headline":
        """The sentence about one of several estimates."""
        return cls(before, estimates.take([place]), after, uncorrected)

    def text(self, level: float) -> str:
        """The sentence, with an interval at this level."""
        if self.estimate is None:
            return self.before
        value, error = self.estimate.values[0], self.estimate.errors[0]
        low, high = self.estimate.interval(level)[0]
        decimals = spoken_decimals(value, error, (low, high))
        doubt = interval_phrase(low, high, level, decimals)
        text = f"{self.before} {number(value, decimals)} ({doubt}){self.after}"
        if self.uncorrected is not None:
            text += f"; without the correction, {number(self.uncorrected, decimals)}"
        return f"{text}."


def spoken_decimals(value: float, error: float, ends: Sequence[float] = ()) -> int:
    """Enough for two digits of the standard error, or failing that for three of the value."""
    size = error if error > 1e-9 * abs(value) else abs(value) / 10
    decimals = 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0
    decimals = max(decimals, 1 if abs(value) < 10 else 0)
    # An end that rounded to zero would hide whether the interval holds zero.
    for _ in range(2):
        decimals += any(0 < abs(end) < 0.5 * 10.0**-decimals for end in ends)
    return decimals


def interval_phrase(low: float, high: float, level: float, decimals: int) -> str:
    """Such as '95% interval -18.2 to 5.2'."""
    if math.isnan(low) or math.isnan(high):
        return "an estimate; its uncertainty was not computed"
    name = f"{100 * level:g}% interval"
    if math.isinf(low) and math.isinf(high):
        return f"but the {name} rules out no value"
    if math.isinf(low) or math.isinf(high):
        side, end = ("up to", high) if math.isinf(low) else ("from", low)
        return f"{name} {side} {number(end, decimals)}, open at the other end"
    return f"{name} {number(low, decimals)} to {number(high, decimals)}"


def like_the_rest(count: int) -> str:
    """The end of a sentence about the first of `count` rows."""
    return "; the other rows read in the same way" if count > 1 else ""
