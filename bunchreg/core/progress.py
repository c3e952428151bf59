"""One line that shows what a long call is doing.

Code says what it is working on, and how far it is. A thread draws that a few times a second, so
the line appears and its clock runs even while one long step has nothing to report.
"""

import contextlib
import importlib.util
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

DELAY = 2.0  # seconds before the line appears, unless progress=True
_BETWEEN_DRAWS = 0.25
_STEPS = 1_000  # in the bar


@dataclass
class Task:
    """A piece of work, and how many of its parts are `done`, if it has parts to count."""

    label: str
    total: int | None = None
    done: int = 0

    def __str__(self) -> str:
        return self.label if self.total is None else f"{self.label} {self.done:,}/{self.total:,}"


def _new_bar(text: str) -> Any:
    from tqdm import notebook, std

    has_widgets = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets")
    kind = notebook.tqdm if has_widgets else std.tqdm
    return kind(desc=text, total=_STEPS, leave=False, bar_format="{desc} |{bar}| {elapsed}")


class _Line:
    """The tasks in hand, outermost first. With `at_once`, a count appears without the delay."""

    def __init__(self, at_once: bool) -> None:
        self.at_once, self.tasks = at_once, list[Task]()
        self._bar: Any = None
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_drawing, daemon=True)
        self._thread.start()

    def _keep_drawing(self) -> None:
        pause = DELAY
        while not self._ended.wait(pause):
            self.draw()
            pause = _BETWEEN_DRAWS

    def draw(self) -> None:
        tasks = list(self.tasks)
        shares = [task.done / task.total for task in tasks if task.total]
        text = ": ".join(map(str, tasks))
        with self._lock:
            self._bar = _new_bar(text) if self._bar is None else self._bar
            self._bar.n = round(_STEPS * shares[-1]) if shares else 0
            self._bar.set_description_str(text)

    def close(self) -> None:
        self._ended.set()
        self._thread.join()
        if self._bar is not None:
            self._bar.close()


# Unset outside any call, and None within one that shows nothing.
_line: ContextVar[_Line | None] = ContextVar("progress")


@contextlib.contextmanager
def _drawn_on(line: _Line | None) -> Iterator[None]:
    token = _line.set(line)
    try:
        yield
    finally:
        _line.reset(token)
        if line is not None:
            line.close()


def hidden() -> contextlib.AbstractContextManager[None]:
    """Show nothing of what happens inside, such as each fit of a Monte Carlo study."""
    return _drawn_on(None)


@contextlib.contextmanager
def shown(label: str, progress: bool | None, total: int | None = None) -> Iterator[Task]:
    """Work that a user asked for. `progress` is their option, and the outermost call's decides."""
    with contextlib.ExitStack() as stack:
        if _line.get(False) is False:
            is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
            is_shown = is_watched if progress is None else progress
            stack.enter_context(_drawn_on(_Line(bool(progress)) if is_shown else None))
        yield stack.enter_context(working_on(label, total))


@contextlib.contextmanager
def working_on(label: str, total: int | None = None) -> Iterator[Task]:
    """A part of that work. Add to the task's `done` as it goes."""
    line, task = _line.get(None), Task(label, total)
    if line is None:
        yield task
        return
    line.tasks.append(task)
    try:
        if line.at_once and total is not None:
            line.draw()
        yield task
    finally:
        line.tasks.pop()
