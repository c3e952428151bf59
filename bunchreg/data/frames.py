"""The frames of pandas, polars and Arrow, in one form that can be read by column."""

import importlib.util
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from bunchreg.errors import DataError

if TYPE_CHECKING:
    import narwhals

MAX_ENTRIES = 1_000_000_000  # in memory at once
TRY_GROUPED = "If many rows have equal regressors, grouped=True reads only one line for each kind."


def is_lazy(data: Any) -> bool:
    """Whether an engine computes the rows on demand."""
    if isinstance(data, pd.DataFrame | Mapping):
        return False
    import narwhals

    return isinstance(narwhals.from_native(data, pass_through=True), narwhals.LazyFrame)


def readable_frame(data: Any) -> Any:
    """A frame of pandas, or one of narwhals, which may be lazy."""
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            raise DataError("The columns have several levels. Give each column a single name.")
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except (ValueError, TypeError) as error:
            raise DataError(f"The data must be vectors of one length: {error}.") from None
    import narwhals

    try:
        return narwhals.from_native(data)
    except TypeError:
        if hasattr(data, "__arrow_c_stream__"):
            return _from_stream(data)
        hint = " Read the file first, with pandas.read_csv." if isinstance(data, str) else ""
        raise DataError(
            "The data must be a pandas or polars frame, an Arrow table or stream, or a dict of "
            f"arrays, not {type(data).__name__}.{hint}"
        ) from None


def _from_stream(stream: Any) -> Any:
    """Any Arrow stream, such as DuckDB's `.arrow()`, read to its end."""
    import narwhals

    readers: tuple[Literal["pyarrow", "polars"], ...] = ("pyarrow", "polars")
    reader = next((name for name in readers if importlib.util.find_spec(name)), None)
    if reader is None:
        raise DataError("Reading an Arrow stream needs pyarrow or polars. Install one of them.")
    once = "A stream can be read only once; to fit twice, keep pyarrow.table(stream) and pass that."
    try:
        frame = narwhals.from_arrow(stream, backend=reader)
    except Exception as error:
        raise DataError(f"The Arrow stream cannot be read as a table: {error}. {once}") from error
    if not len(frame):
        raise DataError(f"The Arrow stream has no rows left. {once}")
    return frame


def from_narwhals(column: "narwhals.Series[Any]") -> pd.Series:
    """Convert without pyarrow, which users of polars need not have."""
    import narwhals

    # With a null or with 128 bits, identifiers would pass through floats, which blur long ones.
    is_blurred = column.dtype in (narwhals.Int128, narwhals.UInt128) or (
        column.dtype.is_integer()
        and column.null_count()
        and max(column.max() or 0, -(column.min() or 0)) > 2**53
    )
    if column.dtype.is_numeric() and column.dtype != narwhals.Decimal and not is_blurred:
        return pd.Series(column.to_numpy())
    values = pd.Series(column.to_list(), dtype=object)
    if isinstance(column.dtype, narwhals.Enum):
        return values.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return values.astype("category") if column.dtype == narwhals.Categorical else values
