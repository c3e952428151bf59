"""Changes to the whole process's state, made so that fits in several threads can share them."""

import contextlib
import functools
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

MOST_OPERATORS = 1_000  # in a row, in one term
_FRAMES_PER_OPERATOR, _SHORT_CODE = 8, 300  # the second in characters


class SharedState:
    """A context that the first user enters and the last one leaves, whatever their threads."""

    def __init__(self, context: Callable[[], AbstractContextManager[object]]) -> None:
        self._context, self._lock = context, threading.RLock()
        self._users, self._stack = 0, contextlib.ExitStack()
        self.threads: set[int] = set()  # those that have been inside since the first entered

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self.threads.clear()
                self._stack.enter_context(self._context())
            self._users += 1
            self.threads.add(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


@functools.cache
def _pools() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_limiting = threading.RLock()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """BLAS on one thread.

    A limit may hold for the process or for one thread, and may be ignored if another thread lifts
    it. So the thread that sets one lifts it, and a thread that finds one in force leaves it alone.
    """
    with _limiting:
        wide = [pool.filepath for pool in _pools().lib_controllers if pool.num_threads != 1]
        stack = contextlib.ExitStack()
        if wide:
            stack.enter_context(_pools().select(filepath=wide).limit(limits=1))
    try:
        yield
    finally:
        with _limiting:
            stack.close()


# What pandas sets for a moment whenever it looks up a dtype.
_PANDAS_FILTERS = [
    ("ignore", None, UserWarning, None, 0),
    ("always", None, DeprecationWarning, None, 0),
]


@contextlib.contextmanager
def _pandas_filters_removed() -> Iterator[None]:
    """Undo what pandas leaves behind when two fits are in its `catch_warnings` at once.

    One then puts back the other's temporary copy of the filters, which may silence every warning
    for good. The user's own filters are never touched.
    """
    filters = warnings.filters
    new = [entry for entry in _PANDAS_FILTERS if entry not in filters]
    try:
        yield
    finally:
        now = warnings.filters
        if len(overlapping_calls.threads) > 1 and now is not filters and isinstance(now, list):
            now[:] = [entry for entry in now if entry not in new]


overlapping_calls = SharedState(_pandas_filters_removed)


@contextlib.contextmanager
def _deeper_stack() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + _FRAMES_PER_OPERATOR * MOST_OPERATORS)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


_deep = SharedState(_deeper_stack)


def room_for(code: str) -> AbstractContextManager[None]:
    """Python reads a sum as a tree as deep as the sum is long, and its tools recurse down it."""
    return _deep() if len(code) > _SHORT_CODE else contextlib.nullcontext()
