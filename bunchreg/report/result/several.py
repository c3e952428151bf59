"""Several results from one call."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import SupportsIndex

import pandas as pd

from bunchreg.core.audit import NOT_CHECKED
from bunchreg.core.files import FilePath
from bunchreg.core.findings import UNCODED, Finding
from bunchreg.core.phrases import listing, nearest
from bunchreg.report.etable import etable
from bunchreg.report.result import Result
from bunchreg.report.saving import Json, messages_with_codes, plain, save
from bunchreg.report.summary import Summarised, Summary, foot_of, summarise


class Results(Summarised, Mapping[str, Result]):
    """Results by title, in order, which print as one table.

    Several outcomes, as in `y1 + y2 ~ x`, or `split=` give this. A position works as a key too.

    Examples
    --------
    >>> import bunchreg as br
    >>> fits = br.fit("bwt ~ cigs | bunch(cigs)", br.datasets.load("births"), split="male")
    >>> list(fits), fits["male = 1"].nobs
    (['male = 0', 'male = 1'], 723)
    """

    def __init__(
        self,
        results: Mapping[str, Result],
        failures: Mapping[str, str] | None = None,
        notes: Sequence[str | Finding] = (),
    ) -> None:
        self._results, self._failures = dict(results), dict(failures or {})
        self._notes = [Finding.note(UNCODED, n) if isinstance(n, str) else n for n in notes]

    def __getitem__(self, title: str | SupportsIndex) -> Result:
        if not isinstance(title, str) and hasattr(title, "__index__"):
            return list(self._results.values())[title]
        if title in self._failures:
            raise KeyError(f"{title} could not be fitted. {self._failures[title]}")
        if title not in self._results:
            raise KeyError(f"{title!r} is not among {listing(self)}.{nearest(title, self)}")
        return self._results[title]

    def __contains__(self, title: object) -> bool:
        return title in self._results

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def failures(self) -> dict[str, str]:
        """Why each outcome or subgroup that is missing could not be fitted."""
        return dict(self._failures)

    def _gathered(self, of: Callable[[Result], Sequence[Finding]]) -> list[Finding]:
        owners: dict[Finding, list[str]] = {}
        for title, result in self.items():
            for finding in of(result):
                if finding.is_warning or finding == NOT_CHECKED:
                    owners.setdefault(finding, []).append(title)
        found = list(self._notes)
        for title, why in self._failures.items():
            found.append(Finding("failed-fit", f"{title} could not be fitted. {why}"))
        for finding, titles in owners.items():
            where = "" if len(titles) == len(self) else f"{listing(titles)}: "
            found.append(replace(finding, message=where + finding.message))
        return found

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Notes on the subgroups, the failures, and each fit's warnings with its title."""
        return tuple(self._gathered(lambda result: result.findings))

    @property
    def _ignored(self) -> list[str]:
        """The codes that every fit ignores."""
        each = [result._report.ignored for result in self.values()] or [()]
        return [code for code in each[0] if all(code in codes for codes in each)]

    @property
    def _heeded(self) -> list[Finding]:
        found = self._gathered(lambda result: result._heeded)
        return [finding for finding in found if finding.code not in self._ignored]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of the warnings that the summary prints."""
        return tuple(finding.message for finding in self._heeded if finding.is_warning)

    def _stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        stacked = pd.concat(frames, keys=list(self), names=["model"])
        return stacked.reset_index("model").reset_index(drop=True)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each term of each result, whose title is in the column `model`."""
        return self._stacked([result.tidy(level) for result in self.values()])

    def glance(self) -> pd.DataFrame:
        """One row for each result."""
        return self._stacked([result.glance() for result in self.values()])

    def summary(self) -> Summary:
        """The results side by side, with each main result and every warning."""
        table, title = etable(self._results, warning_note=False), self[0]._report.title
        notes, warnings = foot_of(self._heeded, self._ignored)
        sentences = [
            f"{name}: {result._main_result(0.95)}"
            for name, result in self.items()
            if result._report.headline
        ]
        return summarise(title, (), [table], [*sentences, *notes], warnings)

    def save(self, path: FilePath) -> None:
        """Write every result to one JSON file, or their table if the suffix is a table's."""
        save(path, self._content, lambda: etable(self))

    def _content(self) -> Json:
        return {
            "kind": "results",
            "results": [[title, one._content()] for title, one in self.items()],
            "failures": plain(self.failures),
            "notes": plain(self._notes),
            "codes": messages_with_codes(self._notes),
        }
