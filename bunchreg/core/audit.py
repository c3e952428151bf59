"""The automatic checks of a fit, and the one runner that calls them.

A check reads a finished fit and returns findings. No estimate depends on one, so an `Audit` waits
until its findings are read: at once in a user's call, and perhaps never in a Monte Carlo study.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from bunchreg.core.findings import Finding
from bunchreg.core.progress import working_on
from bunchreg.errors import reason_for

Fit = TypeVar("Fit")

NOT_CHECKED = Finding.note(
    "not-checked",
    "You passed checks=False, so the assumptions were not checked, and this summary takes them "
    "for granted.",
)


@dataclass(frozen=True)
class AutomaticCheck(Generic[Fit]):
    """A function of a fit, what it looks at in words, and the codes that it may return."""

    subject: str
    codes: tuple[str, ...]
    run: Callable[[Fit], Iterable[Finding]]


def check_of(
    subject: str, *codes: str
) -> Callable[[Callable[[Fit], Iterable[Finding]]], AutomaticCheck[Fit]]:
    """Declare a function to be an automatic check. `subject` completes "The check of ..."."""
    return lambda run: AutomaticCheck(subject, codes, run)


def not_run(subject: str, error: Exception) -> Finding:
    """The warning for a check that raised this error."""
    return Finding(
        "check-not-run",
        f"The check of {subject} could not be finished, so the fit has not passed it. "
        f"{reason_for(error)} If you report the estimates, say that this check is missing.",
    )


def run_checks(checks: Sequence[AutomaticCheck[Fit]], fit: Fit) -> list[Finding]:
    """What each check finds. One that fails says so, and the others still run."""
    found = []
    for check in checks:
        try:
            with np.errstate(all="ignore"), working_on(f"checking {check.subject}"):
                for finding in check.run(fit):
                    assert finding.code in (*check.codes, "check-not-run"), finding.code
                    found.append(finding)
        except Exception as error:  # whatever goes wrong in advice must not cost the estimates
            found.append(not_run(check.subject, error))
    return found


class Audit:
    """Findings that are made when they are first read."""

    def __init__(self, findings: Sequence[Finding] | Callable[[], Sequence[Finding]] = ()) -> None:
        self._findings = findings

    @classmethod
    def of(cls, checks: Sequence[AutomaticCheck[Fit]], fit: Fit) -> "Audit":
        """These checks of this fit."""
        return cls(partial(run_checks, checks, fit))

    @property
    def findings(self) -> Sequence[Finding]:
        """The findings. Once they are made, whatever the checks needed can be freed."""
        if callable(findings := self._findings):
            findings = self._findings = findings()
        return findings

    def replaced_by(self, other: "Audit") -> "Audit":
        """`other`, unless the user turned this fit's checks off."""
        return self if self._findings == SKIPPED._findings else other

    def followed_by(self, own: "Audit") -> "Audit":
        """That of a quantity derived from the fit: the fit's warnings, and then its `own`."""
        return self.replaced_by(
            Audit(lambda: [*(found for found in self.findings if found.is_warning), *own.findings])
        )

    def __reduce__(self) -> tuple[type, tuple[Sequence[Finding]]]:
        return Audit, (self.findings,)


NO_CHECKS, SKIPPED = Audit(), Audit((NOT_CHECKED,))
