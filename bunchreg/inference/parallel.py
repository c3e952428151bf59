"""Numbered tasks on joblib, with results that do not depend on who ran them."""

import math
import pickle
import threading
import time
from collections.abc import Callable, Generator
from typing import Generic, TypeVar

import numpy as np

from bunchreg.core import options
from bunchreg.core.progress import hidden, shown
from bunchreg.core.threads import single_threaded
from bunchreg.errors import OptionError

_WORTH_PROCESSES = 4.0  # seconds of work, against about one to start them
_WORTH_THREADS = 0.3
_CHUNK_SECONDS = 0.25
MOST_TASKS, _MOST_JOBS = 1_000_000, 1_024
_MOST_NUMBERS = 500_000_000
T = TypeVar("T")
_state = threading.local()


def checked_jobs(n_jobs: int | None) -> int | None:
    """The user's number of workers."""
    if n_jobs is not None and options.whole("n_jobs", n_jobs, -1, _MOST_JOBS) == 0:
        raise OptionError("n_jobs=0 cannot be used: pass a number of workers, or -1 for all.")
    return n_jobs


def check_draws(count: int, width: int) -> None:
    """Refuse more draws than memory could hold."""
    if count * width > _MOST_NUMBERS:
        raise OptionError(
            f"{count:,} draws would hold {count * width:,} numbers; the limit is "
            f"{_MOST_NUMBERS:,}. Lower reps=."
        )


def task_random(seed: int, number: int) -> np.random.Generator:
    """A stream for each task, so that a seed gives the same draws on any number of workers."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(number,))))


class _Payload(Generic[T]):
    """Dask sends an argument to its workers once if it looks large, and with each task if not."""

    def __init__(self, task: Callable[[int], T]) -> None:
        self.task = task
        self._pickled: bytes | None = None

    def __sizeof__(self) -> int:
        return 1 << 20

    def __reduce__(self) -> tuple[Callable[[bytes], "_Payload"], tuple[bytes]]:
        # Not every backend can send a lambda, or a function defined in a notebook.
        import cloudpickle

        if self._pickled is None:
            self._pickled = cloudpickle.dumps(self.task)
        return _unpickled, (self._pickled,)


def _unpickled(state: bytes) -> _Payload:
    return _Payload(pickle.loads(state))


def _on_workers(
    payload: _Payload[T], chunks: list[range], n_jobs: int, threads: bool
) -> Generator[list[T], None, None]:
    """Each chunk's results in order, as they finish if the backend can say."""
    import joblib

    prefer = "threads" if threads else None
    try:
        pool = joblib.Parallel(n_jobs, prefer=prefer, return_as="generator")
    except ValueError:
        pool = joblib.Parallel(n_jobs, prefer=prefer)
    yield from pool(joblib.delayed(_run_chunk)(payload, chunk) for chunk in chunks)


def _run_chunk(payload: _Payload[T], numbers: range) -> list[T]:
    outer = getattr(_state, "busy", False)
    _state.busy = True
    try:
        # BLAS adds in another order on more threads, which would change the last digits.
        with single_threaded(), np.errstate(all="ignore"), hidden():
            return [payload.task(number) for number in numbers]
    finally:
        _state.busy = outer


def run_tasks(
    task: Callable[[int], T],
    count: int,
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    threads: bool = False,
) -> list[T]:
    """`task(0)` to `task(count - 1)`. Use `threads` for tasks spent on large arrays."""
    import joblib

    payload = _Payload(task)
    if getattr(_state, "busy", False):  # a bootstrap inside a Monte Carlo run
        return _run_chunk(payload, range(count))
    with shown(label, progress, count) as counted, single_threaded():
        # The first task may compile code, so the second is the one that is timed.
        results = _run_chunk(payload, range(1))
        check_draws(count, results[0].size if isinstance(results[0], np.ndarray) else 1)
        started = time.perf_counter()
        results += _run_chunk(payload, range(1, min(2, count)))
        seconds = max(time.perf_counter() - started, 1e-6)
        counted.done = len(results)
        if n_jobs is None:
            is_configured = joblib.parallel.get_active_backend()[1] is not None
            long = seconds * count > (_WORTH_THREADS if threads else _WORTH_PROCESSES)
            n_jobs = -1 if long and not is_configured else joblib.Parallel().n_jobs
        size = max(1, min(int(_CHUNK_SECONDS / seconds), math.ceil(count / 8)))
        chunks = [range(at, min(at + size, count)) for at in range(len(results), count, size)]
        if n_jobs == 1:
            finished = (_run_chunk(payload, chunk) for chunk in chunks)
        else:
            finished = _on_workers(payload, chunks, n_jobs, threads)
        try:
            for done in finished:
                results += done
                counted.done = len(results)
        except BaseException as error:
            # An interrupt between two chunks must reach joblib, which then stops its workers.
            finished.throw(error)
    return results
