"""Each form that data come in gives the design of the clean frame."""

import decimal
import io
import sqlite3

import numpy as np
import pandas as pd
import pytest
from support.built import refused, same_design
from support.entry_points import clean

DATA = clean()
NUMERIC = ["y", "x", "age", "female", "z"]


@pytest.mark.parametrize(
    "index",
    [
        DATA.index // 7,
        DATA.index[::-1],
        pd.Index([f"row {i % 500}" for i in DATA.index]),
        pd.MultiIndex.from_frame(DATA[["region", "id"]]),
    ],
    ids=["repeated", "unsorted", "string", "multi"],
)
def test_any_index(build, index):
    data = DATA.assign(age=DATA.age.mask(DATA.index == 5))
    indexed = data.set_axis(index)
    result, expected = build(indexed, weights=indexed.w), build(data, weights="w")
    same_design(result, expected)
    assert result.index.equals(index) and list(result.rows) == list(expected.rows)
    assert 5 not in result.rows


def test_a_series_is_matched_by_its_index(build):
    same_design(build(DATA, weights=DATA.w[::-1]), build(DATA, weights="w"))
    with refused("index does not match"):
        build(DATA, weights=DATA.w.set_axis(DATA.index + 1))


def through_file(write, read):
    def convert(data):
        buffer = io.BytesIO()
        write(data, buffer)
        return read(io.BytesIO(buffer.getvalue()))

    return convert


def through_sql(data):
    with sqlite3.connect(":memory:") as connection:
        data.to_sql("t", connection)
        return pd.read_sql("select * from t", connection)


def through_excel(data):
    pytest.importorskip("openpyxl")
    return through_file(lambda d, b: d.to_excel(b), lambda b: pd.read_excel(b, dtype=object))(data)


def as_polars(data):
    polars = pytest.importorskip("polars")
    columns = {name: [*values, None] for name, values in data.to_dict("list").items()}
    return polars.DataFrame(columns).with_columns(
        polars.col("age").cast(polars.Int8),
        polars.col("female").cast(polars.Boolean),
        polars.col("y").cast(polars.Decimal(10, 2)),
    )


def as_arrow(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data.astype({"region": "category"}))


def arrow_backed(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def cells_as(convert):
    return lambda d: d.assign(
        **{name: pd.Series([convert(v) for v in d[name]], dtype=object) for name in NUMERIC}
    )


FORMS = {
    "int64": lambda d: d.astype(dict.fromkeys(NUMERIC, "int64")),
    "int8": lambda d: d.astype({"age": "int8", "x": "uint8", "female": bool, "y": "float32"}),
    "nullable": lambda d: (
        pd.concat([d, d.head(1).assign(age=np.nan, region=None)])
        .convert_dtypes()
        .astype({"female": "boolean"})
    ),
    "arrow dtypes": arrow_backed,
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float, 0)}),
    "text with spaces": cells_as(lambda v: f"\xa0{v:g} "),
    "string dtype": lambda d: d.astype(dict.fromkeys([*NUMERIC, "region"], "string")),
    "decimal": cells_as(decimal.Decimal),
    "mixed objects": cells_as(lambda v: int(v) if v % 2 else str(v)),
    "padded labels": lambda d: d.assign(region=d.region + np.where(d.index % 2, "  ", "")),
    "bytes from SAS": lambda d: d.assign(region=[text.encode() for text in d.region]),
    "blank text": lambda d: pd.concat([d, d.head(1).assign(region=""), d.head(1).assign(age=" ")]),
    "unused levels": lambda d: d.assign(
        region=pd.Categorical(d.region, ["abroad", "east", "north", "moon", "south"])
    ),
    "numeric categorical treatment": lambda d: d.astype({"x": "category"}),
    "dict": lambda d: {name: d[name].tolist() for name in d},
    "records": lambda d: d.to_records(),
    "polars": as_polars,
    "polars lazy": lambda d: as_polars(d).lazy(),
    "arrow table": as_arrow,
    "stata": through_file(lambda d, b: d.astype({"region": "category"}).to_stata(b), pd.read_stata),
    "csv": through_file(lambda d, b: d.to_csv(b), lambda b: pd.read_csv(b, dtype=str)),
    "excel": through_excel,
    "sql": through_sql,
}


@pytest.mark.parametrize("form", FORMS)
def test_dtypes_and_frames(build, form):
    controls = "I(age^2) + female + region"
    same_design(build(FORMS[form](DATA), controls), build(DATA, controls))


def test_spss_labels(build, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"female": {0: "man", 1: "woman"}, "x": {0: "none"}}
    pyreadstat.write_sav(DATA, str(tmp_path / "d.sav"), variable_value_labels=labels)
    with refused("convert_categoricals=False"):
        build(pd.read_spss(tmp_path / "d.sav"))
    same_design(build(pd.read_spss(tmp_path / "d.sav").assign(x=DATA.x)), build(DATA), names=False)


@pytest.mark.parametrize(
    ("x", "control"), [("cigs per day", "Løn"), ("a.b", "C"), ("n", "V"), ("lambda", "I")]
)
def test_awkward_names(build, x, control):
    data = DATA.rename(columns={"x": x, "age": control})
    result = build(data, f"{control} + I({control}^2) + C(female)", x=f"`{x}`" if " " in x else x)
    same_design(result, build(DATA, "age + I(age^2) + C(female)"), names=False)
    assert control in [column.name for column in result.columns] and x in result.formula.marked


def test_dotted_and_backticked_names_inside_calls(build):
    data = DATA.rename(columns={"age": "a.b", "female": "n"})
    same_design(
        build(data, "log(a.b) + np.sign(`n`)"), build(DATA, "log(age) + female"), names=False
    )
