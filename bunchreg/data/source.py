"""The user's data, whatever library holds it, as pandas columns read on demand."""

import ast
import copy
import hashlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Columns, Data
from bunchreg.core.phrases import listing, nearest, rows
from bunchreg.data.convert import as_pandas, from_engine
from bunchreg.data.frames import AS_READ, by_position, is_lazy, readable_frame
from bunchreg.data.misread import how_misread
from bunchreg.data.stand_ins import StandIns, count
from bunchreg.errors import DataError, OptionError

T = TypeVar("T")


class Source:
    """Read-only access to the columns of a frame, and to vectors that line up with it."""

    def __init__(self, data: Data, used: Collection[str] | None = None) -> None:
        """Of a lazy frame, only the columns that are `used` are read."""
        self.frame = readable_frame(data)
        self.findings: dict[Finding, None] = {}  # about how the rows were read, each once
        has_order = True
        if is_lazy(data):
            from bunchreg.data.lazy import LazyColumns

            self.frame = LazyColumns(self.frame, used)
            self.findings, has_order = dict.fromkeys(self.frame.findings), self.frame.has_order
        self.stand_ins: StandIns | None = None  # if each row stands for several
        labels = list(self.frame.columns)
        self.own = [str(label) for label in labels]
        self._labels = dict(zip(self.own, labels, strict=True))
        self._added: dict[str, pd.Series | None] = {}
        is_pandas = isinstance(self.frame, pd.DataFrame)
        self.index = self.frame.index if is_pandas else pd.RangeIndex(len(self.frame))
        self.index = self.index if has_order else self.index.rename(AS_READ)
        self._has_index = isinstance(data, pd.DataFrame) or (
            isinstance(data, Mapping) and any(isinstance(v, pd.Series) for v in data.values())
        )
        self._read: dict[str, pd.Series] = {}
        self.chosen: Mask | None = None
        self.subgroup: Mapping[str, object] = {}  # the levels of the columns in split=
        self.used_columns: set[str] = set()  # the other outcomes, and the columns to split by
        self.shared: dict[bytes, Any] = {}  # first steps, by their rows, for several outcomes
        attrs = self.frame.attrs if is_pandas else {}
        # The bundled data sets carry a usual list of controls, and say when they are simulated.
        self.term_lists = {"controls": attrs["controls"]} if "controls" in attrs else {}
        # The knots and centres of the fit that these rows were simulated from, as a Python literal.
        bases = ast.literal_eval(attrs.get("bases", "{}")) if attrs.get("simulated") else {}
        self.learnt = {
            code: {
                key: np.array(own) if isinstance(own, tuple) else own for key, own in state.items()
            }
            for code, state in bases.items()
        }
        self.simulated = bool(attrs.get("simulated", False))
        if len(self.index) == 0 or not labels:
            raise DataError("The data are empty: no rows. Check the filter that produced them.")

    def _take_names(self, other: "Source") -> None:
        """Stand for another source, whose columns formulas and messages then refer to."""
        self.own, self.term_lists, self.simulated = other.own, other.term_lists, other.simulated
        self._labels = {name: name for name in other.own}

    @property
    def counts(self) -> Floats | None:
        """How many of the user's rows each row stands for, unless that is one."""
        return None if self.stand_ins is None else self.stand_ins.counts

    def count(self, chosen: Mask | None = None) -> int:
        """How many of the user's rows there are, or are among the `chosen`."""
        return count(self.counts, np.ones(len(self.index), bool) if chosen is None else chosen)

    def stand_ins_for(self, outcome: str) -> StandIns | None:
        """What each row stands for, when this is the outcome."""
        return None

    def fresh(
        self, chosen: Mask | None = None, subgroup: Mapping[str, object] | None = None
    ) -> "Source":
        """The same columns for another fit, which may use only the `chosen` rows."""
        other = copy.copy(self)
        other._added, other.chosen, other.subgroup = dict(self._added), chosen, subgroup or {}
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
            self._read[name] = as_pandas(self.frame[self._labels[name]])
        return self._read[name]

    def holds(self, name: str) -> bool:
        """Whether a column has its values already, unlike one that is only reserved."""
        return name in self._labels or self._added.get(name) is not None

    def add(self, name: str, column: pd.Series) -> None:
        """Treat a Series, whose rows are the data's in order, as a column."""
        self._added[name] = column

    def replacing(self, columns: Mapping[str, pd.Series]) -> "Source":
        """A source with other values in some columns. This one stays as it is."""
        other = copy.copy(self)
        other._added = {**self._added, **columns}
        return other

    def misread(self, name: str) -> str:
        """A sentence on how the file was misread, if that is why it has no such column."""
        return how_misread(name, self.own, self.column)

    @property
    def offered(self) -> Ints:
        """The positions of the rows that this fit may use."""
        return np.arange(len(self.index)) if self.chosen is None else np.flatnonzero(self.chosen)

    def computed(self, option: str, function: Callable[[pd.DataFrame], Any]) -> Any:
        """A user's function of a copy of the offered rows: one value, or one for each row."""
        frame = self.frame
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
        if not self.used_columns:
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
        value = from_engine(value)
        if not isinstance(value, pd.Series | pd.Index | pd.Categorical | np.ma.MaskedArray):
            value = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
        if value.shape != (len(self.index),):
            raise OptionError(
                f"{option} has shape {value.shape}, but the data have {rows(len(self.index))}. "
                "Pass one column's name, or a vector with one entry for each row."
            )
        if self.index.name == AS_READ:
            remedy = "Make it a column of the frame and pass its name, or collect"
            self.findings[by_position(f"{option} is matched", remedy)] = None
        return as_pandas(pd.Series(value))


def as_source(data: "Data | Source") -> Source:
    """The data as a `Source`, which an entry point has made of them already."""
    return data if isinstance(data, Source) else Source(data)
