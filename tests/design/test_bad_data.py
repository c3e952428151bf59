"""Gaps are counted, and data that cannot be used are refused by name."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support.built import builder, facts, refused, same_design
from support.entry_points import ENTRIES, clean

DATA = clean()
NUMERIC = ["y", "x", "age", "female", "z"]
FIRST = slice(1)


@pytest.mark.parametrize("as_vectors", [False, True])
def test_scattered_missing_values(build, as_vectors):
    data, rows = DATA.copy(), DATA.index[DATA.x > 0]
    for count, column in enumerate(["y", "age", "w", "id", "x"], start=1):
        data.loc[rows[10 * count : 11 * count], column] = np.nan
    options = (
        {"weights": data.w.to_numpy(), "cluster": list(data.id)}
        if as_vectors
        else {"weights": "w", "cluster": "id"}
    )
    result = build(data, **options)
    # The first stage of a selection model keeps a row that lacks only its outcome.
    keeps = build.marker == "select"
    complete = data.dropna(subset=data.columns.drop(["y"] * keeps))
    same_design(result, build(complete, weights="w", cluster="id"))
    lost = ("14 rows with missing",) if keeps else ("15 rows with missing", "y: 1")
    for count in (*lost, "age: 2", "weights: 3" if as_vectors else "w: 3"):
        assert count in facts(result)


@pytest.mark.parametrize("term", ["center(age)", "I(age > 30)"])
def test_one_nan_under_a_transform_loses_one_row(build, term):
    data = DATA.assign(age=DATA.age.mask(DATA.index == 3))
    result = build(data, f"{term} + female")
    assert result.n == len(DATA) - 1
    same_design(result, build(data.dropna(), f"{term} + female"))


def test_infinite_values(build):
    with refused("age is infinite or undefined in 2 rows"):
        build(DATA.assign(age=DATA.age.mask(DATA.index < 2, np.inf)))
    with refused(r"log\(income\) is infinite or undefined in 3 rows"):
        build(DATA.assign(income=DATA.age.mask(DATA.index < 3, 0)), "log(income)")
    for column in ("x", "y"):
        with refused(f"{column} is infinite"):
            build(DATA.assign(**{column: DATA[column].mask(DATA.x == 5, -np.inf)}))


@pytest.mark.parametrize("marker", ["bunch", "select"])
def test_float32_point(marker):
    found = builder(marker)(DATA.assign(x=(DATA.x + 0.1).astype("float32")), point="at=0.1")
    assert found.n_at == (DATA.x == 0).sum()
    np.testing.assert_allclose(found.dose, builder(marker)(DATA).dose, rtol=1e-6)


@pytest.mark.parametrize("marker", ["bunch", "select"])
def test_zeros_stored_as_tiny_numbers(marker):
    build, tiny = builder(marker), np.resize([5e-79, 1e-17, 0, -1e-17], len(DATA))
    same_design(build(DATA.assign(x=DATA.x.where(DATA.x > 0, tiny))), build(DATA))
    with refused("mass points are 1e-06"):
        build(DATA.assign(x=DATA.x.where(DATA.x > 0, 1e-6)))


@pytest.mark.parametrize("stray", ["n/a", ".", "1,5", "#DIV/0!"])
@pytest.mark.parametrize("column", ["x", "age"])
def test_stray_text_in_numbers(build, stray, column):
    with refused(f"'{column}'.*'{stray}' in 1 row"):
        build(DATA.assign(**{column: DATA[column].astype(object).mask(DATA.index == 9, stray)}))


def test_a_column_of_decimal_commas_or_dates_is_not_dummies(build):
    with refused("'age' looks numeric"):
        build(DATA.assign(age=[f"{v:g},5" for v in DATA.age]))
    with refused("dates"):
        build(DATA.assign(age=pd.to_datetime(DATA.age, unit="D")))


def test_labelled_treatment(build):
    labelled = DATA.assign(x=pd.Categorical(DATA.x.astype(object).mask(DATA.x == 0, "none")))
    with refused("'x'.*convert_categoricals=False"):
        build(labelled)


@pytest.mark.parametrize("actual", ["agee", "Age", "age "])
def test_misspelt_column(build, actual):
    with refused(f"Did you mean '{actual}'"):
        build(DATA.rename(columns={"age": actual}))


def test_unusable_samples(build):
    for data, options, problem in [
        (DATA, {"weights": DATA.w - 2}, "negative weights"),
        (DATA, {"weights": DATA.w.to_numpy()[1:]}, "one entry for each row"),
        (DATA.assign(id=1), {"cluster": "id"}, "only one cluster"),
        (DATA.head(0), {}, "empty"),
        (DATA.assign(age=np.nan), {}, "No row is complete.*age: 1,200"),
        (DATA.assign(y=3), {}, "outcome y is 3 in every row"),
        (pd.concat([DATA, DATA.age], axis=1), {}, "several columns named 'age'"),
    ]:
        with refused(problem):
            build(data, **options)
    with refused("fewer rows than columns"):
        build(DATA.head(12), "age + I(age^2) + C(id) * z:female + region * w".replace("z:", "age:"))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["ols", "tobit", "absorbed", "2sls", "selection"])
@pytest.mark.parametrize(
    "controls",
    [
        "C(key)",
        "name",
        "C(a):C(b)",
        f"({' + '.join(f'I(age^{p})' for p in range(1, 21))})**9",
        "(" * 10_000 + "age" + ")" * 10_000,
        "poly(age, 100000)",
    ],
    ids=["levels", "text", "crossed", "power", "brackets", "basis"],
)
def test_oversized_designs_are_refused_before_memory_is_taken(name, controls, big):
    tracemalloc.start()
    with refused("limit"):
        ENTRIES[name](big, controls)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


@pytest.fixture(scope="module")
def big():
    key = np.arange(200_000)
    return (
        DATA[[*NUMERIC, "team"]]
        .sample(200_000, replace=True, random_state=0)
        .assign(
            key=key,
            a=key % 400,
            b=key // 500,
            name=pd.Categorical.from_codes(key % 6000, [f"n{i}" for i in range(6000)]),
        )
    )
