"""Warnings and notes, each with a code that `catalogue.toml` explains."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from bunchreg.core.phrases import nearest
from bunchreg.errors import OptionError

UNCODED = "saved-without-code"


@dataclass(frozen=True)
class Finding:
    """Something that a result says about itself: a warning, or a note on how to read it.

    Attributes
    ----------
    code : str
        A stable name, such as `"heaped-treatment"`, to look up in the manual or pass to `ignore=`.
    message : str
        What was found in this fit. Its wording may change between releases.
    is_warning : bool
        False for a note, which is printed but never emitted.
    """

    code: str
    message: str
    is_warning: bool = True

    @classmethod
    def note(cls, code: str, message: str) -> "Finding":
        """A finding that is no warning.

        Parameters
        ----------
        code, message : str
            As for any finding.
        """
        return cls(code, message, is_warning=False)

    def __str__(self) -> str:
        return self.message if self.code == UNCODED else f"{self.message} [{self.code}]"


@cache
def catalogue() -> dict[str, dict[str, str]]:
    """For each code: its `topic`, what it `means`, and for a warning `why` and what to `do`."""
    topics = tomllib.loads(files(__package__).joinpath("catalogue.toml").read_text("utf-8"))
    return {
        code: {"topic": topic, **entry}
        for topic, entries in topics.items()
        for code, entry in entries.items()
    }


def checked_codes(ignore: object) -> tuple[str, ...]:
    """The user's `ignore=`."""
    if ignore is None:
        return ()
    codes = (
        list(ignore) if isinstance(ignore, Iterable) and not isinstance(ignore, str) else [ignore]
    )
    codes = [code.code if isinstance(code, Finding) else code for code in codes]
    for code in codes:
        if not isinstance(code, str) or code not in catalogue():
            raise OptionError(
                f"ignore= has {code!r}, which is no code of a finding.{nearest(code, catalogue())} "
                "The summary prints each code in square brackets."
            )
    return tuple(dict.fromkeys(map(str, codes)))
