"""The user's data, whatever library holds it, as pandas columns read on demand."""

import copy
import hashlib
import importlib.util
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd

from bunchreg.arrays import Ints, Mask
from bunchreg.errors import DataError, OptionError, listing, nearest, rows
from bunchreg.keywords import Columns, Data

T = TypeVar("T")

if TYPE_CHECKING:
    import narwhals


class Source:
    """Read-only access to the columns of a frame, and to vectors that line up with it."""

    def __init__(self, data: Data) -> None:
        self._frame = _readable_frame(data)
        labels = list(self._frame.columns)
        self.own = [str(label) for label in labels]
        self._labels = dict(zip(self.own, labels, strict=True))
        self._added: dict[str, pd.Series | None] = {}
        is_pandas = isinstance(self._frame, pd.DataFrame)
        self.index = self._frame.index if is_pandas else pd.RangeIndex(len(self._frame))
        self._has_index = isinstance(data, pd.DataFrame) or (
            isinstance(data, Mapping) and any(isinstance(v, pd.Series) for v in data.values())
        )
        self._read: dict[str, pd.Series] = {}
        self.chosen: Mask | None = None
        self.subgroup = ""
        self.spoken_for: set[str] = set()  # the other outcomes, and the columns to split by
        self.shared: dict[bytes, Any] = {}  # first steps, by their rows, for several outcomes
        attrs = self._frame.attrs if is_pandas else {}
        # The bundled data sets carry a usual list of controls, and say when they are simulated.
        self.term_lists = {"controls": attrs["controls"]} if "controls" in attrs else {}
        self.simulated = bool(attrs.get("simulated", False))
        if len(self.index) == 0 or not labels:
            raise DataError("The data are empty: no rows. Check the filter that produced them.")

    def fresh(self, chosen: Mask | None = None, subgroup: str = "") -> "Source":
        """The same columns for another fit, which may use only the `chosen` rows."""
        other = copy.copy(self)
        other._added, other.chosen, other.subgroup = dict(self._added), chosen, subgroup
        return other

    @property
    def names(self) -> list[str]:
        return [*self.own, *self._added]

    def __contains__(self, name: str) -> bool:
        return name in self._labels or name in self._added

    def column(self, name: str) -> pd.Series:
        if name in self._added:
            return self._added[name]
        if self.own.count(name) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
        if name not in self._read:
            column = self._frame[self._labels[name]]
            self._read[name] = column if isinstance(column, pd.Series) else _from_narwhals(column)
        return self._read[name]

    def holds(self, name: str) -> bool:
        """Whether a column has its values already, unlike one that is only reserved."""
        return name in self._labels or self._added.get(name) is not None

    def add(self, name: str, column: pd.Series) -> None:
        """Treat a Series, whose rows are the data's in order, as a column."""
        self._added[name] = column

    def misread(self, name: str) -> str:
        """A sentence on how the file was misread, if that is why it has no such column."""
        for label in self.own:
            for mark in ";\t,| ":
                parts = [part.strip("\"' \ufeff") for part in label.split(mark)]
                if name in parts and len(parts) > 1 and (len(self.own) == 1 or mark in ";\t|"):
                    return (
                        f" It is inside the column {label[:40]!r}: read the file with sep={mark!r}."
                    )
        for label in dict.fromkeys(self.own[:200]) if len(set(self.own)) == len(self.own) else ():
            top = [str(value).strip() for value in self.column(label).head(12)]
            if name in top:
                return (
                    f" It stands in row {top.index(name) + 1} of the data, so the file has lines "
                    "above its header: read it with skiprows= or header=."
                )
        if all(label.isdigit() for label in self.own):
            return " The columns are numbered: read the file with its header."
        is_title = len(self.own) == 1 or sum(c.startswith("Unnamed: ") for c in self.own) > 1
        return (
            " Was the file read with the wrong sep=, or with a title above its header?" * is_title
        )

    @property
    def offered(self) -> Ints:
        """The positions of the rows that this fit may use."""
        return np.arange(len(self.index)) if self.chosen is None else np.flatnonzero(self.chosen)

    def computed(self, option: str, function: Callable[[pd.DataFrame], Any]) -> Any:
        """A user's function of a copy of the offered rows: one value, or one for each row."""
        frame = self._frame
        if not isinstance(frame, pd.DataFrame):
            frame = pd.DataFrame({name: self.column(name) for name in self.own})
        part = frame.take(self.offered)
        values = function(part.copy())
        if np.ndim(values) == 0:
            return values
        values = Source(part).vector(option, values).set_axis(self.offered)
        return values.reindex(range(len(self.index))).set_axis(self.index)

    def adopt(self, name: str, value: Any) -> bool:
        """Treat one of the caller's vectors as a column, if it has one entry for each row."""
        if getattr(value, "shape", None) != (len(self.index),):
            return False
        self._added[name] = self.vector(name, value)
        return True

    def reserve(self, name: str) -> None:
        """Let formulas mention a column that the estimator supplies later."""
        self._added[name] = None

    def register_all(self, option: str, value: Columns) -> tuple[str, ...]:
        """The columns for an option that may also be a list of names."""
        is_list = isinstance(value, list | tuple) and 0 < len(value) != len(self.index)
        names = (
            [item for item in value if isinstance(item, str)]
            if isinstance(value, list | tuple) and is_list
            else []
        )
        if names and len(names) == np.size(value):
            return tuple(dict.fromkeys(self.register(option, name) for name in names))
        return (self.register(option, value),)

    def once(self, what: str, rows: Ints, make: Callable[[], T]) -> T:
        """`make()`, or what it gave for an earlier outcome on the same rows."""
        if not self.spoken_for:
            return make()
        key = hashlib.blake2b(what.encode() + rows.tobytes()).digest()
        if key not in self.shared:
            self.shared[key] = make()
        return self.shared[key]

    def register(self, option: str, value: Columns) -> str:
        """The column for an option that is given as a name or as a vector."""
        if isinstance(value, str):
            if value not in self:
                hint = (
                    self.misread(value)
                    or nearest(value, self.own)
                    or f" The columns are {listing(self.own, 12)}."
                )
                hint = " Write a number without quotes." if value.isdigit() else hint
                raise OptionError(f"{option}={value!r} is not a column of the data.{hint}")
            return value
        name = option
        while name in self:
            name += "="
        self._added[name] = self.vector(option, value)
        return name

    def vector(self, option: str, value: Any) -> pd.Series:
        """`value` as one entry for each row. A Series is matched by its index."""
        if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
            value = value.iloc[:, 0]
        if isinstance(value, pd.Series) and not value.index.equals(self.index):
            if not self._has_index:
                raise OptionError(
                    f"{option} is a Series with an index of its own, and the data have none to "
                    "match it by. Add it to the data, or pass .to_numpy() to match by position."
                )
            if value.index.is_unique and self.index.isin(value.index).all():
                return value.reindex(self.index)
            if len(value) == len(self.index):
                raise OptionError(
                    f"{option} is a Series whose index does not match the data's. "
                    "Pass a column name, or .to_numpy() to match by position."
                )
        if not isinstance(value, pd.Series | pd.Index | pd.Categorical | np.ma.MaskedArray):
            value = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
        if value.shape != (len(self.index),):
            raise OptionError(
                f"{option} has shape {value.shape}, but the data have {rows(len(self.index))}. "
                "Pass one column's name, or a vector with one entry for each row."
            )
        return pd.Series(value)


def as_source(data: "Data | Source") -> Source:
    """The data as a `Source`, which an entry point has made of them already."""
    return data if isinstance(data, Source) else Source(data)


def _readable_frame(data: Any) -> Any:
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
        frame = narwhals.from_native(data)
    except TypeError:
        if hasattr(data, "__arrow_c_stream__"):
            return _from_stream(data)
        hint = " Read the file first, with pandas.read_csv." if isinstance(data, str) else ""
        raise DataError(
            "The data must be a pandas or polars frame, an Arrow table or stream, or a dict of "
            f"arrays, not {type(data).__name__}.{hint}"
        ) from None
    return frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame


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


def _from_narwhals(column: "narwhals.Series[Any]") -> pd.Series:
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
