"""The frames of pandas, polars and Arrow, in one form that can be read by column."""

import contextlib
import importlib.util
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from bunchreg.core.findings import Finding
from bunchreg.errors import DataError

MAX_ENTRIES = 1_000_000_000  # in memory at once
PIECE = 25_000_000  # entries, where the work can be done in pieces; it holds a few copies of them
TRY_GROUPED = "If many rows have equal regressors, grouped=True reads only one line for each kind."
# The name of the index of rows that an engine gave in no promised order. Whatever is returned for
# each row has that index, and so tells that it cannot be matched to the frame by position.
AS_READ = "row as read"


def by_position(what: str, remedy: str) -> Finding:
    """The warning that something is matched by position to rows that have no order."""
    return Finding(
        "row-order",
        f"{what} by position to the rows of a lazy frame. Its engine does not promise their order, "
        "which can change each time after a join, a grouping or a sort with ties. So values may "
        f"belong to other rows. {remedy} the frame first, with .collect() in polars, .df() in "
        "DuckDB or .compute() in Dask.",
    )


def is_lazy(data: Any) -> bool:
    """Whether an engine computes the rows on demand."""
    if isinstance(data, pd.DataFrame | Mapping):
        return False
    import narwhals

    with contextlib.suppress(narwhals.exceptions.DuplicateError):  # it is refused when it is read
        return isinstance(narwhals.from_native(data, pass_through=True), narwhals.LazyFrame)
    return False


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
    except narwhals.exceptions.DuplicateError as error:
        raise DataError(f"Several columns have one name. Rename all but one. {error}") from None
    except TypeError:
        if hasattr(data, "__arrow_c_stream__"):
            return _from_stream(data)
        if type(data).__module__.startswith("dask") and hasattr(data, "columns"):
            raise DataError("A Dask frame needs a plug-in: pip install narwhals-dask.") from None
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
