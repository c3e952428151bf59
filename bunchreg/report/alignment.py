"""Which cells of a table are numbers, and how they line up on the decimal point."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from bunchreg.core.characters import Latex

Row = Sequence[str]

_VALUE = r"-?(?:[0-9][0-9,]*(?:\.[0-9]+)?(?:e[-+][0-9]+)?%?|inf)"
_STARRED = re.compile(rf"(\(?<?{_VALUE}\)?)(\**)")
_SEVERAL = re.compile(rf"[(\[]?{_VALUE}(?:(?:, | \(){_VALUE})*[)\]]?")
_WHOLE_PART = re.compile(r"\(?<?-?(?:inf|[0-9,]*)")


class Printable(Protocol):
    """What the formats read of a table."""

    @property
    def title(self) -> str: ...
    @property
    def header(self) -> Sequence[Row]: ...
    @property
    def sections(self) -> Sequence[Sequence[Row]]: ...
    @property
    def _rows(self) -> Sequence[Row]: ...
    @property
    def notes(self) -> Sequence[str]: ...


@dataclass(frozen=True)
class Aligned:
    """One number, split at its decimal point."""

    whole: str  # what stands before the decimal point
    rest: str
    stars: str
    after: str = ""  # the characters that it lacks on the right to be as wide as the others
    widest: str = ""  # a number as wide as its column


def star_count(cell: str) -> int:
    match = _STARRED.fullmatch(cell)
    return len(match[2]) if match else 0


def is_numeric(cell: str) -> bool:
    """Whether the cell holds only numbers, so that a hyphen in it is a minus sign."""
    return not isinstance(cell, Latex) and bool(
        _STARRED.fullmatch(cell) or _SEVERAL.fullmatch(cell)
    )


def aligned(table: Printable) -> dict[tuple[int, int], Aligned]:
    """The cells that line up, by row and column. Counts in the foot are left to be centred."""
    found = {}
    body_rows = len(table.sections[0]) if table.sections else 0
    for column in range(1, len(table.header[0])):
        numbers = {}
        for row, cells in enumerate(table._rows):
            match = _STARRED.fullmatch(cells[column]) if is_numeric(cells[column]) else None
            if match and (row < body_rows or "." in match[1]):
                rest = _WHOLE_PART.sub("", match[1], count=1)
                numbers[row] = Aligned(match[1].removesuffix(rest), rest, match[2])
        left = max((one.whole for one in numbers.values()), key=_size, default="")
        right: Counter[str] = Counter()
        for one in numbers.values():
            right |= _characters(one.rest)
        widest = re.sub("[0-9]", "0", left) + "".join(right.elements())
        for row, one in numbers.items():
            after = "".join((right - _characters(one.rest)).elements())
            found[row, column] = replace(one, after=after, widest=widest)
    return found


def _size(whole: str) -> float:
    """A width in digits."""
    return sum({"-": 1.5, "<": 1.5, "(": 0.8, ",": 0.5}.get(character, 1) for character in whole)


def _characters(text: str) -> Counter[str]:
    """All digits have one width, so they count as zeros."""
    return Counter(re.sub("[0-9]", "0", text))
