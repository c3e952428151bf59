"""Frames that an engine computes on demand: those of DuckDB, polars and Dask."""

from collections.abc import Collection, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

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


def is_pattern(name: str) -> bool:
    """Whether an engine would take a column's name for a choice of columns."""
    return name == "*" or (name.startswith("^") and name.endswith("$"))


def computed(frame: nw.LazyFrame[Any], streaming: bool = True) -> nw.DataFrame[Any]:
    """A query's result. With `streaming`, its input need not fit in memory."""
    try:
        is_asked = streaming and frame.implementation.is_polars()
        return frame.collect(engine="streaming") if is_asked else frame.collect()
    except (OSError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"The frame's engine could not compute it. {str(error).strip()}\nMend how the file is "
            "read or the column is made, or collect the frame yourself."
        ) from error


def _collected(frame: nw.LazyFrame[Any], names: Sequence[str]) -> nw.DataFrame[Any]:
    """These columns, in one query: the rows of two might come in different orders."""
    frame = frame if any(map(is_pattern, names)) else frame.select(*names)
    if not frame.implementation.is_dask():
        most = min(_UNCOUNTED, MAX_ENTRIES // len(names))
        first = computed(frame.head(most + 1), streaming=False)
        if len(first) <= most:
            return first
    count = computed(frame.select(nw.len())).item()
    if count * len(names) > MAX_ENTRIES:
        raise DataError(
            f"The data have {rows(count)} in the {len(names)} columns that the fit uses, and the "
            f"limit is {MAX_ENTRIES:,} entries. {TRY_GROUPED}"
        )
    return computed(frame, streaming=False)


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
            (ours, our_order), (theirs, their_order) = map(self._sorted, (self._held, whole))
            # The rows may come in another order now. Those equal in every held column are alike.
            if np.array_equal(ours, theirs):
                self._held = whole[their_order[np.argsort(our_order)]]
        if name not in self._held.columns:
            raise DataError(
                f"{name!r} cannot be read beside the other columns, since the frame has other rows "
                "each time. Collect it first."
            )
        return self._held.get_column(name)

    def _sorted(self, frame: nw.DataFrame[Any]) -> tuple[np.ndarray, np.ndarray]:
        """A sorted digest of each row's held columns, and the order that sorts the rows so."""
        columns = pd.DataFrame({c: from_narwhals(frame.get_column(c)) for c in self._held.columns})
        digests = pd.util.hash_pandas_object(columns, index=False).to_numpy()
        order = np.argsort(digests, kind="stable")
        return digests[order], order
