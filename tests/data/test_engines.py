"""Lazy frames: what is read from them, and the one query on each engine."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.grouped_fits import assert_same, births, connected

import bunchreg as br
from bunchreg.data import lazy, query
from bunchreg.errors import DataError, FormulaError

pytestmark = pytest.mark.expects("few-clusters", "first-step-misfit", "rounded-treatment")
FORMULA = "y + other ~ x | bunch(x) + age + region + fe(year)"
DATA = births(2000)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **settings) as own, distributed.Client(own):
        yield


def in_dask(data):
    return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)


def with_nan(data):
    """Missing numbers as NaN, which these engines do not count as null."""
    return pl.from_pandas(data, nan_to_null=False)


ENGINES = {
    "duckdb": lambda data: connected().from_df(data),
    "duckdb, NaN": lambda data: connected().from_arrow(with_nan(data).to_arrow()),
    "polars": lambda data: pl.from_pandas(data).lazy(),
    "polars, NaN": lambda data: with_nan(data).lazy(),
    "polars, eager": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dict": lambda data: {name: data[name].to_numpy() for name in data},
    "nullable": lambda data: data.convert_dtypes(),
}
OPTIONS = [{}, {"weights": "w", "split": "boy"}, {"weights": "f", "cluster": "state"}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.thorough
def test_every_engine_gives_the_ordinary_fit(engine, options):
    grouped = br.fit(FORMULA, ENGINES[engine](DATA), grouped=True, **options)
    assert_same(grouped, br.fit(FORMULA, DATA, **options))


@pytest.mark.thorough
def test_dask_on_a_cluster_of_two_workers(cluster):
    plain = br.fit(FORMULA, DATA, **OPTIONS[1])
    assert_same(br.fit(FORMULA, in_dask(DATA), grouped=True, **OPTIONS[1]), plain)
    assert_same(br.fit(FORMULA, in_dask(DATA), **OPTIONS[1]), plain)


@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_names_are_text_and_narrow_numbers_do_not_overflow(engine):
    if engine == "duckdb" and duckdb.__version__.startswith("1.3"):
        pytest.skip("this DuckDB refuses a name with a quote in it")
    names = {"y": 'y"; DROP TABLE t; --', "age": "mother.age", "region": "count", "x": "key0"}
    data = births(800, gaps=False).astype({"y": "int16", "f": "int8"}).rename(columns=names)
    formula = f"`{names['y']}` ~ key0 | `mother.age` + count"
    plain = br.fit(formula, data, weights="f")
    for grouped in (True, False):
        assert_same(br.fit(formula, ENGINES[engine](data), weights="f", grouped=grouped), plain)


def poisoned():
    """A relation with a column that cannot be computed."""
    return ENGINES["duckdb"](DATA).select("*, error('read ' || y) AS unused")


@pytest.mark.expects("row-order")  # before DuckDB 2
@pytest.mark.parametrize("grouped", [False, True])
def test_only_the_columns_in_use_are_read(grouped):
    options = {"first_stage": "age + C(year)", "cluster": "state", "split": "boy", "weights": "w"}
    fits, plain = (
        br.fit("y ~ x | bunch(x) + own", data, grouped=way, context={"own": ["age"]}, **options)
        for data, way in ((poisoned(), grouped), (DATA, False))
    )
    assert_same(fits, plain)
    np.testing.assert_allclose(fits[0].predict(poisoned()), plain[0].predict(DATA))
    with pytest.raises(duckdb.Error, match="read"):
        poisoned().to_df()


@pytest.mark.expects("jump-left")  # its own ψ is made up
def test_a_lazy_frame_takes_vectors_functions_and_dots():
    frame, own = ENGINES["polars"](DATA), np.arange(len(DATA)) % 7.0
    for formula, options in [
        ("y ~ x | own", {"weights": own + 1}),
        ("y ~ x | .", {}),
        ("y ~ x | bunch(x)", {"expectation": lambda data: -1 - data.year}),
    ]:
        assert_same(br.fit(formula, frame, **options), br.fit(formula, DATA, **options))
    with pytest.raises(FormulaError, match="Did you mean 'age'"):
        br.fit("y ~ x | agee", frame)


def test_a_product_with_a_column_outside_the_formula_is_still_recognised():
    data = births(gaps=False).assign(x_state=lambda own: own.x * own.state)
    fit = br.fit("y ~ x | bunch(x) + x_state", ENGINES["polars"](data))
    assert "x_state as x × state" in str(fit)


def test_further_columns_are_matched_to_the_rows_that_were_read():
    import narwhals

    frame = ENGINES["duckdb"](DATA).select("*, 2 * y AS twice")
    shuffled = lazy.LazyColumns(narwhals.from_native(frame.order("random()")), ["y"])
    y = shuffled["y"].to_numpy()
    np.testing.assert_array_equal(shuffled["twice"].to_numpy(), 2 * y)
    sampled = lazy.LazyColumns(narwhals.from_native(frame.filter("random() < 0.5")), ["y"])
    with pytest.raises(DataError, match="other rows each time"):
        sampled["twice"]


@pytest.mark.parametrize("grouped", [False, True])
def test_an_engines_failure_is_a_data_error(grouped):
    with pytest.raises(DataError, match=r"engine could not compute it.*read"):
        br.fit("y ~ x | C(unused)", poisoned(), grouped=grouped)


def test_a_name_that_is_a_pattern():
    frame = ENGINES["polars"](DATA.rename(columns={"age": "^a.*$"}))
    assert br.fit("y ~ `^a.*$`", frame).params.iloc[0] == br.fit("y ~ age", DATA).params.iloc[0]
    with pytest.raises(DataError, match="as a pattern"):
        br.fit("y ~ `^a.*$`", frame, grouped=True)


@pytest.mark.parametrize("engine", ["duckdb", "polars"])
def test_too_many_rows_suggest_grouping_before_they_are_read(engine, monkeypatch):
    monkeypatch.setattr(lazy, "MAX_ENTRIES", 3000)
    with pytest.raises(DataError, match=r"2,000 rows in the 3 columns.*grouped=True"):
        br.fit("y ~ x | age", ENGINES[engine](DATA))


def test_too_large_a_design_suggests_grouping():
    rows = np.arange(400_000)
    data = pd.DataFrame({"y": rows % 7, "x": rows % 5, "g": rows % 3001})
    with pytest.raises(FormulaError, match="grouped=True"):
        br.fit("y ~ x | x:C(g)", data)


@pytest.mark.parametrize("is_seen_early", [True, False])
@pytest.mark.parametrize("engine", ["duckdb", "polars", "nullable", "dask"])
@pytest.mark.many_cases
def test_a_continuous_control_is_named(engine, is_seen_early, monkeypatch):
    monkeypatch.setattr(query, "MOST_GROUPS", 400)
    if is_seen_early:
        monkeypatch.delattr(query.Query, "totals")  # the whole query must not be reached
    data = DATA.assign(income=DATA.other.where(is_seen_early | (DATA.index > 600), 1.0))
    with pytest.raises(DataError, match=r"over 400 groups.*'income' takes.*Round it"):
        br.fit("y ~ x | income", ENGINES.get(engine, in_dask)(data), grouped=True)
