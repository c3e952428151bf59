"""A diagnostic: a table, a plot and a finding in plain words."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from bunchreg.core.files import FilePath
from bunchreg.core.phrases import listing
from bunchreg.core.progress import working_on
from bunchreg.errors import BunchregError, NotSavedError
from bunchreg.report.plots import Panels
from bunchreg.report.saving import Json, plain, save
from bunchreg.report.summary import Summarised, Summary, summarise
from bunchreg.report.table import Table, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VERDICTS = ("failed", "inconclusive", "passed", "not run")  # in the order shown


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
    def verdict(self) -> str:
        """`passed` in a word: "passed", "failed" or "inconclusive"."""
        return "inconclusive" if self.passed is None else "passed" if self.passed else "failed"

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
        if name in self._skipped:
            raise KeyError(f"{name} was not run. {self._skipped[name]}")
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    def _verdicts(self) -> list[tuple[str, str, str]]:
        """Each check's verdict, name and finding, failures first."""
        found = [(check.verdict, name, check.finding) for name, check in self.items()]
        found += [("not run", name, why) for name, why in self._skipped.items()]
        return sorted(found, key=lambda row: _VERDICTS.index(row[0]))

    @property
    def conclusion(self) -> str:
        """What the checks say, taken together."""
        failed, unsure, passed = (
            [name for name, check in self.items() if check.verdict == verdict]
            for verdict in _VERDICTS[:3]
        )
        if failed:
            return (
                f"The data speak against an assumption of this fit in {listing(failed, 10)}. "
                "Follow the advice there before you rely on the estimate. Even a sound fit fails "
                "each test about one time in twenty."
            )
        if not passed:
            return "No check reached a verdict, so these data cannot test this fit's assumptions."
        doubt = f", although {listing(unsure, 10)} could not tell" if unsure else ""
        return (
            f"No check failed{doubt}. That does not prove the assumptions, since no check can see "
            "beyond the bunching point."
        )

    @property
    def table(self) -> Table:
        """A row for each check, with the findings as notes, ready for `to_latex` and the like."""
        body, notes = [], []
        for verdict, name, finding in self._verdicts():
            check = self._checks.get(name)
            p = "" if check is None or check.pvalue is None else p_value(check.pvalue)
            body.append([name, "" if check is None else check.title, verdict, p])
            notes.append(f"{name}: {finding}")
        notes += [f"{name}: {text}" for name, text in self._remarks]
        header = ["Check", "Subject", "Verdict", "p"]
        return Table([header], [body], self.title, [*notes, f"Conclusion: {self.conclusion}"])

    def tidy(self) -> pd.DataFrame:
        """One row for each check that was run."""
        rows = [(name, check.passed, check.pvalue, check.finding) for name, check in self.items()]
        return pd.DataFrame(rows, columns=["check", "passed", "p_value", "finding"]).assign(
            verdict=[check.verdict for check in self.values()]
        )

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
        """Each check's verdict and finding, failures first, and then the conclusion."""
        facts = [
            (verdict.capitalize(), f"{name}. {finding}")
            for verdict, name, finding in self._verdicts()
        ]
        note = "For a check's table or plot, call the fit's method of that name."
        conclusion = f"Conclusion: {self.conclusion}"
        return summarise(self.title, [*facts, *self._remarks], (), [note], (), conclusion)


def run_each(checks: Mapping[str, Callable[[], Check]]) -> tuple[dict[str, Check], dict[str, str]]:
    """The checks of a diagnosis by name, and why each of the others could not be run."""
    done, skipped = {}, {}
    with working_on("checks", len(checks)) as task:
        for name, check in checks.items():
            try:
                done[name] = check()
            except BunchregError as error:
                skipped[name] = str(error)
            task.done += 1
    return done, skipped
