"""Data as users bring it, through every entry point: the clean answer or a clear message."""

import decimal
import io
import pickle
import sqlite3
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support.designs import words
from support.entry_points import ENTRIES, clean, same

import bunchreg as br

DATA = clean()
NUMERIC = ["y", "x", "age", "female", "z"]
FIRST = slice(1)


@pytest.fixture(params=ENTRIES)
def fit(request):
    return ENTRIES[request.param]


@pytest.fixture(params=[name for name, entry in ENTRIES.items() if entry.has_point])
def at_point(request):
    return ENTRIES[request.param]


def refused(pattern):
    return pytest.raises(br.BunchregError, match=f"(?s){pattern}")


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.parametrize("as_vectors", [False, True])
def test_scattered_missing_values(fit, as_vectors):
    data, rows = DATA.copy(), DATA.index[DATA.x > 0]
    for count, column in enumerate(["y", "age", "w", "id", "x"], start=1):
        data.loc[rows[10 * count : 11 * count], column] = np.nan
    options = (
        {"weights": data.w.to_numpy(), "cluster": list(data.id)}
        if as_vectors
        else {"weights": "w", "cluster": "id"}
    )
    result = fit(data, **options)
    # The first stage of a selection model keeps a row that lacks only its outcome.
    keeps = fit.marker == "select"
    complete = data.dropna(subset=data.columns.drop(["y"] * keeps))
    same(result, fit(complete, weights="w", cluster="id"))
    lost = ("14 rows with missing", "1 with no y") if keeps else ("15 rows with missing", "y: 1")
    for count in (*lost, "age: 2", "weights: 3" if as_vectors else "w: 3"):
        assert count in words(result)


@pytest.mark.expects("heaped-selection", "rounded-treatment")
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
@pytest.mark.thorough
def test_any_index(fit, index):
    data = DATA.assign(age=DATA.age.mask(DATA.index == 5))
    indexed = data.set_axis(index)
    result, expected = fit(indexed, weights=indexed.w), fit(data, weights="w")
    same(result, expected)
    pd.testing.assert_frame_equal(result.augment(), expected.augment().set_axis(index))
    assert result.augment().iloc[5].isna().all()


@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_a_series_is_matched_by_its_index(fit):
    same(fit(DATA, weights=DATA.w[::-1]), fit(DATA, weights="w"))
    with refused("index does not match"):
        fit(DATA, weights=DATA.w.set_axis(DATA.index + 1))


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.parametrize("term", ["center(age)", "I(age > 30)"])
def test_one_nan_under_a_transform_loses_one_row(fit, term):
    data = DATA.assign(age=DATA.age.mask(DATA.index == 3))
    result = fit(data, f"{term} + female")
    assert result.nobs == len(DATA) - 1
    same(result, fit(data.dropna(), f"{term} + female"))


def test_infinite_values(fit):
    with refused("age is infinite or undefined in 2 rows"):
        fit(DATA.assign(age=DATA.age.mask(DATA.index < 2, np.inf)))
    with refused(r"log\(income\) is infinite or undefined in 3 rows"):
        fit(DATA.assign(income=DATA.age.mask(DATA.index < 3, 0)), "log(income)")
    for column in ("x", "y"):
        with refused(f"{column} is infinite"):
            fit(DATA.assign(**{column: DATA[column].mask(DATA.x == 5, -np.inf)}))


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
EXPECTED = {}


@pytest.mark.expects("heaped-selection", "look-alike-labels", "rounded-treatment")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.thorough
def test_dtypes_and_frames(fit, form):
    controls = "I(age^2) + female + region"
    if repr(fit) not in EXPECTED:
        EXPECTED[repr(fit)] = fit(DATA, controls, reps=3)
    result = fit(FORMS[form](DATA), controls, reps=3)
    same(result, EXPECTED[repr(fit)])
    assert result.params.index.equals(EXPECTED[repr(fit)].params.index)


def test_spss_labels(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"female": {0: "man", 1: "woman"}, "x": {0: "none"}}
    pyreadstat.write_sav(DATA, str(tmp_path / "d.sav"), variable_value_labels=labels)
    with refused("convert_categoricals=False"):
        ENTRIES["tobit"](pd.read_spss(tmp_path / "d.sav"))
    same(
        ENTRIES["tobit"](pd.read_spss(tmp_path / "d.sav").assign(x=DATA.x)), ENTRIES["tobit"](DATA)
    )


@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_float32_point(at_point):
    data = DATA.assign(x=(DATA.x + 0.1).astype("float32"))
    result = at_point(data, point="at=0.1")
    assert result.glance()["n_bunched"][0] == (DATA.x == 0).sum()
    same(result, at_point(DATA), errors=False, terms=FIRST, rtol=1e-3)


@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_zeros_stored_as_tiny_numbers(at_point):
    tiny = np.resize([5e-79, 1e-17, 0, -1e-17], len(DATA))
    same(at_point(DATA.assign(x=DATA.x.where(DATA.x > 0, tiny))), at_point(DATA))
    with refused("mass points are 1e-06"):
        at_point(DATA.assign(x=DATA.x.where(DATA.x > 0, 1e-6)))


@pytest.mark.parametrize("stray", ["n/a", ".", "1,5", "#DIV/0!"])
@pytest.mark.parametrize("column", ["x", "age"])
def test_stray_text_in_numbers(fit, stray, column):
    with refused(f"'{column}'.*'{stray}' in 1 row"):
        fit(DATA.assign(**{column: DATA[column].astype(object).mask(DATA.index == 9, stray)}))


def test_a_column_of_decimal_commas_or_dates_is_not_dummies(fit):
    with refused("'age' looks numeric"):
        fit(DATA.assign(age=[f"{v:g},5" for v in DATA.age]))
    with refused("dates"):
        fit(DATA.assign(age=pd.to_datetime(DATA.age, unit="D")))


def test_labelled_treatment(fit):
    labelled = DATA.assign(x=pd.Categorical(DATA.x.astype(object).mask(DATA.x == 0, "none")))
    with refused("'x'.*convert_categoricals=False"):
        fit(labelled)


def test_points_that_do_not_fit_the_data(at_point):
    for data, point, problem in [
        (DATA, "at=-1", "No rows have x = -1"),
        (DATA.assign(x=0), "at=0", "All rows have x = 0"),
        (DATA, "at=5", "interior point"),
        (
            DATA.assign(x=DATA.x.mask(DATA.index < 9, -99)),
            "at=0",
            "interior point, with 9 rows below",
        ),
        (DATA.assign(x=10 * (DATA.x > 0)), "at=0", "only one other value"),
    ][: -1 if at_point.method == "heckman" else None]:  # which needs no dose
        with refused(f"{problem}.*ranges from.*mass points are"):
            at_point(data, point=point)


@pytest.mark.parametrize("actual", ["agee", "Age", "age "])
def test_misspelt_column(fit, actual):
    with refused(f"Did you mean '{actual}'"):
        fit(DATA.rename(columns={"age": actual}))


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.parametrize(
    ("x", "control"), [("cigs per day", "Løn"), ("a.b", "C"), ("n", "V"), ("lambda", "I")]
)
@pytest.mark.thorough
def test_awkward_names(fit, x, control):
    data = DATA.rename(columns={"x": x, "age": control})
    result = fit(data, f"{control} + I({control}^2) + C(female)", x=f"`{x}`" if " " in x else x)
    same(result, fit(DATA, "age + I(age^2) + C(female)"))
    assert x in result.summary() and (
        fit.method in ("exogeneity", "bounds", "ame") or control in result.summary()
    )


@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_dotted_and_backticked_names_inside_calls(fit):
    data = DATA.rename(columns={"age": "a.b", "female": "n"})
    same(fit(data, "log(a.b) + np.sign(`n`)"), fit(DATA, "log(age) + female"))


@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_collinear_columns(fit):
    data = DATA.assign(male=1 - DATA.female, twice=2 * DATA.x, z2=2 * DATA.z)
    with pytest.warns(br.BunchregWarning, match="collinear with other terms: male"):
        result = fit(data, "age + female + male")
    same(result, fit(data))
    with refused("[xz] is constant or collinear"):
        fit(data, "z2" if fit.marker == "select" else "twice")


def test_collinear_correction():
    with refused(r"bunch\(x\) is collinear"):
        br.fit("y ~ x | bunch(x) + none", DATA.assign(none=DATA.x == 0), cells=1)


@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_badly_scaled_columns(fit):
    expected = fit(DATA, "age + I(age^2) + female")
    for change in (
        {"age": DATA.age + 1980},
        {"age": 1e8 + 1e6 * DATA.age},
        {"female": 50 + DATA.female / 1024},
    ):
        same(fit(DATA.assign(**change), "age + I(age^2) + female"), expected, terms=FIRST)
    tonnes = fit(DATA.assign(y=DATA.y / 1e6), "age + I(age^2) + female")
    same(tonnes, expected, scale=1 if fit.method == "sign" else 1e-6, terms=FIRST)


@pytest.mark.expects(
    "first-stage-only", "groups-set-aside", "heaped-selection", "rounded-treatment"
)
@pytest.mark.parametrize("bunched", [True, False])
def test_a_category_on_one_side_of_the_point(at_point, bunched):
    rows = DATA.index[(DATA.x == 0) == bunched][:25]
    data = DATA.assign(region=DATA.region.mask(DATA.index.isin(rows), "island"))
    try:
        result = at_point(data, "age + region")
    except br.BunchregError as error:
        assert "island" in str(error)
    else:
        assert np.isfinite(result.params).all() and np.isfinite(result.std_errors.iloc[0])
        assert result.nobs == len(data) or "island" in words(result)


@pytest.mark.expects(
    "failed-draws-for-term", "heaped-selection", "rounded-treatment", "ties-matter"
)
@pytest.mark.parametrize("name", ["ols", "2sls", "tobit", "tails", "exogeneity", "selection"])
@pytest.mark.parametrize("level", ["abroad", "rare"], ids=["baseline", "other"])
def test_a_rare_level_under_the_bootstrap(name, level):
    data = DATA.head(300).copy()
    data.loc[[data.index[data.x == 0][0], data.index[data.x > 0][0]], "region"] = level
    result = ENTRIES[name](data, "age + region", bootstrap="pairs", reps=150)
    assert (
        result.draws.columns.equals(result.params.index) and result.draws.iloc[:, 0].notna().all()
    )
    assert np.isfinite(result.std_errors).all()
    if name != "exogeneity":
        gaps = result.draws.filter(like="region").isna().sum().max()
        assert gaps > 5 and f"({gaps})" in words(result)


def test_too_many_failed_draws(fit):
    data = DATA.head(300).assign(x=lambda d: d.x.where(d.index.isin(d.index[d.x > 0][:2]), 0))
    if fit.method == "ols":
        with refused("of 100 bootstrap draws failed"):
            fit(data, vcov="bootstrap", reps=100)
    elif fit.has_point:
        with pytest.raises(br.BunchregError):
            fit(data, bootstrap="pairs", reps=100)


@pytest.mark.expects("heaped-selection", "odd-first-dose", "rounded-treatment")
@pytest.mark.thorough
def test_copied_rows_clustered_on_the_original(fit):
    data = DATA.assign(row=DATA.index)
    is_local = fit.method in ("exogeneity", "bounds", "ame") and "variant" not in fit.options
    options = {"bandwidth": 8} if is_local else {}
    options |= {"deconvolution": "normal"} if fit.method == "ame" else {}
    copied = fit(pd.concat([data] * 5), cluster="row", reps=150, **options)
    assert copied.std_errors.iloc[0] == pytest.approx(
        fit(data, reps=150, **options).std_errors.iloc[0], rel=0.25
    )


@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_whole_weights_are_the_expanded_data(fit):
    same(
        fit(DATA, weights="w", vcov="none"),
        fit(DATA.loc[DATA.index.repeat(DATA.w)], vcov="none"),
        errors=False,
    )


@pytest.mark.thorough
@pytest.mark.expects(
    "curvature-could-explain", "heaped-selection", "rounded-treatment", "weak-for-published"
)
def test_the_scale_of_sampling_weights_is_irrelevant(fit):
    expected = fit(DATA, weights=DATA.w / 7)
    same(fit(DATA, weights=DATA.w * 1500), expected)
    same(fit(DATA, weights="w", weight_type="sampling"), expected)
    survey = np.resize([1, 40, 75, 230], len(DATA))
    result = fit(DATA, weights=survey)
    same(result, fit(DATA, weights=survey / 100))
    assert "Kish" in words(result) and "weight_type=" in words(fit(DATA, weights="w"))


@pytest.mark.expects("heaped-selection", "narrow-at-point", "rounded-treatment")
def test_frequencies_are_the_expanded_data_in_the_errors_too(fit):
    data = DATA.head(500).assign(w=lambda d: 1 + d.index % 14)
    options = {"reps": 60 if fit.method in ("bounds", "correction") else 20}
    counted = fit(data, weights="w", weight_type="frequency", **options)
    expanded = fit(data.loc[data.index.repeat(data.w)], **options)
    is_analytic = counted.glance()["vcov"][0] == "robust"
    same(counted, expanded, errors=is_analytic, rtol=1e-6)
    assert counted.std_errors.iloc[0] == pytest.approx(expanded.std_errors.iloc[0], rel=0.6)
    for options, problem in [({"weights": data.w / 2}, "whole numbers"), ({}, "not given")]:
        with refused(problem):
            fit(data, weight_type="frequency", **options)


def test_unusable_samples(fit):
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
            fit(data, **options)
    with refused("fewer rows than columns"):
        fit(DATA.head(12), "age + I(age^2) + C(id) * z:female + region * w".replace("z:", "age:"))


@pytest.mark.expects(
    "curvature-could-explain",
    "first-step-misfit",
    "heaped-selection",
    "rounded-treatment",
    "ties-matter",
)
def test_a_coarse_treatment(at_point):
    data = DATA.assign(x=np.array([0, 10, 20, 40])[np.digitize(DATA.x, [0.5, 6, 12])])
    if at_point.method in ("bounds", "ame"):
        with refused("distinct treatment values"):
            at_point(data)
    else:
        result = at_point(data)
        assert np.isfinite(result.std_errors).all()
        is_local = at_point.method == "exogeneity" and "variant" not in at_point.options
        assert not is_local or result.glance()["bandwidth"][0] > 40


@pytest.mark.expects("collinear-dropped", "controls-unused", "no-clear-jump")
@pytest.mark.parametrize("method", ["correction", "bounds", "ame"])
@pytest.mark.parametrize("controls", ["age + female", "region + C(female)", "one + age", "one"])
def test_cells_on_any_kind_of_control(method, controls):
    data = DATA.astype({"age": int, "female": int}).assign(one=1)
    result = br.fit(f"y ~ x | bunch(x) + {controls}", data, method, cells=2, vcov="none")
    assert result.glance()["n_cells"][0] == (1 if controls == "one" else 2)


@pytest.mark.expects("groups-set-aside", "rounded-treatment", "thin-cells")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("correction", {}),
        ("correction", {"expectation": "tail_symmetry"}),
        ("ame", {}),
        ("bounds", {}),
    ],
)
def test_cells_with_one_kind_of_row_are_reported(method, options):
    few = DATA.index % 9 == 0
    data = DATA.assign(group=np.where(few, np.where(DATA.x == 0, "stuck", "free"), "mixed"))
    result = br.fit("y ~ x | bunch(x) + age", data, method, cells="group", reps=10, **options)
    assert (
        np.isfinite(result.std_errors).all()
        and "stuck" in words(result)
        and "free" in words(result)
    )


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.thorough
def test_workers_global_state_and_the_frame(fit):
    data, state = DATA.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    draws = [fit(data, vcov="bootstrap", reps=12, seed=3, n_jobs=jobs).draws for jobs in (1, 4)]
    pd.testing.assert_frame_equal(*draws, check_exact=True)
    assert not draws[0].equals(fit(data, vcov="bootstrap", reps=12, seed=4).draws)
    pd.testing.assert_frame_equal(data, DATA)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_a_result_does_not_follow_later_changes_to_the_data(fit):
    data = {name: DATA[name].to_numpy(copy=True) for name in DATA}
    result = fit(data, weights="w")
    before = result.augment()
    for name in [*NUMERIC, "w"]:
        data[name][:] = 1
    pd.testing.assert_frame_equal(result.augment(), before)


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.thorough
def test_pickles_are_small_and_open_in_a_new_process(tmp_path):
    def inside(entry):
        huge, halve = np.ones(5_000_000), lambda values: values / 2
        return entry(
            DATA, "halve(age) + np.sqrt(female)", context={"halve": halve, "huge": huge, "np": np}
        )

    results = [inside(entry) for entry in ENTRIES.values()]
    assert max(len(pickle.dumps(result)) for result in results) < 1_000_000
    (tmp_path / "fits").write_bytes(pickle.dumps(results))
    code = (
        "import pickle, sys; fits = pickle.load(open('fits', 'rb')); fits[2].marginal_effects(); "
        "sys.stdout.buffer.write(repr(fits).encode())"
    )
    assert subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True
    ).stdout.decode() == repr(results)


@pytest.mark.thorough
@pytest.mark.expects("heaped-selection", "rounded-treatment")
def test_users_text_stays_text(fit):
    data = DATA.rename(columns={"y": "<script>", "x": "a|b"}).assign(
        region=DATA.region.replace("north", "q<$5k & 10%_a")
    )
    result = fit(data, "age + region", y="`<script>`", x="`a|b`")
    table = br.etable({"q<$5k & 10%_a": result, "a|b": result})
    for markup in (result._repr_html_(), table.to_html(), table.to_markdown()):
        assert "<script>" not in markup and "&lt;script&gt;" in markup and "q<" not in markup
    assert (
        r"q\textless{}\$5k \& 10\%\_a" in table.to_latex() and r"a\textbar{}b" in table.to_latex()
    )
    assert {
        line.replace(r"\|", "").count("|")
        for line in table.to_markdown().splitlines()
        if line.startswith("|")
    } == {4}
    result.plot().figure.canvas.draw()


@pytest.mark.thorough
@pytest.mark.expects("few-clusters", "heaped-selection", "rounded-treatment", "weak-for-published")
def test_switching_vcov(fit):
    results = [
        fit(DATA, vcov="bootstrap", reps=40),
        fit(DATA, cluster="region", reps=40),
        fit(DATA, vcov="none"),
    ]
    tidy = [result.tidy().iloc[0] for result in results]
    assert tidy[0].estimate == tidy[1].estimate == tidy[2].estimate
    assert (tidy[0].iloc[2:] != tidy[1].iloc[2:]).all() and tidy[2].iloc[2:].isna().all()
    for result, row in zip(results, tidy, strict=True):
        cell = br.etable(result).to_frame().iloc[0, 0]
        assert fit.method == "bounds" or cell.count("*") == sum(
            row.p_value < p for p in (0.1, 0.05, 0.01)
        )


@pytest.mark.thorough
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
def test_oversized_designs_are_refused_before_memory_is_taken(fit, controls, big):
    tracemalloc.start()
    with refused("limit"):
        fit(big, controls)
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


@pytest.mark.thorough
def test_a_thousand_dummies_work():
    import statsmodels.api as sm

    data = clean(12_000).assign(id=lambda d: d.index % 1001)
    within = data[["y", "x"]] - data.groupby("id")[["y", "x"]].transform("mean")
    expected = sm.OLS(within.y, within.x).fit().params["x"]
    assert br.fit("y ~ x | C(id)", data).params["x"] == pytest.approx(expected)
    dummies = pd.get_dummies(data.id, prefix="d", drop_first=True)
    listed = br.fit("y ~ x | bunch(x) + many", data.join(dummies), context={"many": list(dummies)})
    assert len(listed.params) == 1003 and abs(listed.params["x"] - 10) < 4 * listed.std_errors["x"]


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ENTRIES)
def test_a_clean_fit_emits_no_warning(name):
    options = {"ties": "exact"} if name == "tails" else {}
    result = ENTRIES[name](
        clean(20_000).assign(x=lambda d: d.x * np.linspace(0.8, 1.2, len(d))), **options
    )
    assert not result.warnings and result._repr_html_() and len(result.augment()) == 20_000


def test_non_convergence_is_an_error(monkeypatch):
    from bunchreg.numerics import newton

    monkeypatch.setitem(newton.maximise.__kwdefaults__, "most", 1)
    with refused("did not converge"):
        ENTRIES["tobit"](DATA)


INTERRUPTED = """
import multiprocessing, os, signal, sys, threading, time
import bunchreg as br
data = br.datasets.simulate("births", int(sys.argv[1]))
threading.Timer(5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    br.fit(data.attrs["formula"], data, vcov="bootstrap", reps=500_000, n_jobs=2)
except KeyboardInterrupt:
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.3)
        if time.process_time() - before < 0.03 and not multiprocessing.active_children():
            print("idle")
            break
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("rows", [2000, 30_000], ids=["processes", "threads"])
@pytest.mark.thorough
def test_an_interrupt_leaves_no_worker_running(rows):
    assert (
        subprocess.run(
            [sys.executable, "-c", INTERRUPTED, str(rows)],
            capture_output=True,
            text=True,
            timeout=120,
        ).stdout
        == "idle\n"
    )
