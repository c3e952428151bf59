"""What a selection model's estimands say, in words."""

from collections.abc import Sequence

from bunchreg.core.arrays import Floats
from bunchreg.core.keywords import Level
from bunchreg.estimators.selection.requests import as_text
from bunchreg.estimators.selection.second_stages import SecondStage


def feature(outcome: str, second: SecondStage) -> str:
    """What of the outcome the first estimate is about."""
    if second.levels is not None:
        return f"the {second.levels[0]:g} quantile of {outcome}"
    if second.y is not None:
        return f"the probability that {outcome} is at most {second.y[0]:.4g}"
    return f"the mean of {outcome}"


def opening(
    name: str,
    what: str,
    starts: Sequence[Level | None],
    x: Level | None,
    is_slope: bool = False,
    ranks: Floats | None = None,
) -> str:
    """The words before a level of `what`, its change from `starts`, or its slope."""
    if is_slope:
        where = "on average" if x is None else f"at {name} = {as_text(x)}"
        text = f"{where}, one more unit of {name} changes {what} by"
    elif starts:
        text = f"moving {name} from {as_text(starts[0])} to {as_text(x)} changes {what} by"
    else:
        text = f"if {name} were {as_text(x)}, {what} would be"
    return text[0].upper() + text[1:] if ranks is None else f"Where V = {ranks[0]:g}, {text}"
