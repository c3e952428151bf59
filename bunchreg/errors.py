"""The errors and warnings that bunchreg raises."""

import contextlib
import difflib
import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import SupportsInt

_LIBRARIES = {"bunchreg", "pandas", "polars", "narwhals", "numpy", "joblib", "dask", "distributed"}
_LIBRARIES |= {"concurrent", "threading", "multiprocessing", "contextlib", "functools", "toolz"}
_filters = threading.RLock()
_is_hushed = ContextVar("hushed", default=False)

SINGULAR = (
    "The data do not identify this model: a matrix is singular. Use fewer terms, fewer cells or a "
    "wider bandwidth."
)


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


class NotSavedError(OptionError, AttributeError):
    """A loaded result was asked for something that needs the data."""


class EstimationError(BunchregError):
    """The data do not identify the model, or a fit did not converge."""


class BunchregWarning(UserWarning):
    """Something to know before trusting a result. The result's summary repeats it."""


def is_library(frame: FrameType) -> bool:
    """Whether a frame belongs to bunchreg, or to a library that only passes the user's call on."""
    return frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES


def user_frame() -> tuple[FrameType | None, int]:
    """The nearest calling frame of the user's own, and how far up the stack it is."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and is_library(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(messages: Iterable[str]) -> None:
    """Emit warnings that point at the user's own line."""
    depth = user_frame()[1]
    with _filters:
        for message in () if _is_hushed.get() else messages:
            warnings.warn(message, BunchregWarning, stacklevel=depth)


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """Keep this thread from emitting bunchreg's warnings. Results still carry them."""
    token = _is_hushed.set(True)
    try:
        yield
    finally:
        _is_hushed.reset(token)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Ignore other libraries' warnings. The filters are the process's, so threads take turns."""
    with _filters, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextlib.contextmanager
def filters_kept() -> Iterator[None]:
    """Put the warning filters back if they are not as they were.

    pandas changes them for a moment and then restores them, which two threads can interleave.
    """
    before = list(warnings.filters)
    try:
        yield
    finally:
        with _filters:
            if warnings.filters != before:
                warnings.resetwarnings()
                vars(warnings)["filters"][:] = before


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
