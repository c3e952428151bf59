"""Every estimator on data as users bring them: the clean answer, or a clear message.

What the design step settles for them all is in data/test_forms.py and design/test_bad_data.py.
"""

import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support.built import refused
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


def messy(zeros):
    """`DATA` with a mess of each kind. Its first 15 rows each lack a value."""
    gaps = DATA[DATA.x > 0].head(15).reset_index(drop=True)
    for column, rows in {"age": range(4), "w": range(4, 8), "id": range(8, 12)}.items():
        gaps.loc[rows, column] = np.nan
    gaps.loc[12:, "x"] = np.nan
    data = pd.concat([gaps, DATA], ignore_index=True)
    data = data.assign(
        y=data.y.astype("float32"),
        x=data.x.mask(data.x == 0, np.resize(zeros, len(data))),
        age=data.age.astype("Int8"),
        female=data.female.astype("boolean"),
        z=[f" {value:g}" for value in data.z],
        region=data.region + np.where(data.index % 2, "  ", ""),
        team=pd.Categorical(data.team, range(-1, 9)),
    )
    names = {"x": "cigs per day", "age": "Løn.b", "female": "C"}
    return data.rename(columns=names).set_axis([f"row {row % 500}" for row in data.index])


@pytest.mark.expects(
    "heaped-selection", "look-alike-labels", "noisy-first-step", "rounded-treatment"
)
def test_a_messy_frame_gives_the_clean_answer(fit):
    zeros = [5e-79, 0, -1e-17] if fit.has_point else [0]
    data = messy(zeros)
    result = fit(
        data,
        "center(Løn.b) + C + region",
        x="`cigs per day`",
        weights=data.w,
        cluster=list(data.id),
    )
    expected = fit(DATA, "center(age) + female + region", weights="w", cluster="id", checks=False)
    same(result, expected)
    assert "15 rows with missing" in words(result) and "cigs per day" in words(result)
    rows = result.augment()
    assert rows.index.equals(data.index) and rows[:15].isna().all(axis=None)
    found = rows[15:].set_axis(DATA.index).rename(columns={"index(cigs per day)": "index(x)"})
    pd.testing.assert_frame_equal(found, expected.augment())
    pd.testing.assert_frame_equal(data, messy(zeros))


@pytest.mark.expects("heaped-selection")
@pytest.mark.parametrize("name", ["selection", "heckman"])
def test_a_selected_row_with_no_outcome_stays_in_the_first_stage(name):
    result = ENTRIES[name](DATA.assign(y=DATA.y.mask(DATA.index == DATA.x.idxmax())), vcov="none")
    assert result.nobs == len(DATA) and "1 with no y" in words(result)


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


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.many_cases
def test_collinear_columns(fit):
    data = DATA.assign(male=1 - DATA.female, twice=2 * DATA.x, z2=2 * DATA.z)
    with pytest.warns(br.BunchregWarning, match="collinear with other terms: male"):
        result = fit(data, "age + female + male")
    same(result, fit(data, checks=False))
    with refused("[xz] is constant or collinear"):
        fit(data, "z2" if fit.marker == "select" else "twice")


def test_collinear_correction():
    with refused(r"bunch\(x\) is collinear"):
        br.fit("y ~ x | bunch(x) + none", DATA.assign(none=DATA.x == 0), cells=1)


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.many_cases
def test_badly_scaled_columns(fit):
    scale = 1 if fit.method == "sign" else 1e-6
    fit = partial(fit, controls="age + I(age^2) + female", reps=3)
    expected = fit(DATA, checks=False)
    years = DATA.assign(age=DATA.age + 1980, female=50 + DATA.female / 1024)
    same(fit(years), expected, terms=FIRST)
    tonnes = DATA.assign(age=1e8 + 1e6 * DATA.age, y=DATA.y / 1e6)
    same(fit(tonnes), expected, scale=scale, terms=FIRST)


@pytest.mark.expects(
    "first-stage-only", "groups-set-aside", "heaped-selection", "rounded-treatment"
)
@pytest.mark.parametrize("bunched", [True, False])
@pytest.mark.many_cases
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
@pytest.mark.many_cases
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
@pytest.mark.many_cases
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


@pytest.mark.expects(
    "curvature-could-explain",
    "first-step-misfit",
    "heaped-selection",
    "rounded-treatment",
    "ties-matter",
    "heaped-treatment",
)
@pytest.mark.many_cases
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
@pytest.mark.many_cases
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
@pytest.mark.many_cases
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
