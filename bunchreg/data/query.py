"""The one query of `grouped=True`, which the frame's own engine runs."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, cast

import narwhals as nw
import numpy as np

from bunchreg.data.engines import computed, with_least
from bunchreg.data.lazy import leading, row_count
from bunchreg.errors import DataError

MOST_GROUPS = 2_000_000
_PROBE = 1_000  # rows
# What each outcome's squares are summed about. None is each group's own least value, which loses no
# digits, but makes the engine hold the rows.
Centres: TypeAlias = Sequence[float | None]


@contextlib.contextmanager
def _any_width(frame: nw.LazyFrame[Any], width: int) -> Iterator[None]:
    """Keep pandas from complaining of how narwhals puts together a hundred columns or more.

    This takes out its own filter alone, whereas `catch_warnings` would undo another thread's too.
    """
    if width < 100 or not frame.implementation.is_pandas():
        yield
        return
    warnings.filterwarnings("ignore", "DataFrame is highly fragmented", module="narwhals")
    own = warnings.filters[0]
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            cast(list[object], warnings.filters).remove(own)


@dataclass(frozen=True)
class Query:
    """Rows are grouped by their `keys`, and by which outcomes and weights they lack.

    The result has `key0`, `key1`, ... and `count`. Each outcome has `low0`, `high0`, `sum0` and
    `squares0`, of its distance from a centre, and with weights `sum_w2_0` and `squares_w2_0`.
    """

    keys: Sequence[str]
    outcomes: Sequence[str]
    weights: str | None
    cuts: Mapping[str, Sequence[float]] = field(default_factory=dict)  # that no group may straddle

    @property
    def names(self) -> dict[str, str]:
        """The user's name for each column of `columns`."""
        names = dict(zip(self.key_words, self.keys, strict=True))
        names |= {f"y{place}": name for place, name in enumerate(self.outcomes)}
        return names | ({} if self.weights is None else {"w": self.weights})

    def columns(self, frame: nw.LazyFrame[Any]) -> nw.LazyFrame[Any]:
        """The columns in use, under names that no engine can mistake, with NaN as missing."""
        numbers = {word: name for word, name in self.names.items() if word not in self.key_words}
        frame = frame.select(
            *(nw.col(name).alias(f"key{place}") for place, name in enumerate(self.keys)),
            *(nw.col(name).cast(nw.Float64).alias(word) for word, name in numbers.items()),
        )
        known = {word: nw.when(~nw.col(word).is_nan()).then(nw.col(word)) for word in numbers}
        return frame.with_columns(**known) if known else frame

    def _bands(self) -> dict[str, nw.Expr]:
        """Further keys, so that a group's rows are all usable or all dropped for one reason."""
        bands = {}
        for place, name in enumerate(self.outcomes):
            y = nw.col(f"y{place}")
            bands[f"lacks{place}"] = y.is_null()
            for number, cut in enumerate(self.cuts.get(name, ())):
                bands[f"above{place}_{number}"] = y >= cut
        if self.weights is not None:
            w = nw.col("w")
            bands |= {"lacks": w.is_null(), "zero": w == 0, "bad": (w < 0) | (w >= 1e100)}
        return bands

    def centres(self, frame: nw.LazyFrame[Any]) -> list[float]:
        """A typical value of each outcome. Sums of squares about it lose no digits."""
        found = []
        for place in range(len(self.outcomes)):
            known = frame.select(f"y{place}").filter(nw.col(f"y{place}").abs() < 1e100)
            values = computed(leading(known, _PROBE))[f"y{place}"].to_numpy()
            found.append(float(np.median(values)) if len(values) else 0.0)
        return found

    def totals(self, frame: nw.LazyFrame[Any], centres: Centres) -> nw.DataFrame[Any]:
        """One row for each group."""
        w, summed, others, bands = nw.col("w"), {}, {"count": nw.len()}, self._bands()
        frame, keys = frame.with_columns(**bands) if bands else frame, [*self.key_words, *bands]
        for place, centre in enumerate(centres):
            y = nw.col(f"y{place}")
            if centre is None:
                frame = with_least(frame, f"y{place}", keys, f"centre{place}")
            gap = y - (nw.col(f"centre{place}") if centre is None else centre)
            others |= {f"low{place}": y.min(), f"high{place}": y.max()}
            for word, power in (("sum", gap), ("squares", gap * gap)):
                summed[f"{word}{place}"] = power if self.weights is None else w * power
                summed |= {} if self.weights is None else {f"{word}_w2_{place}": w * w * power}
        if self.weights is not None:
            summed |= {"weight": w, "weight_squared": w * w}
            frame = frame.with_columns(fraction=nw.when(w != w.round(0)).then(w).otherwise(0.0))
            others |= {"largest_weight": w.max(), "fractional_weight": nw.col("fraction").max()}
        frame = frame.with_columns(**summed) if summed else frame
        sums = {word: nw.col(word).sum() for word in summed}
        with _any_width(frame, len(keys) + len(sums) + len(others)):
            groups = frame.group_by(*keys).agg(**sums, **others)
        found = computed(groups.head(MOST_GROUPS + 1))
        if len(found) > MOST_GROUPS:
            raise self._too_many(found.lazy())
        return found

    @property
    def key_words(self) -> list[str]:
        return [f"key{place}" for place in range(len(self.keys))]

    def checked_count(self, frame: nw.LazyFrame[Any]) -> int:
        """The rows. If the first ones make too many groups, refuse before the engine holds them."""
        count = row_count(frame)
        if count > MOST_GROUPS:
            first = leading(frame.select(*self.key_words), MOST_GROUPS * 5 // 4)
            if row_count(first.unique()) > MOST_GROUPS:
                raise self._too_many(first)
        return count

    def _too_many(self, frame: nw.LazyFrame[Any]) -> DataError:
        counts = {
            name: row_count(frame.select(word).unique())
            for name, word in zip(self.keys, self.key_words, strict=True)
        }
        name = max(counts, key=counts.__getitem__)
        return DataError(
            f"grouped=True would leave over {MOST_GROUPS:,} groups of equal rows, since {name!r} "
            f"takes {counts[name]:,} values or more. Round it in the data before the fit, or use "
            "coarser groups in its place. Rounding inside the formula comes too late. If it is "
            "part of an outcome such as log(y), add that outcome to the data as a column."
        )
