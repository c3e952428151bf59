"""grouped=True gives what the ordinary call gives, or says what it cannot do."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.grouped_fits import assert_same, births

import bunchreg as br
from bunchreg.errors import OptionError

pytestmark = pytest.mark.filterwarnings(
    # Each test compares the findings of two fits, whatever those are.
    "ignore::bunchreg.BunchregWarning"
)
BUNCH = "y ~ x | bunch(x) + age + C(region)"


def check(formula, data, call=br.fit, rtol=1e-7, **options):
    plain, grouped = (call(formula, data, grouped=way, **options) for way in (False, True))
    assert_same(grouped, plain, rtol)
    return grouped, plain


ANALYTIC = {
    "ols": {"method": "ols"},
    "tobit": {},
    "logistic": {"expectation": "logistic"},
    "skewed": {"expectation": "skewed"},
    "scale": {"scale": "age"},
    "own": {"expectation": -4.0},
    "local": {"method": "exogeneity"},
    "linear": {"method": "exogeneity", "variant": "linear"},
    "dummy": {"method": "exogeneity", "variant": "dummy"},
    "describe": {"call": br.describe},
}
WEIGHTS = [{}, {"weights": "w"}, {"weights": "f"}, {"weights": "f", "weight_type": "frequency"}]
CLUSTERS = [None, "state", ["state", "year"]]


@pytest.mark.thorough
@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    skew=st.sampled_from([0.0, 0.4]),
    method=st.sampled_from(list(ANALYTIC.values())),
    weights=st.sampled_from(WEIGHTS),
    cluster=st.sampled_from(CLUSTERS),
    effects=st.sampled_from(["", " + fe(year)", " + fe(year) + fe(state)"]),
    several=st.sampled_from([{}, {}, {}, {"split": "boy"}, {"outcomes": "y + other"}]),
)
def test_grouping_changes_nothing(seed, skew, method, weights, cluster, effects, several):
    several = dict(several)
    formula = several.pop("outcomes", "y") + BUNCH[1:] + effects
    check(formula, births(1500, seed, skew), **method, **weights, **several, cluster=cluster)


@pytest.mark.parametrize("method", ANALYTIC)
@pytest.mark.many_cases
def test_continuous_weights_are_exact_in_every_method(method):
    grouped, _ = check(BUNCH, births(), weights="w", **ANALYTIC[method])
    assert "Grouped:" in str(grouped) and grouped.nobs > 2500


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"cells": 4, "cell_effects": True},
        {"cells": "region", "expectation": "skewed"},
        {"cells": 3, "expectation": "exponential"},
        {"cells": 3, "expectation": "tail_symmetry", "vcov": "analytic"},
        {"cells": 6, "expectation": "symmetry", "vcov": "analytic"},
        {"cells": 6, "expectation": "location_scale", "vcov": "none"},
        {"smooth": True, "vcov": "none"},
        {"expectation": "uniform", "vcov": "none", "rtol": 1e-5},
        {"delta_by": "boy", "first_stage": "bs(age, df=4) + C(year)"},
        {"bootstrap": "score", "reps": 20, "rtol": 1e-5},
        {"method": "bounds", "vcov": "none"},
        {"method": "exogeneity", "bandwidth": [6, 9], "exclude": 2, "degree": 2},
    ],
    ids=str,
)
def test_first_steps_and_options(options):
    check(BUNCH, births(skew=0.3), weights="w", **options)


@pytest.mark.parametrize("errors", [{"vcov": "jackknife"}, {"bootstrap": "pairs", "reps": 12}])
@pytest.mark.parametrize("method", ["ols", "correction", "exogeneity", "bounds"])
@pytest.mark.many_cases
def test_draws_of_clusters_are_the_same_draws(method, errors):
    check(BUNCH, births(), method=method, cluster="state", weights="w", n_jobs=1, **errors)


def test_two_stage_least_squares():
    check("y ~ x | endog(x) + age | C(region)", births(), method="2sls", weights="w")


@pytest.mark.parametrize(
    "term",
    [
        "center(z) + I(center(z)^2)",
        "scale(z) + standardize(year, ddof=1)",
        "poly(z, 3)",
        "bs(z, df=6)",
        "bs(z, 4, None, 2, upper_bound=6, extrapolation='clip')",
        "cr(z, df=3, constraints='center')",
        "I((z - z.mean()) / z.std()) + I(z > np.median(z)) + I(z > np.quantile(z, 0.8))",
        "age.fillna(0) + I(region == 'east') + C(z // 3)",
    ],
)
def test_what_a_term_learns_counts_each_group_by_its_size(term):
    data = births().assign(z=np.random.default_rng(1).poisson(3, 3000))
    check(f"y ~ x | {term}", data, weights="w")


@pytest.mark.parametrize("outcome", ["log(y)", "I(y < 3100)", "scale(y)", "text", "flag", "huge"])
def test_outcomes_of_every_kind(outcome):
    data = births(1000, gaps=False)
    data = data.assign(text=data.y.round().astype(str), flag=data.y > 3200, huge=data.y + 1e7)
    check(f"{outcome} ~ x | bunch(x) + age", data, rtol=1e-6)


@pytest.mark.thorough
def test_a_large_sample_has_the_same_rivals():
    grouped, _ = check(BUNCH, births(40_000, skew=0.4), weights="w")
    assert "first-step-misfit" in [finding.code for finding in grouped.findings]


@pytest.mark.parametrize(("code", "split"), [(9999, None), (-9, None), (9998, "boy")])
def test_a_code_for_unknown_does_not_vanish_in_its_groups_mean(code, split):
    data = births()
    data.loc[100:139, "y"] = code
    grouped, _ = check(BUNCH, data, split=split)
    assert "missing-code" in [finding.code for finding in grouped.findings]


def test_dropped_rows_with_a_huge_outcome_cost_no_digits():
    data = births()
    data.loc[:1100, ["y", "x"]] = 1e12, np.nan
    check(BUNCH, data)
    apart = births().assign(y=lambda own: own.y + 1e12 * own.boy)
    fits = [br.fit("y ~ x", apart, grouped=grouped, split="boy") for grouped in (True, False)]
    for grouped, plain in zip(*(own.values() for own in fits), strict=True):
        np.testing.assert_allclose(grouped.std_errors, plain.std_errors, rtol=1e-5)


def test_few_clusters_are_adjusted_for_leverage_however_many_rows_they_have():
    data = births(150_000, gaps=False).assign(firm=lambda own: own.state.clip(0, 7))
    check(f"{BUNCH} + C(state):C(boy)", data, method="exogeneity", variant="linear", cluster="firm")


def test_a_table_notes_when_grouped_fits_have_other_rows():
    data = births()
    fits = [br.fit(BUNCH, data), *(br.fit(BUNCH, d, grouped=True) for d in (data, data[:2000]))]
    assert "same rows" not in str(br.etable(fits[:2])) and "same rows" in str(br.etable(fits[1:]))


@pytest.mark.thorough
def test_what_is_derived_from_a_fit():
    data, formula = births(), "y ~ x + I(x^2) | bunch(x) + age + C(region) + fe(year)"
    grouped, plain = check(formula, data, weights="w")
    for derive in (
        lambda fit: fit.sensitivity(),
        lambda fit: fit.first_step,
        lambda fit: fit.marginal_effects(at=[1, 5], given={"region": "east"}),
        lambda fit: fit.compare_first_steps(),
        lambda fit: pickle.loads(pickle.dumps(fit)).sensitivity([-3]),
    ):
        assert_same(derive(grouped), derive(plain), 1e-6)
    pd.testing.assert_series_equal(grouped.predict(data[:51]), plain.predict(data[:51]))


@pytest.mark.parametrize("call", [br.correct, br.exogeneity_test, br.describe])
@pytest.mark.many_cases
def test_plots_show_the_same_means_and_intervals(call):
    def marks(fit):
        ax = np.ravel(fit.plot())[-1]
        return np.concatenate([np.ravel(lines.get_segments()) for lines in ax.collections])

    np.testing.assert_allclose(*map(marks, check(BUNCH, births(), call, weights="w")), atol=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(y=d.y.where(d.index > 6, np.inf)),
        lambda d: d.assign(x=d.x.where(d.index > 60, -1)),
        lambda d: d.assign(w=d.w.where(d.index > 60, -1)),
        lambda d: d.assign(age=d.age.astype(object).where(d.index > 60, "n/a")),
        lambda d: d.assign(y=np.nan),
        lambda d: d.assign(x=d.x + 1),
        lambda d: d.drop(columns="age"),
    ],
)
def test_bad_data_get_the_same_error(change):
    messages = []
    for way in (False, True):
        with pytest.raises(br.BunchregError) as caught:
            br.fit(BUNCH, change(births(600)), weights="w", grouped=way)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        (BUNCH, {"vcov": "bootstrap"}, "bootstrap without clusters"),
        (BUNCH, {"method": "bounds"}, "bootstrap without clusters"),
        (BUNCH, {"method": "ame"}, "ame"),
        ("boy ~ x | age", {"method": "probit"}, "probit"),
        ("y ~ age | select(x) | year", {}, "selection"),
        ("y ~ x | endog(x) | year", {}, "sign_test"),
        (BUNCH, {"model": "partially_linear"}, "partially linear"),
        (BUNCH, {"weights": np.ones(600)}, "weights"),
        (BUNCH, {"expectation": -np.ones(600)}, "expectation"),
        (BUNCH, {"expectation": lambda data: -data.age}, "expectation"),
        (BUNCH + " + own", {"context": {"own": np.arange(600.0)}}, "own"),
        (BUNCH + " + year.shift(1)", {}, r"year.shift\(1\)"),
        (BUNCH + " + top(age)", {"context": {"top": lambda v: v.clip(0, 22)}}, "top"),
        (BUNCH + " + year.cummax()", {}, "year.cummax"),
        (BUNCH + " + I(year - year.iloc[0])", {}, "year.iloc"),
        (BUNCH + " + C(pd.qcut(state, 3))", {}, "qcut"),
        (BUNCH + " + scale(year, center=year.mean())", {}, "year.mean"),
    ],
)
def test_what_needs_single_rows_is_refused_by_name(formula, options, named):
    with pytest.raises(OptionError, match=f"{named}.* needs single rows, which grouped=True"):
        br.fit(formula, births(600), grouped=True, **options)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "state"}], ids=str)
def test_checks_by_formula_need_no_rows(options):
    grouped, plain = check(BUNCH, births(), **options)
    for name in ("residual_check", "by_truncation", "distribution_test"):
        found, expected = (getattr(fit, name)() for fit in (grouped, plain))
        pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-5, atol=1e-3)
        assert found.pvalue == pytest.approx(expected.pvalue, abs=0.002)


def test_results_have_no_rows(tmp_path):
    data = births()
    before = data.copy()
    fit = br.fit(BUNCH, data, grouped=True)
    bounds = br.bounds(BUNCH, data, grouped=True, vcov="none")
    for call in (fit.augment, fit.predict, lambda: fit.residual_check(reps=9), bounds.augment):
        with pytest.raises(OptionError, match="needs single rows"):
            call()
    fit.save(tmp_path / "fit.json")
    assert str(br.load(tmp_path / "fit.json")) == str(fit)
    pd.testing.assert_frame_equal(data, before)
