"""A diagnostic: a table, a plot and a finding in plain words."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from bunchreg.core.files import FilePath
from bunchreg.errors import NotSavedError
from bunchreg.report.plots import Panels
from bunchreg.report.saving import Json, plain, save
from bunchreg.report.summary import Summarised, Summary, summarise
from bunchreg.report.table import Table, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Check(Summarised):
    """A diagnostic, with a table and a plot.

    Attributes
    ----------
    title, finding : str
        What was checked, and what was found.
    passed : bool or None
        None for a check that only describes, or that cannot tell.
    pvalue : float or None
        None without a test.
    """

    title: str
    finding: str
    _frame: pd.DataFrame
    _draw: Callable[..., "Axes | list[Axes]"] | None  # lost when it is saved
    passed: bool | None = None
    pvalue: float | None = None
    _notes: Sequence[str] = ()
    _SAVED = ("title", "finding", "passed", "pvalue")

    @property
    def table(self) -> Table:
        """The table, ready for `to_latex` and the like."""
        return Table.from_frame(self._frame, notes=self._notes)

    def tidy(self) -> pd.DataFrame:
        """The table's numbers."""
        return self._frame.reset_index()

    def plot(self, ax: Panels = None) -> "Axes | list[Axes]":
        """Draw the check. One with a panel for each cell takes and returns a list of axes.

        Parameters
        ----------
        ax : matplotlib Axes or list of them, optional
            Where to draw; by default a new figure.
        """
        if self._draw is None:
            raise NotSavedError(
                "plot needs the fit with its data, and a saved check holds no rows of data. Run "
                "the check again for it. summary, table and tidy work as they are."
            )
        return self._draw(ax)

    def save(self, path: FilePath) -> None:
        """Write the check as JSON, or as a table if the suffix is a table's, such as .tex."""
        save(path, self._content, self._saved_table)

    def _saved_table(self) -> Table:
        return replace(self.table, title=self.title, notes=[self.finding, *self._notes])

    def _content(self) -> Json:
        own = {name: plain(getattr(self, name)) for name in self._SAVED}
        parts = [self._frame.index, *(column for _, column in self._frame.items())]
        frame = [[plain(part.name), part.dtype.kind, plain(part.tolist())] for part in parts]
        return {"kind": "check", **own, "notes": list(self._notes), "frame": frame}

    def summary(self) -> Summary:
        """The finding above the table."""
        return summarise(self.title, [("Finding", self.finding)], [self.table], (), ())


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Summarised, Mapping[str, Check]):
    """Several checks, by the name of the method that made each."""

    title: str
    _checks: Mapping[str, Check]
    _skipped: Mapping[str, str]
    _remarks: Sequence[tuple[str, str]] = ()

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    @property
    def table(self) -> Table:
        """A row for each check, with the findings as notes, ready for `to_latex` and the like."""
        verdicts = {True: "passed", False: "failed", None: "no verdict"}
        body = [
            [name, verdicts[check.passed], "" if check.pvalue is None else p_value(check.pvalue)]
            for name, check in self.items()
        ]
        body += [[name, "not run", ""] for name in self._skipped]
        texts = [*((name, check.finding) for name, check in self.items()), *self._remarks]
        notes = [f"{name}: {text}" for name, text in [*texts, *self._skipped.items()]]
        return Table([["Check", "Verdict", "p"]], [body], self.title, notes)

    def tidy(self) -> pd.DataFrame:
        """One row for each check."""
        rows = [(name, check.passed, check.pvalue, check.finding) for name, check in self.items()]
        return pd.DataFrame(rows, columns=["check", "passed", "p_value", "finding"])

    def plot(self) -> "list[Axes | list[Axes]]":
        """Draw every check, each in a figure of its own."""
        return [check.plot() for check in self.values()]

    def save(self, path: FilePath) -> None:
        """Write every check as JSON, or as a table if the suffix is a table's, such as .tex."""
        save(path, self._content, lambda: self.table)

    def _content(self) -> Json:
        checks = [[name, check._content()] for name, check in self.items()]
        rest = {"skipped": plain(self._skipped), "remarks": plain(self._remarks)}
        return {"kind": "diagnosis", "title": self.title, "checks": checks, **rest}

    def summary(self) -> Summary:
        """What each check found."""
        marks = {True: "[ok] ", False: "[look] ", None: ""}
        facts = [(name, marks[check.passed] + check.finding) for name, check in self.items()]
        facts += [
            *self._remarks,
            *((name, f"Not run. {why}") for name, why in self._skipped.items()),
        ]
        note = "Each name is a method of the fit, and a key here, with a table and a plot."
        return summarise(self.title, facts, (), [note], ())
