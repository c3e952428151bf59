"""What the fit settled about how its columns are read, and the same reading of new rows."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Ints
from bunchreg.core.keywords import Scope
from bunchreg.core.phrases import listing
from bunchreg.data.columns import as_numbers, composed, with_own_dtype
from bunchreg.data.labels import relabel
from bunchreg.design.encode import run_code
from bunchreg.errors import DataError

_MOST_PROBED_LEVELS, _MOST_PROBED_ROWS = 8, 64


@dataclass(frozen=True)
class Input:
    """A column as a term saw it at the fit."""

    name: str
    dtype: object
    is_text: bool
    spellings: Mapping[str, str]  # of the labels that were not in composed Unicode

    @classmethod
    def of(cls, name: str, column: pd.Series) -> "Input":
        """From the column as it was handed to the term."""
        is_text = pd.api.types.infer_dtype(column) == "string"
        texts = column.dropna().unique() if is_text else ()
        spellings = {composed(text): text for text in texts if composed(text) != text}
        return cls(name, column.dtype, is_text, spellings)

    def read(self, column: pd.Series) -> pd.Series:
        """A new column in the same form, or an error if it holds another kind of thing."""
        kind = getattr(self.dtype, "kind", "O")
        if isinstance(self.dtype, pd.CategoricalDtype):
            labels = relabel(self.name, column, self.dtype.categories)
            refuse_unseen(self.name, labels.categories[len(self.dtype.categories) :].tolist())
            values = pd.Categorical.from_codes(labels.codes, dtype=self.dtype)
            return pd.Series(values, column.index)
        if kind in "iufb" and column.dtype != self.dtype:
            return pd.Series(as_numbers(self.name, column, "column"), column.index)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        column = with_own_dtype(column)
        if kind == "M":
            return self._as_dates(column)
        if self.is_text and column.notna().any():
            self._require(pd.api.types.infer_dtype(column) == "string", "text", column)
            return column.map(lambda t: self.spellings.get(composed(t), composed(t)), "ignore")
        return column

    def _as_dates(self, column: pd.Series) -> pd.Series:
        zone = getattr(self.dtype, "tz", None)
        try:
            is_number = column.dtype.kind in "iufb" and column.notna().any()
            dates = column if is_number else pd.to_datetime(column, format="ISO8601")
            return dates.dt.tz_convert(zone) if zone or dates.dt.tz else dates
        except (AttributeError, TypeError, ValueError):
            self._require(False, "dates" if zone is None else f"dates in the zone {zone}", column)
            raise

    def _require(self, holds: bool, kind: str, column: pd.Series) -> None:
        if not holds:
            raise DataError(
                f"{self.name!r} held {kind} in the fit, but the new data have "
                f"{listing(map(repr, column.dropna().head(2).tolist()))}. Convert it first."
            )

    def narrowed(self, column: pd.Series) -> pd.Series:
        """Whole numbers and truth values in the fit's dtype again, if these rows allow it."""
        if getattr(self.dtype, "kind", "O") not in "iub" or column.isna().any():
            return column
        narrow = column.astype("int64" if self.dtype.kind in "iu" else bool)  # type: ignore[attr-defined]
        return narrow if (narrow == column).all() else column


def refuse_unseen(name: str, unseen: Sequence[object]) -> None:
    """A level that the fit's data never had would otherwise pass for the baseline."""
    if len(unseen):
        raise DataError(
            f"{name} has the level {listing(map(repr, unseen))} in the new data, which no row of "
            "the fit has. Recode those rows, or leave them out."
        )


def depends_on_rows(name: str) -> DataError:
    """The refusal of a term that cannot be evaluated one row at a time."""
    return DataError(
        f"{name} depends on the other rows of the data, so a new row has no value of its own. "
        "Make it a column before fitting, and give the new data that column too."
    )


def evaluated(
    code: str, columns: Mapping[str, pd.Series], objects: Scope
) -> pd.Series | pd.DataFrame:
    """An expression's value, with a row for each row of the columns. Anything else raises."""
    index = next(iter(columns.values())).index
    value = run_code(code, {**objects, **columns})
    if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(index):
        is_aligned = index.is_unique and index.isin(value.index).all()
        value = value.reindex(index) if is_aligned else value
    if pd.api.types.is_scalar(value):
        raise ValueError("it gives one value for all rows")
    return (pd.DataFrame(value) if np.ndim(value) == 2 else pd.Series(value)).set_axis(index)


def are_equal(first: pd.Series | pd.DataFrame, second: pd.Series | pd.DataFrame) -> bool:
    """Whether two results hold the same values, and lack the same ones."""
    seen = np.asarray(first.notna())
    if first.shape != second.shape or (seen != np.asarray(second.notna())).any():
        return False
    ours, theirs = np.asarray(first)[seen], np.asarray(second)[seen]
    if all(pd.api.types.infer_dtype(part) != "string" for part in (ours, theirs)):
        try:
            return np.allclose(ours.astype(float), theirs.astype(float), rtol=1e-12, atol=0)
        except (TypeError, ValueError):
            pass  # labels of another kind, such as intervals
    return bool((ours.astype(str) == theirs.astype(str)).all())


def works_row_by_row(
    code: str, columns: Mapping[str, pd.Series], objects: Scope, found: pd.Series | pd.DataFrame
) -> bool:
    """Whether the rows most likely to show otherwise give the same value each on its own.

    Those are the extremes of every column, a gap in each, and a row for each of a few results.
    """
    first = found if found.ndim == 1 else found.iloc[:, 0]
    rows = {len(found) - 1, *np.flatnonzero(~first.duplicated())[:_MOST_PROBED_LEVELS].tolist()}
    for column in (first, *columns.values()):
        missing = np.asarray(column.isna())
        rows.update(np.flatnonzero(missing)[-1:].tolist())
        if column.dtype.kind in "iufbmM" and not missing.all():
            rows.update([int(column.argmin()), int(column.argmax())])
    if "groupby" in code:
        return False
    try:
        for row in sorted(rows)[:: 1 + len(rows) // _MOST_PROBED_ROWS]:
            alone = evaluated(code, {word: c.iloc[[row]] for word, c in columns.items()}, objects)
            if not are_equal(alone, found.iloc[[row]]):
                return False
        return True
    except Exception:
        return False


@dataclass(frozen=True)
class Computed:
    """An expression that the fit computed beforehand, on the user's own rows and dtypes."""

    name: str
    code: str
    inputs: Mapping[str, Input]  # by the word for each in `code`
    needed: tuple[str, ...]  # the columns without which a row has no value
    is_row_by_row: bool

    def on(self, column: Callable[[str], pd.Series], objects: Scope) -> pd.Series:
        """The expression on new rows, whose columns `column` gives by name."""
        if not self.is_row_by_row:
            raise depends_on_rows(self.name)
        columns = {word: own.read(column(own.name)) for word, own in self.inputs.items()}
        missing = {self.inputs[word].name: np.asarray(c.isna()) for word, c in columns.items()}
        has_gap = np.any(list(missing.values()), axis=0)
        is_lost = np.any([has_gap & False, *(missing[name] for name in self.needed)], axis=0)
        # Rows with a gap go apart, so that they change no other row's dtype.
        groups = np.flatnonzero(~has_gap), np.flatnonzero(has_gap & ~is_lost)
        parts = [self._in_rows(columns, rows, objects) for rows in groups if len(rows)]
        found = pd.concat(parts or [pd.Series(dtype=float)]).reindex(range(len(has_gap)))
        return found.set_axis(next(iter(columns.values())).index)

    def _in_rows(self, columns: Mapping[str, pd.Series], rows: Ints, objects: Scope) -> pd.Series:
        own = {word: self.inputs[word].narrowed(c.iloc[rows]) for word, c in columns.items()}
        try:
            found = evaluated(self.code, own, objects)
        except Exception as error:
            raise DataError(f"{self.name} cannot be evaluated on the new data: {error}.") from error
        if not works_row_by_row(self.code, own, objects, found):
            raise depends_on_rows(self.name)
        return found.astype(object).set_axis(rows)


def fingerprint(column: pd.Series) -> bytes:
    """Tells whether a column is the same as another, with its order and index."""
    return hashlib.sha256(pd.util.hash_pandas_object(column).to_numpy().tobytes()).digest()


@dataclass(frozen=True)
class Reading:
    """The levels here are those of all the user's rows, including any that the fit set aside."""

    computed: tuple[Computed, ...] = ()  # in an order that can be run
    refused: tuple[str, ...] = ()  # terms of several columns that depend on the other rows
    levels: Mapping[str, pd.Index] = field(default_factory=dict)  # by variable or by term
    parts: Mapping[str, pd.Index] = field(default_factory=dict)  # of the columns inside fe()
    # Of the fit's columns, if some term has values only on those very rows.
    fingerprints: Mapping[str, bytes] = field(default_factory=dict)
    # For simulations: the columns that only fe() or a computed term holds, and the data's lists.
    originals: Mapping[str, Any] = field(default_factory=dict)
    term_lists: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def made_names(self) -> list[str]:
        """The variables that are no column of the data."""
        return [term.name for term in self.computed]

    @property
    def inputs(self) -> list[str]:
        """The columns that those are made from."""
        names = [own.name for term in self.computed for own in term.inputs.values()]
        return [name for name in dict.fromkeys(names) if name not in self.made_names]
