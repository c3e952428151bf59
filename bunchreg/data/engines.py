"""What differs between the engines behind lazy frames: their errors, and their rows' order."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import narwhals as nw
import pandas as pd

from bunchreg.errors import BunchregError, DataError

# The steps of a plan after which each engine promises no order. A sort leaves that of ties open.
_POLARS_STEPS = re.compile(
    r"^\s*(\w+ )*(JOIN|SORT BY|UNIQUE|AGGREGATE)\b(?! ?\[maintain_order: true)"
    r"|maintain_order: false|\.(unique|shuffle|sample\w*|value_counts|mode|top_k\w*)\(",
    re.MULTILINE,
)
_DUCKDB_STEPS = re.compile(
    "JOIN|PRODUCT|GROUP_BY|(?<!STREAMING_)WINDOW|SAMPLE|ORDER_BY|TOP_N|RECURSIVE"
)
_DASK_STEPS = re.compile("_groupby|[Ss]huffle|Merge|Join|Duplicates|Unique|Sample|NLargest")


class _FileError(DataError, OSError):
    """An engine could not read a file. Code that waits for Python's own error still catches it."""


class _MissingFileError(_FileError, FileNotFoundError):
    """The same for a file that is not there."""


def engine_of(frame: nw.LazyFrame[Any]) -> str:
    """The library that holds it, such as "dask", whether narwhals or a plug-in speaks for it."""
    return type(frame.to_native()).__module__.lstrip("_").partition(".")[0].removesuffix("_expr")


@contextlib.contextmanager
def engine_errors(names: Mapping[str, str] | None = None) -> Iterator[None]:
    """An engine's error as our own, with the user's `names` in place of those of a query."""
    try:
        yield
    except (BunchregError, MemoryError):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # polars'
            raise
        text = re.sub(r"\w+", lambda word: (names or {}).get(word[0], word[0]), str(error).strip())
        kind = _FileError if isinstance(error, OSError) else DataError
        raise (_MissingFileError if isinstance(error, FileNotFoundError) else kind)(
            f"The frame's engine could not compute it. {text}\nMend how the file is read or the "
            "column is made, or collect the frame yourself."
        ) from error


def shielded(frame: nw.LazyFrame[Any]) -> nw.LazyFrame[Any]:
    """Dask's optimiser fails if it moves a step of ours before categorize(). A copy stops it."""
    native = frame.to_native()
    steps = native.expr.walk() if engine_of(frame) == "dask" else ()
    if any(type(step).__name__ == "Categorize" for step in steps):
        return nw.from_native(native.map_partitions(pd.DataFrame.copy, deep=False))
    return frame


def computed(frame: nw.LazyFrame[Any], streaming: bool = True) -> nw.DataFrame[Any]:
    """A query's result. With `streaming`, its input need not fit in memory."""
    engine = engine_of(frame)
    if engine == "polars" and streaming:
        return frame.collect(engine="streaming")
    found = frame.collect()
    return nw.from_native(_with_ordered_enums(found.to_native())) if engine == "duckdb" else found


def _with_ordered_enums(table: Any) -> Any:
    """DuckDB compares an enum's values by their order, but does not tell Arrow so."""
    import pyarrow as pa

    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type) and len(table):
            chunks = [
                pa.DictionaryArray.from_arrays(chunk.indices, chunk.dictionary, ordered=True)
                for chunk in table.column(place).chunks
            ]
            table = table.set_column(place, field.name, pa.chunked_array(chunks))
    return table


def with_least(
    frame: nw.LazyFrame[Any], column: str, keys: list[str], name: str
) -> nw.LazyFrame[Any]:
    """The frame with a column `name`, which holds the least value of `column` in a row's group."""
    if engine_of(frame) != "dask":
        return frame.with_columns(nw.col(column).min().over(*keys).alias(name))
    # Dask's own window fails where the index repeats, as it does in a folder of files.
    native = frame.to_native()
    least = native.groupby(keys, dropna=False, observed=True)[column].min().compute()
    join = partial(pd.merge, right=least.rename(name).reset_index(), on=keys, how="left")
    return nw.from_native(native.map_partitions(join))


def _reorders(step: dict[str, Any]) -> bool:
    """Whether a step of DuckDB's plan, or one beneath it, leaves the order open."""
    below = step["children"]
    # A long list after IN becomes a join that only marks the rows, one after another.
    is_list = step["extra_info"].get("Join Type") == "MARK"
    is_list = is_list and below[-1]["name"] == "COLUMN_DATA_SCAN"
    return bool(_DUCKDB_STEPS.search(step["name"]) and not is_list) or any(map(_reorders, below))


def keeps_order(frame: nw.LazyFrame[Any]) -> bool:
    """Whether the engine promises the same order of rows each time. If in doubt, it does not."""
    native, engine = frame.to_native(), engine_of(frame)
    with contextlib.suppress(Exception):  # DuckDB 1 cannot show its plan as data
        if engine == "polars":
            return not _POLARS_STEPS.search(native.explain(optimized=False))
        if engine == "duckdb":
            setting = native.limit(0).aggregate(
                "count(*), current_setting('preserve_insertion_order')"
            )
            plan = json.loads(native.explain(format="json"))
            return setting.fetchall()[0][1] and not any(map(_reorders, plan))
        if engine == "dask":
            steps = [type(step) for step in native.expr.walk()]
            return not any(_DASK_STEPS.search(f"{s.__module__}.{s.__name__}") for s in steps)
    return engine in ("pandas", "pyarrow")
