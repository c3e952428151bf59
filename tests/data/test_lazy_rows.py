"""A lazy frame may have no order, may be readable only once, and may fail in its own way."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support.designs import ANY_WARNING, warns
from support.grouped_fits import assert_same, births, connected

import bunchreg as br
from bunchreg.data import lazy
from bunchreg.errors import DataError

DATA = births(600, gaps=False).rename(columns={"year": "group"}).assign(id=range(600))
LAZY, RELATION = pl.from_pandas(DATA).lazy(), duckdb.from_df(DATA)
SHOWS_PLAN = pytest.mark.skipif(duckdb.__version__ < "2", reason="DuckDB 1 hides its plan")
STABLE_SORT = LAZY.sort("id", maintain_order=True)
SHOWS_STABLE_SORT = pytest.mark.skipif(
    "maintain_order" not in STABLE_SORT.explain(), reason="an older polars' plan hides it"
)


def dask():
    return pytest.importorskip("dask.dataframe").from_pandas(DATA, 3)


def unordered_duckdb():
    return connected(preserve_insertion_order=False).from_df(DATA)


def through_view():
    connection = connected()
    connection.from_df(DATA).distinct().create_view("people")
    return connection.sql("from people")


WITHOUT_ORDER = {
    "polars join": lambda: LAZY.join(LAZY.select("id"), on="id"),
    "polars unique": lambda: LAZY.unique("id"),
    "polars groups": lambda: LAZY.group_by("id").first().filter(pl.col("id") >= 0),
    "polars sort": lambda: LAZY.sort("boy"),
    "duckdb join": lambda: RELATION.join(RELATION.select("id").set_alias("other"), "id"),
    "duckdb window": lambda: RELATION.select("*, avg(y) OVER (PARTITION BY boy) AS age2").select(
        "* REPLACE (age2 AS age)"
    ),
    "duckdb view": through_view,
    "duckdb setting": unordered_duckdb,
    "dask merge": lambda: dask().merge(dask()[["id"]], on="id"),
    "dask shuffle": lambda: dask().shuffle("id"),
    "dask sort": lambda: dask().sort_values("boy"),
    "duckdb subquery": lambda: duckdb.sql("from DATA where id in (select id from DATA)"),
}
WITH_ORDER = [
    lambda: LAZY.filter(pl.col("group") >= 0).with_columns(JOIN=pl.col("y").mean().over("group")),
    lambda: LAZY.unique("id", maintain_order=True),
    pytest.param(
        lambda: RELATION.filter('"group" >= 0').select("*, y AS joined"), marks=SHOWS_PLAN
    ),
    pytest.param(lambda: STABLE_SORT, marks=SHOWS_STABLE_SORT),
    pytest.param(lambda: RELATION.filter("id not in (-1, -3, -6, -9, -20, -40)"), marks=SHOWS_PLAN),
    lambda: dask().assign(more=1).query("id >= 0"),
]


@pytest.mark.parametrize("frame", WITHOUT_ORDER)
@pytest.mark.many_cases
def test_whatever_is_matched_by_position_warns(frame):
    frame, own = WITHOUT_ORDER[frame](), DATA.w.to_numpy()
    fit = br.fit("y ~ x | age", frame, weights="w")  # a column needs no order
    for call in (
        lambda: br.fit("y ~ x | age", frame, weights=own),
        lambda: br.fit("y ~ x | age + own", frame, context={"own": own}),
        lambda: br.fit("y ~ x | age", DATA).predict(frame),
        fit.predict,
        fit.augment,
    ):
        with pytest.warns(br.BunchregWarning, match=r"by position.*order.*\.collect\(\)") as heard:
            call()
        assert len(heard) == 1
    br.fit("y ~ x | age", frame, ignore="row-order").augment()


@pytest.mark.parametrize("frame", WITH_ORDER)
@pytest.mark.many_cases
def test_an_order_that_is_promised_needs_no_warning(frame):
    fit, plain = (br.fit("y ~ x", data, weights=DATA.w.to_numpy()) for data in (frame(), DATA))
    assert_same(fit, plain)
    pd.testing.assert_series_equal(fit.predict(frame()), plain.predict(DATA))


def test_a_term_that_reads_the_row_before_warns_and_a_groups_mean_does_not():
    frame = WITHOUT_ORDER["polars join"]()
    for term in ("age.shift(1)", "age.cumsum()"):
        with pytest.warns(br.BunchregWarning, match=r"age\.\w+\(1?\) refers by position"):
            br.fit(f"y ~ x | I({term})", frame)
    mean = "y ~ x | I(age.groupby(state).transform('mean'))"
    assert_same(br.fit(mean, frame), br.fit(mean, DATA))
    assert br.fit("y ~ x | I(age.shift(1))", LAZY).nobs == len(DATA) - 1


def read_once(batches):
    batch = pa.RecordBatch.from_pandas(DATA[["y", "x"]])
    reader = pa.RecordBatchReader.from_batches(batch.schema, [batch] * batches)

    class Stream:
        schema = batch.schema

        def __arrow_c_stream__(self, requested_schema=None):
            return reader.__arrow_c_stream__(requested_schema)

    return connected().from_arrow(Stream())


@SHOWS_PLAN
def test_a_stream_is_read_whole_or_refused(monkeypatch):
    assert br.fit("y ~ x", read_once(5)).nobs == 3000
    with pytest.raises(DataError, match="read only once"):
        br.fit("y ~ x", read_once(5), grouped=True)
    monkeypatch.setattr(lazy, "_UNCOUNTED", 1000)
    with pytest.raises(DataError, match="read only once"):
        br.fit("y ~ x", read_once(500))


@ANY_WARNING
def test_passes_that_disagree_are_reported():
    connection = connected()
    connection.execute("CREATE SEQUENCE calls")
    shrinking = connection.from_df(DATA).filter("nextval('calls') < 700 OR id < 400")
    assert warns(br.fit("y ~ x", shrinking, grouped=True), "600 rows at first, and 400")


@pytest.mark.parametrize("grouped", [False, True])
def test_no_engines_own_error_gets_through(grouped, tmp_path):
    with pytest.raises(DataError, match="engine could not") as caught:
        br.fit("y ~ x", pl.scan_parquet(tmp_path / "none.parquet"), grouped=grouped)
    assert isinstance(caught.value, FileNotFoundError)
    with pytest.raises(DataError, match=r"(?s)engine could not.*absent"):
        br.fit("y ~ x", LAZY.with_columns(z=pl.col("absent")), grouped=grouped)
    DATA.to_parquet(path := tmp_path / "gone.parquet")
    relation = connected().read_parquet(str(path))
    path.unlink()
    with pytest.raises(DataError, match="engine could not"):
        br.fit("y ~ x", relation, grouped=grouped)


@ANY_WARNING
@pytest.mark.parametrize("engine", [lambda d: d, duckdb.from_df, pl.from_pandas, "dask", "files"])
@pytest.mark.many_cases
def test_fixed_effects_that_lie_far_apart_cost_no_digits(engine, tmp_path):
    data = births().assign(y=lambda own: own.y + 1e10 * own.state)
    if engine == "dask":
        frame = pytest.importorskip("dask.dataframe").from_pandas(data, 3)
    elif engine == "files":  # whose index starts again in each
        for part in range(3):
            data[part::3].to_parquet(tmp_path / f"{part}.parquet", index=False)
        frame = pytest.importorskip("dask.dataframe").read_parquet(tmp_path)
    else:
        frame = engine(data)
    grouped = br.fit("y ~ x | boy + fe(state)", frame, weights="w", grouped=True)
    near = br.fit("y ~ x | boy + fe(state)", births(), weights="w")
    np.testing.assert_allclose(grouped.std_errors, near.std_errors, rtol=1e-4)


def test_errors_count_rows_and_not_groups():
    data = pd.concat([DATA] * 3, ignore_index=True)
    with pytest.raises(DataError, match="'w' is infinite or undefined in 300 rows"):
        br.fit(
            "y ~ x", data.assign(w=data.w.mask(data.id < 100, np.inf)), weights="w", grouped=True
        )
    with pytest.raises(br.BunchregError, match="on 1,800 rows in 600 groups"):
        br.fit("y ~ x | C(id):C(state)", data, grouped=True)


@pytest.mark.thorough
def test_dask_through_the_plug_in_alone(monkeypatch):
    frame = dask()
    pytest.importorskip("narwhals_dask")
    monkeypatch.setattr("narwhals.translate.is_dask_dataframe", lambda _: False, raising=False)
    for grouped in (False, True):
        assert_same(
            br.fit("y ~ x | region", frame, grouped=grouped), br.fit("y ~ x | region", DATA)
        )
