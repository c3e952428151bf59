"""Finding the user's own frame on the call stack."""

import inspect
from types import FrameType

_LIBRARIES = {"bunchreg", "pandas", "polars", "narwhals", "numpy", "joblib", "dask", "distributed"}
_LIBRARIES |= {"concurrent", "threading", "multiprocessing", "contextlib", "functools", "toolz"}


def is_library(frame: FrameType) -> bool:
    """Whether a frame belongs to bunchreg, or to a library that only passes the user's call on."""
    return frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES


def user_frame() -> tuple[FrameType | None, int]:
    """The nearest calling frame of the user's own, and how far up the stack it is."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and is_library(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth
