"""Columns to group by, in a form in which an engine's equality is that of the values themselves."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd

from bunchreg.data.columns import holds_lists
from bunchreg.data.engines import engine_of

Decoders: TypeAlias = dict[str, Callable[[pd.Series], pd.Series]]  # from a key back to the values


def exact_keys(
    frame: nw.LazyFrame[Any], words: Mapping[str, str]
) -> tuple[nw.LazyFrame[Any], Decoders]:
    """The frame with some of these columns encoded, and what undoes that.

    `words` has the user's name for each.
    """
    encode = {"pandas": _in_pandas, "duckdb": _in_duckdb, "dask": _in_dask}.get(engine_of(frame))
    if encode is None:
        return frame, {}
    native, decoders = encode(frame.to_native(), words)
    return nw.from_native(native).lazy(), decoders


def _in_pandas(frame: pd.DataFrame, words: Mapping[str, str]) -> tuple[pd.DataFrame, Decoders]:
    """Beside a missing value, pandas would pass long whole numbers through floats."""
    columns, decoders = dict(frame.items()), Decoders()
    for word in words:
        if not (isinstance(frame[word].dtype, np.dtype) and frame[word].dtype.kind in "iufb"):
            codes, distinct = frame[word].array.factorize()
            columns[word], decoders[word] = codes, partial(_taken, distinct, frame[word].dtype)
    return pd.DataFrame(columns, copy=False), decoders


def _taken(distinct: Any, dtype: Any, codes: pd.Series) -> pd.Series:
    return pd.Series(distinct.take(codes.to_numpy(np.int64), allow_fill=True), dtype=dtype)


def _in_duckdb(relation: Any, words: Mapping[str, str]) -> tuple[Any, Decoders]:
    """A collation may count 'a' and 'A' as one. Bytes have none."""
    kinds = dict(zip(relation.columns, relation.types, strict=True))
    texts = [word for word in words if kinds[word].id == "varchar"]
    items = [f"encode({word}) AS {word}" if word in texts else word for word in kinds]
    return relation.select(", ".join(items)), dict.fromkeys(texts, _decoded)


def _decoded(column: pd.Series) -> pd.Series:
    return column.map(bytes.decode, na_action="ignore")


def _in_dask(frame: Any, words: Mapping[str, str]) -> tuple[Any, Decoders]:
    """Each partition may have levels of its own, and Dask cannot group by several categoricals."""
    codes, decoders = {}, Decoders()
    for word, name in words.items():
        if (kind := frame[word].dtype.name) not in ("category", "object"):
            continue
        try:
            labels = _known(frame[word] if kind == "category" else frame[word].astype("category"))
        except TypeError:
            raise holds_lists(name) from None
        levels = pd.Categorical.from_codes(range(len(labels.dtype.categories)), dtype=labels.dtype)
        codes[word] = labels.cat.codes
        decoders[word] = partial(_taken, levels, object if kind == "object" else labels.dtype)
    return frame.assign(**codes), decoders


def _known(labels: Any) -> Any:
    """With the levels of all partitions, in the order that collecting the frame would give them."""
    if labels.cat.known:
        return labels
    each = labels.map_partitions(lambda part: part.cat.categories.to_series(), meta=(None, object))
    return labels.cat.set_categories(each.compute().unique())
