"""Frames that an engine computes on demand: those of DuckDB, polars and Dask."""

from collections.abc import Collection
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from bunchreg.core.findings import Finding
from bunchreg.core.phrases import rows
from bunchreg.data.convert import as_pandas
from bunchreg.data.engines import computed, engine_errors, engine_of, keeps_order, shielded
from bunchreg.data.frames import MAX_ENTRIES, TRY_GROUPED
from bunchreg.errors import DataError

_UNCOUNTED = 2_000_000  # up to this many rows are read in one pass, without counting them first


def leading(frame: nw.LazyFrame[Any], count: int) -> nw.LazyFrame[Any]:
    """The first rows, without computing many more."""
    if engine_of(frame) == "dask":  # whose head() would take as many from every partition
        native = frame.to_native()
        ends = np.cumsum(native.map_partitions(len).compute())
        frame = nw.from_native(native.partitions[: int(np.searchsorted(ends, count)) + 1])
    return frame.head(count)


def is_pattern(name: str) -> bool:
    """Whether an engine would take a column's name for a choice of columns."""
    return name == "*" or (name.startswith("^") and name.endswith("$"))


def column_names(frame: nw.LazyFrame[Any]) -> list[Any]:
    """Finding them may open a file, or check the user's query."""
    with engine_errors():
        return frame.collect_schema().names()


def row_count(frame: nw.LazyFrame[Any]) -> int:
    if engine_of(frame) == "dask":  # whose own count fails after categorize()
        return int(frame.to_native().map_partitions(len).compute().sum())
    return int(computed(frame.select(nw.len())).item())


def compared_passes(earlier: int, last: int) -> list[Finding]:
    """What to say when two passes over a frame counted these rows, and the fit uses the last."""
    remedy = (
        "If it reads a stream, which can be read only once, store that in a file or a table first. "
        "If it draws a sample, give that a seed."
    )
    if earlier and not last:
        raise DataError(
            f"The frame gave {rows(earlier)}, and none when it was read again. {remedy}"
        )
    text = f"The frame gave {rows(earlier)} at first, and {last:,} when it was read for the fit."
    return [] if earlier == last else [Finding("unstable-rows", f"{text} {remedy}")]


@engine_errors()
def _collected(
    frame: nw.LazyFrame[Any], names: list[str]
) -> tuple[nw.DataFrame[Any], list[Finding]]:
    """These columns, in one query: the rows of two might come in different orders."""
    frame, seen = frame if any(map(is_pattern, names)) else frame.select(*names), 0
    if engine_of(frame) != "dask":
        most = min(_UNCOUNTED, MAX_ENTRIES // len(names))
        first = computed(frame.head(most + 1), streaming=False)
        if (seen := len(first)) <= most:
            return first, []
    count = max(row_count(frame), seen)
    if count * len(names) > MAX_ENTRIES:
        raise DataError(
            f"The data have {rows(count)} in the {len(names)} columns that the fit uses, and the "
            f"limit is {MAX_ENTRIES:,} entries. {TRY_GROUPED}"
        )
    whole = computed(frame, streaming=False)
    return whole, compared_passes(count, len(whole))


class LazyColumns:
    """A lazy frame of which the columns in use are in memory."""

    def __init__(self, frame: nw.LazyFrame[Any], used: Collection[str] | None) -> None:
        self._frame, self.columns = shielded(frame), column_names(frame)
        names = [name for name in self.columns if used is None or name in used]
        self._held, self.findings = _collected(frame, names or self.columns[:1])
        self.has_order, self._has_tried = keeps_order(frame), False

    def __len__(self) -> int:
        return len(self._held)

    def __getitem__(self, name: str) -> nw.Series[Any]:
        """A column. The others are read only if a control looks like a product with one of them."""
        if name not in self._held.columns and not self._has_tried:
            self._has_tried, whole = True, _collected(self._frame, self.columns)[0]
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
        columns = pd.DataFrame({c: as_pandas(frame.get_column(c)) for c in self._held.columns})
        digests = pd.util.hash_pandas_object(columns, index=False).to_numpy()
        order = np.argsort(digests, kind="stable")
        return digests[order], order
