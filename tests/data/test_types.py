"""Each type of column gives the fit of the same data in pandas, on every engine."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.designs import ANY_WARNING
from support.grouped_fits import assert_same, births, connected

import bunchreg as br
from bunchreg.data.convert import from_engine

pytestmark = ANY_WARNING
DATA = births(400, gaps=False)[["y", "x", "year"]]
SCHOOL = ["none", "low", "mid", "high"]
AUTUMN = pd.date_range("2021-10-30 23:00", periods=4, freq="h", tz="UTC").tz_convert(
    "Europe/Berlin"
)
# Four values of each type, and the engines that have no such type.
TYPES = {
    "text": (pd.Series(["b", "B", "a", "é"]), ""),
    "codes": (pd.Series(["06", "6", "10", "1"]), ""),
    "ordered": (pd.Series(pd.Categorical(SCHOOL, SCHOOL, ordered=True)), ""),
    "unordered": (pd.Series(pd.Categorical(SCHOOL, SCHOOL)), "polars duckdb"),
    "bins": (pd.Series(pd.cut([1, 6, 11, 21], [0, 5, 10, 20, 30])), "polars duckdb"),
    "long": (pd.Series([10**17 + k for k in range(4)], dtype="Int64"), ""),
    "unsigned": (pd.Series([2**63 + k for k in range(4)], dtype="UInt64"), ""),
    "narrow": (pd.Series([100, 120, -100, 7], dtype="Int8"), ""),
    "single": (pd.Series([0.1, 0.2, -0.0, 7], dtype="float32"), ""),
    "truth": (pd.Series([True, False, True, False], dtype="boolean"), ""),
    "decimal": (pd.Series([decimal.Decimal(t) for t in ("1.50", "2.25", "0.10", "9.00")]), ""),
    "zoned": (pd.Series(AUTUMN), ""),
    "nanoseconds": (pd.Series(pd.to_datetime([1_600_000_000 * 10**9 + k for k in range(4)])), ""),
    "dates": (pd.Series([datetime.date(2020, month, 1) for month in (3, 1, 2, 12)]), ""),
    "lengths": (pd.Series(pd.to_timedelta([2, 10, 1, 400], "D")), ""),
    "months": (pd.Series(pd.period_range("2020-01", periods=4, freq="M")), "polars duckdb"),
    "lists": (pd.Series([[1], [2], [3], [1, 2]]), ""),
}
USES = [
    ("y ~ x | v", {}),
    ("y ~ x | C(v)", {}),
    ("y ~ x | fe(v)", {}),
    ("y ~ x | I(v >= middle)", {}),
    ("y ~ x", {"cluster": "v"}),
    ("y ~ x", {"split": "v"}),
    ("v ~ x", {}),
]


def in_polars(data):
    frame = pl.from_pandas(data)
    is_ordered = data.v.dtype == "category"
    return (
        frame.with_columns(pl.col("v").cast(pl.String).cast(pl.Enum(SCHOOL)))
        if is_ordered
        else frame
    )


def in_duckdb(data):
    connection = connected()
    connection.execute("SET TimeZone = 'Europe/Berlin'; SET default_collation = 'nocase.noaccent'")
    return connection.from_df(data)


def in_dask(data):
    dask = pytest.importorskip("dask")
    with dask.config.set({"dataframe.convert-string": False}):
        return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)


def in_chunks(data):
    return pa.concat_tables([pa.table(part) for part in (data[:150], data[150:])])


ENGINES = {
    "pandas": lambda data: data,
    "polars": in_polars,
    "polars lazy": lambda data: in_polars(data).lazy(),
    "duckdb": in_duckdb,
    "arrow": in_chunks,
    "arrow dtypes": lambda data: in_chunks(data).to_pandas(types_mapper=pd.ArrowDtype),
    "dask": in_dask,
}


def outcome(data, formula, **options):
    try:
        return br.fit(formula, data, **options)
    except br.BunchregError as error:
        return str(error)


def check(kind, engine, use, has_gaps, grouped):
    values, (formula, options) = TYPES[kind][0], use
    column = values.take(DATA.year).reset_index(drop=True)
    if has_gaps:
        column = column.where(DATA.index % 13 > 0, *[None] * (column.dtype == object))
    data, options = DATA.assign(v=column), {**options, "context": {"middle": values[2]}}
    expected = outcome(data, formula, **options)
    found = outcome(ENGINES[engine](data), formula, grouped=grouped, **options)
    if isinstance(expected, str) or isinstance(found, str):
        assert found == expected
    else:
        assert_same(found, expected)


PAIRS = [
    (k, e) for k, (_, lacking) in TYPES.items() for e in ENGINES if e.split()[0] not in lacking
]


@settings(max_examples=40)
@given(st.sampled_from(PAIRS), st.sampled_from(USES), st.booleans(), st.booleans())
@pytest.mark.thorough
def test_every_engine_gives_the_fit_or_the_refusal_of_pandas(pair, use, has_gaps, grouped):
    check(*pair, use, has_gaps, grouped)


@pytest.mark.parametrize(("kind", "engine"), PAIRS)
@pytest.mark.many_cases
def test_each_type_keeps_its_levels_when_grouped(kind, engine):
    check(kind, engine, USES[1], has_gaps=True, grouped=True)


def dictionaries(*levels, ordered):
    chunks = [
        pa.DictionaryArray.from_arrays([*range(len(own)), None], own, ordered=ordered)
        for own in levels
    ]
    return from_engine(pa.chunked_array(chunks))


def test_chunks_with_dictionaries_of_their_own():
    found = dictionaries(["low", "high"], SCHOOL, ["mid"], ordered=True)
    assert found.dropna().tolist() == ["low", "high", *SCHOOL, "mid"] and found.isna().sum() == 3
    assert found.dtype == pd.CategoricalDtype(SCHOOL, ordered=True)
    # Chunks that disagree, or that each have a part, tell no order.
    assert not dictionaries(["high", "low"], SCHOOL, ordered=True).cat.ordered
    assert not dictionaries(["low"], ["high"], ordered=True).cat.ordered
    assert dictionaries(["a", None, "a"], ordered=False).isna().tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("vector", [pl.Series, pa.array])
def test_an_engines_vector_keeps_long_identifiers_apart(vector):
    ids = [None, *(10**17 + int(k) % 30 for k in DATA.index[1:])]
    expected = br.fit("y ~ x", DATA, cluster=pd.Series(ids, dtype="Int64"))
    assert_same(br.fit("y ~ x", DATA, cluster=vector(ids)), expected)


@pytest.mark.parametrize("levels", ["known", "unknown"])
def test_a_categorised_dask_frame(levels):
    data = DATA.assign(v=np.array(SCHOOL)[DATA.year]).sort_values("v")
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, 3, sort=False)
    frame = frame.categorize(["v"]) if levels == "known" else frame.astype({"v": "category"})
    for grouped in (True, False):
        assert_same(br.fit("y ~ x | v", frame, grouped=grouped), br.fit("y ~ x | v", data))


def test_arrow_dates_in_pandas_can_be_compared_across_a_gap():
    days = [None, *(datetime.date(2020, 1, 1 + k % 20) for k in range(1, len(DATA)))]
    data = DATA.assign(day=pd.array(days, pd.ArrowDtype(pa.date32())))
    found = br.fit("y ~ x | I(day > start)", data, context={"start": datetime.date(2020, 1, 9)})
    expected = br.fit("y ~ x | late", DATA.assign(late=DATA.index % 20 > 8)[1:])
    np.testing.assert_allclose(found.params, expected.params)
