"""A frame's groups of equal rows, as a source of stand-in rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.data.columns import as_labels, as_numbers, without_stata_missing
from bunchreg.data.frames import from_narwhals
from bunchreg.data.lazy import is_pattern
from bunchreg.data.query import Query
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import StandIns, needs_rows
from bunchreg.errors import DataError

_ADD_COLUMN = "Add it to the data as a column, and pass that column's name"


def engine_frame(data: Any, names: Sequence[str], weights: Sequence[str]) -> nw.LazyFrame[Any]:
    """A `Source` in memory, or a lazy frame, as a lazy frame."""
    for name in filter(is_pattern, names):
        raise DataError(f"Engines read the name {name!r} as a pattern. Rename that column.")
    if not isinstance(data, Source):
        return nw.from_native(data)
    if not isinstance(data.frame, pd.DataFrame):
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


class _Totals:
    """The query's result, with two rows for each group."""

    def __init__(self, query: Query, frame: nw.LazyFrame[Any], centres: Sequence[float]) -> None:
        found, self.centres = query.totals(frame, centres), centres
        is_pandas = frame.implementation.is_pandas()
        columns = {
            word: found[word].to_native() if is_pandas else from_narwhals(found[word])
            for word in found.columns
        }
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
        """Missing, zero or negative just where the group's own weights are."""
        return np.where(np.isnan(self["largest_weight"]), np.nan, self.weights / self.counts)

    def outcome(self, place: int) -> tuple[Floats, StandIns]:
        """The stand-ins' outcomes, and what they stand for."""
        low, high = self[f"low{place}"], self[f"high{place}"]
        side = np.tile([-1.0, 1.0], len(low) // 2)
        extremes = np.where(side < 0, low, high)
        varies = (low < high) & (self.weights > 0) & (np.maximum(-low, high) < 1e100)

        def points(word: str, total: Floats) -> Floats:
            mean = self[f"sum{word}"] / total
            return mean + side * np.sqrt(np.maximum(self[f"squares{word}"] / total - mean**2, 0))

        own, lean = points(str(place), self.weights), np.zeros(len(low))
        if self.is_weighted:
            gaps = own[np.arange(len(own)) ^ 1] - own
            moves = points(f"_w2_{place}", self.squares) - own
            np.divide(moves, gaps, out=lean, where=varies & (gaps != 0))
        values = np.where(varies, self.centres[place] + own, extremes)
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

    def __init__(
        self, outline: Source, query: Query, frame: nw.LazyFrame[Any], centres: Sequence[float]
    ) -> None:
        totals = _Totals(query, frame, centres)
        columns: dict[str, Any] = {}
        if query.weights is not None:
            columns[query.weights] = totals.mean_weights()
        columns |= {name: totals.table[f"key{place}"] for place, name in enumerate(query.keys)}
        self._of_outcomes = {}
        for place, name in enumerate(query.outcomes):
            columns[name], self._of_outcomes[name] = totals.outcome(place)
        super().__init__(pd.DataFrame(columns))
        self._take_names(outline)
        self.stand_ins = totals.stand_ins()

    def stand_ins_for(self, outcome: str) -> StandIns | None:
        """What each row stands for, when this is the outcome."""
        return self._of_outcomes.get(outcome, self.stand_ins)

    def _is_usable(self, outcome: str) -> Mask:
        """The rows that have every value and some weight."""
        others = [name for name in self._of_outcomes if name != outcome]
        is_complete = self.frame.drop(columns=others).notna().all(axis=1).to_numpy()
        return is_complete & (self._of_outcomes[outcome].weights > 0)

    def outcome_ranges(self, outcome: str, by: Sequence[str]) -> list[list[float]]:
        """The least and the greatest outcome of the usable rows, in each subgroup."""
        extremes = pd.Series(self._of_outcomes[outcome].extremes).where(self._is_usable(outcome))
        labels = [as_labels(self.frame[name]).codes for name in by] or [np.zeros(len(extremes))]
        return extremes.groupby(labels).agg(["min", "max"]).dropna().to_numpy().tolist()

    def better_centre(self, outcome: str) -> float | None:
        """The usable rows' typical outcome, if the first rows' lay too far from it."""
        rows = self._is_usable(outcome)
        values, stand_ins = self.frame[outcome].to_numpy()[rows], self._of_outcomes[outcome][rows]
        return float(np.median(values)) if rows.any() and stand_ins.is_blurred(values) else None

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
