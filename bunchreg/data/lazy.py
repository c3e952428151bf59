"""Frames that an engine computes on demand: those of DuckDB, polars and Dask."""

from collections.abc import Collection, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from bunchreg.core.phrases import rows
from bunchreg.data.frames import MAX_ENTRIES, TRY_GROUPED, from_narwhals
from bunchreg.errors import DataError

_UNCOUNTED = 2_000_000  # up to this many rows are read in one pass, without counting them first


def leading(frame: nw.LazyFrame[Any], count: int) -> nw.LazyFrame[Any]:
    """The first rows, without computing many more."""
    if frame.implementation.is_dask():  # whose head() would take as many from every partition
        native = frame.to_native()
        ends = np.cumsum(native.map_partitions(len).compute())
        frame = nw.from_native(native.partitions[: int(np.searchsorted(ends, count)) + 1])
    return frame.head(count)


def streamed(frame: nw.LazyFrame[Any]) -> nw.DataFrame[Any]:
    """The result of a query whose input need not fit in memory."""
    return (
        frame.collect(engine="streaming") if frame.implementation.is_polars() else frame.collect()
    )


def _collected(frame: nw.LazyFrame[Any], names: Sequence[str]) -> nw.DataFrame[Any]:
    """These columns, in one query: the rows of two might come in different orders."""
    frame = frame.select(*names)
    if not frame.implementation.is_dask():
        first = frame.head(min(_UNCOUNTED, MAX_ENTRIES // len(names)) + 1).collect()
        if len(first) <= min(_UNCOUNTED, MAX_ENTRIES // len(names)):
            return first
    count = streamed(frame.select(nw.len())).item()
    if count * len(names) > MAX_ENTRIES:
        raise DataError(
            f"The data have {rows(count)} in the {len(names)} columns that the fit uses, and the "
            f"limit is {MAX_ENTRIES:,} entries. {TRY_GROUPED}"
        )
    return frame.collect()


class LazyColumns:
    """A lazy frame of which the columns in use are in memory."""

    def __init__(self, frame: nw.LazyFrame[Any], used: Collection[str] | None) -> None:
        self._frame, self.columns = frame, frame.collect_schema().names()
        names = [name for name in self.columns if used is None or name in used]
        self._held, self._has_tried = _collected(frame, names or self.columns[:1]), False

    def __len__(self) -> int:
        return len(self._held)

    def __getitem__(self, name: str) -> nw.Series[Any]:
        """A column. The others are read only if a control looks like a product with one of them."""
        if name not in self._held.columns and not self._has_tried:
            self._has_tried, whole = True, _collected(self._frame, self.columns)
            before = self._held
            if all(
                from_narwhals(before[c]).equals(from_narwhals(whole[c])) for c in before.columns
            ):
                self._held = whole
        if name not in self._held.columns:
            raise DataError(
                f"{name!r} cannot be read beside the other columns, since the frame's rows come in "
                "another order each time. Sort the frame, or collect it first."
            )
        return self._held[name]
