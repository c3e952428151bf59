"""A column of any engine as the pandas column that holds the same values, type by type."""

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import narwhals

_EXACT = 2**53  # floats blur whole numbers beyond this, and so would merge long identifiers
_DAY = 86_400_000_000  # microseconds


def as_pandas(column: "pd.Series | narwhals.Series[Any]") -> pd.Series:
    """A pandas column keeps its index, and any other gets a plain one."""
    if isinstance(column, pd.Series):
        # Dates would become objects, which a formula reads as labels without an order.
        if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.type is datetime.date:
            return column
        return (
            _from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
        )
    if column.implementation.is_polars():
        found = _from_polars(column.to_native())
    elif column.implementation.is_pyarrow():
        found = _from_arrow(column.to_native())
    else:
        found = as_pandas(column.to_pandas()).reset_index(drop=True)
    return found.rename(column.name)


def from_engine(vector: Any) -> Any:
    """A vector of polars or Arrow as a pandas column. Anything else stays as it is."""
    library = type(vector).__module__.partition(".")[0]
    if library == "polars" and hasattr(vector, "dtype"):
        return _from_polars(vector)
    if library == "pyarrow" and hasattr(vector, "null_count"):
        import pyarrow as pa

        return _from_arrow(pa.chunked_array(getattr(vector, "chunks", [vector]), vector.type))
    return vector


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return _from_arrow(pc.run_end_decode(column))
    if pa.types.is_dictionary(kind):
        return _from_dictionaries(column)
    if pa.types.is_interval(kind):
        return _from_intervals(column.combine_chunks())
    if pa.types.is_integer(kind) and column.null_count:
        return _with_gaps(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if pa.types.is_decimal(kind) and kind.bit_width < 128:  # which older pyarrows cannot convert
        column = column.cast(pa.decimal128(kind.precision, kind.scale))
    return column.to_pandas()


def _with_gaps(whole: np.ndarray, is_missing: np.ndarray) -> pd.Series:
    if int(whole.min()) >= -_EXACT and int(whole.max()) <= _EXACT:
        return pd.Series(np.where(is_missing, np.nan, whole.astype(float)))
    return pd.Series(pd.arrays.IntegerArray(whole, is_missing))


def _from_dictionaries(column: Any) -> pd.Series:
    """Each chunk has a dictionary of its own, and in a folder of files they differ."""
    import pyarrow as pa

    chunks = column.chunks or [pa.array([], column.type)]
    known, own = list[Any](), list[int]()
    for chunk in chunks:
        if not known or not chunk.dictionary.equals(known[-1]):
            known.append(chunk.dictionary)
        own.append(len(known) - 1)
    # An order is known if the longest dictionary holds the others in their own order.
    longest = max(known, key=len)
    leading = longest if column.type.ordered else longest[:0]
    codes, levels = pd.factorize(_from_arrow(pa.chunked_array([leading, *known])))
    places = np.split(codes, np.cumsum([len(part) for part in (leading, *known)]))[1:-1]
    is_ordered = column.type.ordered and len(levels) <= len(longest)
    is_ordered &= all((np.diff(part[part >= 0]) > 0).all() for part in places)
    rows = [
        np.append(places[number], -1)[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        for number, chunk in zip(own, chunks, strict=True)
    ]
    return pd.Series(pd.Categorical.from_codes(np.concatenate(rows), levels, is_ordered))


def _from_intervals(array: Any) -> pd.Series:
    """Lengths of time. A month is 30 days, as in DuckDB's own comparisons."""
    layout = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
    parts = np.frombuffer(array.buffers()[1], layout, len(array), array.offset * layout.itemsize)
    days = 30 * parts["months"].astype(np.int64) + parts["days"]
    lengths = pd.Series((days * _DAY + parts["nanoseconds"] // 1000).astype("timedelta64[us]"))
    return lengths.mask(array.is_null().to_numpy(zero_copy_only=False))


def _from_polars(column: Any) -> pd.Series:
    """Without pyarrow, which users of polars need not have."""
    import polars as pl

    kind = column.dtype
    if kind in (pl.String, pl.Categorical):
        text = column.cast(pl.String)
        labels = _from_polars(text.cast(pl.Enum(text.drop_nulls().unique().sort())))
        return labels.astype(object) if kind == pl.String else labels.cat.as_unordered()
    if kind == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, kind.categories.to_list(), ordered=True))
    if kind == pl.Datetime and kind.time_zone is not None:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    if kind.is_integer() and "128" not in str(kind):
        whole = column.fill_null(0).to_numpy()
        return (
            _with_gaps(whole, column.is_null().to_numpy())
            if column.has_nulls()
            else pd.Series(whole)
        )
    if kind.is_float() or kind in (pl.Boolean, pl.Datetime, pl.Duration):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)  # which is how pandas holds these too
