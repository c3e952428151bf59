"""A frame's groups of equal rows, as a source of stand-in rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.data.columns import as_labels, as_numbers, without_stata_missing
from bunchreg.data.convert import as_pandas
from bunchreg.data.engines import shielded
from bunchreg.data.keys import Decoders
from bunchreg.data.lazy import compared_passes, is_pattern
from bunchreg.data.query import Centres, Query
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import StandIns, needs_rows
from bunchreg.errors import DataError

_ADD_COLUMN = "Add it to the data as a column, and pass that column's name"


def engine_frame(data: Any, names: Sequence[str], weights: Sequence[str]) -> nw.LazyFrame[Any]:
    """A `Source` in memory, or a lazy frame, as a lazy frame."""
    for name in filter(is_pattern, names):
        raise DataError(f"Engines read the name {name!r} as a pattern. Rename that column.")
    if not isinstance(data, Source):
        return shielded(nw.from_native(data))
    # Arrow cannot group every type that it holds, so it is read as pandas is.
    if not isinstance(data.frame, pd.DataFrame) and data.frame.implementation.is_polars():
        return data.frame.lazy()
    columns = {name: _groupable(data.column(name)) for name in names}
    columns |= {name: as_numbers(name, data.column(name), "weights column") for name in weights}
    return nw.from_native(pd.DataFrame(columns, copy=False)).lazy()


def _groupable(column: pd.Series) -> Any:
    """Without what pandas can hold but not group by, such as half precision or sparse storage."""
    if isinstance(column.dtype, np.dtype | pd.SparseDtype) and column.dtype.kind in "iuf":
        return np.asarray(column, dtype=f"{column.dtype.kind}8")
    return without_stata_missing(column).array


def is_number(frame: nw.LazyFrame[Any], name: str) -> bool:
    """Whether the engine can add up a column."""
    dtype = frame.select(name).collect_schema()[name]
    return dtype.is_numeric() or dtype == nw.Boolean


@dataclass(frozen=True)
class Rows:
    """A frame that is ready for its query, and how many rows a first pass found in it."""

    frame: nw.LazyFrame[Any]
    decoders: Decoders
    count: int


class _Totals:
    """The query's result, with two rows for each group."""

    def __init__(self, query: Query, rows: Rows, centres: Centres) -> None:
        found, self.centres = query.totals(rows.frame, centres), centres
        columns = {word: as_pandas(found[word]) for word in found.columns}
        self.findings = compared_passes(rows.count, int(columns["count"].sum()))
        for word, name in zip(query.key_words, query.keys, strict=True):
            decode = rows.decoders.get(word)
            columns[word] = (columns[word] if decode is None else decode(columns[word])).rename(
                name
            )
        self.table = (
            pd.DataFrame(columns).iloc[np.repeat(_order(columns), 2)].reset_index(drop=True)
        )
        self.is_weighted = query.weights is not None
        self.counts = self["count"]
        self.weights = self["weight"] if self.is_weighted else self.counts
        self.squares = self["weight_squared"] if self.is_weighted else self.counts

    def __getitem__(self, word: str) -> Floats:
        return self.table[word].to_numpy(dtype=float, na_value=np.nan)

    def stand_ins(self) -> StandIns:
        """Those of an outcome that is the same within each group."""
        zeros, copies = np.zeros(len(self.counts)), self.weights**2 / self.squares
        largest, fractional = (
            (self["largest_weight"], self["fractional_weight"])
            if self.is_weighted
            else (zeros + 1, zeros)
        )
        halves = self.counts / 2, self.weights / 2, copies / 2
        return StandIns(*halves, largest, fractional, zeros, zeros + np.nan, zeros)

    def mean_weights(self) -> Floats:
        """Missing, infinite, zero or negative just where the group's own weights are."""
        largest = self["largest_weight"]  # a sum of infinite weights may come out undefined
        return np.where(largest < 1e100, self.weights / self.counts, largest)

    def outcome(self, place: int) -> tuple[Floats, StandIns]:
        """The stand-ins' outcomes, and what they stand for."""
        low, high = self[f"low{place}"], self[f"high{place}"]
        side = np.tile([-1.0, 1.0], len(low) // 2)
        extremes = np.where(side < 0, low, high)
        varies = (low < high) & (self.weights > 0) & (np.max([-low, high, self.weights], 0) < 1e100)

        def points(word: str, total: Floats) -> Floats:
            mean = self[f"sum{word}"] / total
            return mean + side * np.sqrt(np.maximum(self[f"squares{word}"] / total - mean**2, 0))

        own, lean = points(str(place), self.weights), np.zeros(len(low))
        if self.is_weighted:
            gaps = own[np.arange(len(own)) ^ 1] - own
            moves = points(f"_w2_{place}", self.squares) - own
            np.divide(moves, gaps, out=lean, where=varies & (gaps != 0))
        centre = self.centres[place]
        values = np.where(varies, own + (low if centre is None else centre), extremes)
        offsets = np.where(varies, own, 0)
        return values, replace(self.stand_ins(), lean=lean, extremes=extremes, offsets=offsets)


def _order(columns: dict[str, pd.Series]) -> Ints:
    """The same order whatever the engine's, shuffled so that no column seems to be sorted."""
    keys = [
        column.to_numpy(dtype=float, na_value=np.nan)
        if column.dtype.kind in "iufb"
        else as_labels(column).codes
        for word, column in columns.items()
        if word.startswith(("key", "lacks", "above", "zero", "bad"))
    ]
    order = np.lexsort(keys)
    return order[np.random.default_rng(0).permutation(len(order))]


class GroupedSource(Source):
    """Stand-in rows. It has the names of all the user's columns, but holds only those in use."""

    def __init__(self, outline: Source, query: Query, rows: Rows, centres: Centres) -> None:
        totals = _Totals(query, rows, centres)
        columns: dict[str, Any] = {}
        if query.weights is not None:
            columns[query.weights] = totals.mean_weights()
        columns |= {name: totals.table[f"key{place}"] for place, name in enumerate(query.keys)}
        self._of_outcomes = {}
        for place, name in enumerate(query.outcomes):
            columns[name], self._of_outcomes[name] = totals.outcome(place)
        super().__init__(pd.DataFrame(columns))
        self._take_names(outline)
        self.stand_ins, self.findings = totals.stand_ins(), dict.fromkeys(totals.findings)

    def stand_ins_for(self, outcome: str) -> StandIns | None:
        """What each row stands for, when this is the outcome."""
        return self._of_outcomes.get(outcome, self.stand_ins)

    def _is_usable(self, outcome: str) -> Mask:
        """The rows that have every value and some weight."""
        others = [name for name in self._of_outcomes if name != outcome]
        is_complete = self.frame.drop(columns=others).notna().all(axis=1).to_numpy()
        return is_complete & (self._of_outcomes[outcome].weights > 0)

    def _subgroups(self, outcome: str, by: Sequence[str]) -> list[Ints]:
        """The usable rows of each."""
        rows = np.flatnonzero(self._is_usable(outcome))
        labels = [as_labels(self.frame[name]).codes[rows] for name in by] or [np.zeros(len(rows))]
        return [rows[own] for own in pd.Series(rows).groupby(labels).indices.values()]

    def outcome_ranges(self, outcome: str, by: Sequence[str]) -> list[list[float]]:
        """The least and the greatest outcome of the usable rows, in each subgroup."""
        extremes = self._of_outcomes[outcome].extremes
        return [[extremes[own].min(), extremes[own].max()] for own in self._subgroups(outcome, by)]

    def is_blurred(self, outcome: str, by: Sequence[str]) -> bool:
        """Whether the outcome lies so far from its centre that some subgroup has lost digits."""
        values, stand_ins = self.frame[outcome].to_numpy(), self._of_outcomes[outcome]
        return any(stand_ins[own].is_blurred(values[own]) for own in self._subgroups(outcome, by))

    def median(self, outcome: str) -> float:
        return float(np.median(self.frame[outcome].to_numpy()[self._is_usable(outcome)]))

    def column(self, name: str) -> pd.Series:
        if name not in self._added and name not in self.frame:
            raise DataError(f"{name!r} is not among the columns that grouped=True read.")
        return super().column(name)

    def misread(self, name: str) -> str:
        return ""

    def adopt(self, name: str, value: Any) -> bool:
        if getattr(value, "shape", None) == (self.count(),):
            raise needs_rows(f"{name}, which has an entry for each row,", _ADD_COLUMN)
        return False

    def vector(self, option: str, value: Any) -> pd.Series:
        remedy = "Pass one number for all rows" if option == "expectation" else _ADD_COLUMN
        raise needs_rows(f"{option}, given with an entry for each row,", remedy)

    def computed(self, option: str, function: Callable[[pd.DataFrame], Any]) -> Any:
        raise needs_rows(f"{option}, given as a function of the data,")
