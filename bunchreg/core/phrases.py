"""Pieces of messages."""

import difflib
from collections.abc import Iterable, Mapping
from typing import SupportsInt


def nearest(name: object, candidates: Iterable[str]) -> str:
    """A sentence suggesting the closest candidate, or nothing when none is close."""
    folded = {candidate.strip().casefold(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1, cutoff=0.6)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Items for a message, cut short when there are many."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def levels_phrase(levels: Mapping[str, object]) -> str:
    """Such as 'male = 1, year = 1997'."""
    return ", ".join(f"{name} = {level}" for name, level in levels.items())


def rows(count: SupportsInt) -> str:
    """'1 row' or '1,234 rows'."""
    return f"{int(count):,} row" + ("" if count == 1 else "s")
