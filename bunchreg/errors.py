"""The errors and warnings that bunchreg raises."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import SupportsInt


class BunchregError(ValueError):
    """Base class of every error that bunchreg raises."""


class FormulaError(BunchregError):
    """The formula is malformed, too large, or names something that does not exist."""


class DataError(BunchregError):
    """The data cannot be used as they are."""


class OptionError(BunchregError):
    """An option has a value that it cannot take."""


class UnknownOptionError(OptionError, TypeError):
    """A call does not fit the function. Python itself would raise a TypeError, so this is one."""


class EstimationError(BunchregError):
    """The data do not identify the model, or a fit did not converge."""


class BunchregWarning(UserWarning):
    """Something to know before trusting a result. The result's summary repeats it."""


def user_frame() -> tuple[FrameType | None, int]:
    """The nearest calling frame outside bunchreg, and how far up the stack it is."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "bunchreg":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(messages: Iterable[str]) -> None:
    """Emit warnings that point at the user's own line."""
    depth = user_frame()[1]
    for message in messages:
        warnings.warn(message, BunchregWarning, stacklevel=depth)


def nearest(name: object, candidates: Iterable[str]) -> str:
    """A sentence suggesting the closest candidate, or nothing when none is close."""
    folded = {candidate.strip().casefold(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Items for a message, cut short when there are many."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def rows(count: SupportsInt) -> str:
    """'1 row' or '1,234 rows'."""
    return f"{int(count):,} row" + ("" if count == 1 else "s")
