"""Matching labels to those of a fit, and pointing out labels that are probably slips."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.data.columns import (
    MISSING_CODES,
    composed,
    distinct_values,
    exact_number,
    identity,
    without_stata_missing,
)
from bunchreg.data.stand_ins import count
from bunchreg.errors import DataError

_MOST_LEVELS = 10_000  # of words; past this they are identifiers, which may differ by case
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.+-]+)?")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff\u00ad"))
# Signs such as + - < > # % are left out, because they tell grades and ranges apart.
_STOPS = " .,;:…。，、"
_MARKS = _STOPS + "!?*_/\\|\"'`‘’“”«»"


def _meaning(value: Any) -> Hashable | None:
    """The number or the moment that a label stands for, if any, whatever its type."""
    if isinstance(value, str) and _ISO_DATE.fullmatch(value.strip()):
        moment = pd.to_datetime(value.strip(), errors="coerce")
        return None if pd.isna(moment) else moment
    if isinstance(value, datetime.date | np.datetime64):
        return identity(value)
    return {"True": 1, "False": 0}.get(str(value), exact_number(value))


def relabel(name: str, column: pd.Series, categories: pd.Index) -> pd.Categorical:
    """A column in a fit's `categories`, with any other labels after them.

    Each value is matched on its own, so no row depends on the rest. Text must equal text, but a
    number or a date also matches the one label that spells it.
    """
    codes, distinct = distinct_values(name, without_stata_missing(column))
    known = categories.tolist()
    places = {identity(label): place for place, label in enumerate(known)}
    found = [places.get(identity(value)) for value in distinct]
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for place, label in enumerate(known if None in found else ()):
        alike[_meaning(label)].append(place)
    for position, value in enumerate(distinct):
        if found[position] is not None:
            continue
        meaning = _meaning(value)
        matches = [] if meaning is None else alike[meaning]
        if isinstance(value, str) and not isinstance(meaning, pd.Timestamp):
            matches = [place for place in matches if not isinstance(known[place], str)]
        if len(matches) > 1:
            raise DataError(
                f"{name} is {value!r} in the new data, which could be any of the fit's levels "
                f"{listing(repr(known[place]) for place in matches)}. Read that column as text."
            )
        if identity(value) == "":
            matches = [-1]
        elif not matches:
            label = int(value) if isinstance(value, float) and value % 1 == 0 else value
            matches = [places.setdefault(identity(label), len(known))]
            known += [label] if matches[0] == len(known) else []
        found[position] = matches[0]
    whole = categories if len(known) == len(categories) else pd.Index(known, dtype=object)
    return pd.Categorical.from_codes(np.array([*found, -1], dtype=np.int64)[codes], whole)


def label_slips(
    name: str, column: pd.Series, labels: pd.Categorical, counts: Floats | None
) -> Iterator[Finding]:
    """Warnings about a column that was read as these `labels`, both in the rows of the fit."""
    used = labels.categories[np.unique(labels.codes[labels.codes >= 0])]
    texts = [label.strip() for label in used.tolist() if isinstance(label, str)]
    markers = [text for text in texts if MISSING_CODES.fullmatch(text)]
    numbers = [exact_number(label) for label in used.tolist()]
    is_numeric = sum(number is not None for number in numbers) > max(len(used) / 2, 1)
    if markers and is_numeric:
        is_marker = pd.Series(labels).astype(str).str.strip().isin(markers).to_numpy()
        yield Finding(
            "missing-marker",
            f"{name!r} holds numbers, but also {listing(map(repr, markers), 3)} in "
            f"{rows(count(counts, is_marker))}, which counts as a level of its own. If it means "
            "missing, set it to missing.",
        )
    if is_numeric:
        yield from _whole_numbers_spelt_twice(name, texts)
    if len(used) <= _MOST_LEVELS:
        yield from _spellings(name, column, labels)
        yield from _stray_punctuation(name, texts)


def _whole_numbers_spelt_twice(name: str, texts: list[str]) -> Iterator[Finding]:
    """'7' beside '7.0' or '07', as when files that were read differently are joined."""
    alike = defaultdict(list)
    for text in texts:
        if match := re.fullmatch(r"0*([0-9]+)(?:\.0)?", text):
            alike[match[1]].append(text)
    if groups := _in_order(group for group in alike.values() if len(group) > 1):
        yield Finding(
            "look-alike-labels",
            f"Levels of {name!r} are the same number, spelt differently: {listing(groups, 3)}. "
            "They count as different levels. If they are one, convert the column to numbers.",
        )


def _spellings(name: str, column: pd.Series, labels: pd.Categorical) -> Iterator[Finding]:
    """Levels that differ only by case, by spaces or by characters that cannot be told apart."""
    alike: dict[str, dict[str, int]] = defaultdict(dict)
    first = np.flatnonzero(~column.duplicated().to_numpy() & (labels.codes >= 0))
    for label, code in zip(column.iloc[first].tolist(), labels.codes[first], strict=True):
        if isinstance(label, str):
            alike[_plain(label).casefold()][composed(label)] = code
    groups = [group for group in alike.values() if len(group) > 1 and all(map(_is_word, group))]
    if groups:
        kept = any(len(set(group.values())) > 1 for group in groups)
        yield Finding(
            "look-alike-labels",
            f"Levels of {name!r} differ only by case or by a space: "
            f"{listing(_in_order(groups), 3)}. "
            + ("They count as different levels. " if kept else "They count as one level. ")
            + "Make them alike, with .str.strip().str.lower() for instance.",
        )


def _plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).translate(_INVISIBLE).split())


def _stray_punctuation(name: str, texts: list[str]) -> Iterator[Finding]:
    """'East.' beside 'East'. Labels with no letter are left alone, since '.5' is not '5'."""
    alike: dict[str, dict[str, str]] = defaultdict(dict)
    for text in sorted(texts):
        plain = _plain(text)
        if letters := sum(map(str.isalpha, plain)):
            # A single letter with a star or a prime, as in A* and A', is a label of its own.
            word = plain.strip(_MARKS if letters > 1 else _STOPS)
            if letters > 1 and re.fullmatch(r"\([^,]+\)|\[[^,]+\]", word):  # but no interval
                word = word[1:-1]
            alike[word.casefold() if _is_word(word) else word].setdefault(plain.casefold(), text)
    if groups := _in_order(group.values() for group in alike.values() if len(group) > 1):
        yield Finding(
            "look-alike-labels",
            f"Levels of {name!r} differ only by punctuation at their start or end: "
            f"{listing(groups, 3)}. They count as different levels. If they are one, make them "
            "alike, with .str.strip('.,;') for instance.",
        )


def _in_order(groups: Iterable[Iterable[str]]) -> list[str]:
    """Labels that are alike, for a message that does not depend on the order of the rows."""
    return sorted(" and ".join(map(repr, sorted(group))) for group in groups)


def _is_word(label: str) -> bool:
    """In a case that a person would type, unlike a generated identifier such as 'aB3x'."""
    return all(w in (w.lower(), w.upper(), w.title()) for w in re.findall(r"[^\W\d_]+", label))
