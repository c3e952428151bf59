"""Compiling loops with numba, which is imported with this module."""

import contextlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numba
from numba.core.caching import FunctionCache

P = ParamSpec("P")
R = TypeVar("R")


class _ForgivingCache(FunctionCache):
    """numba's own cache fails the call if a file is damaged or the disk is full."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(Exception):
                self.flush()  # an empty index, so that the next compilation can be kept
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """The function as machine code that releases the GIL, cached on disk where that is possible."""
    dispatcher: Any = numba.njit(nogil=True)(function)
    with contextlib.suppress(RuntimeError, OSError):  # there is no folder that can be written
        dispatcher._cache = _ForgivingCache(function)  # what cache=True does, with our class
    return dispatcher
