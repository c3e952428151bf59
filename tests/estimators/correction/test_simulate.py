"""fit.simulate(): samples like the user's own."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.designs import bunched
from support.ranked import ranked
from support.two_samples import FORMULA, people

import bunchreg as br
from bunchreg.errors import OptionError

DATA = people(4000, 0)
MOMENTS = {  # skewness and excess kurtosis
    "normal": (0, 0),
    "heteroskedastic": (0, 0),
    "logistic": (0, 1.2),
    "triangular": (0, -0.6),
    "uniform": (0, -1.2),
    "mixture": (0, -2 * (7 / 11) ** 4),
}


@pytest.fixture(scope="module")
def fit():
    return br.correct(FORMULA, DATA)


@pytest.mark.parametrize("shape", MOMENTS)
@pytest.mark.many_cases
def test_each_shape_has_the_fitted_mean_and_spread(fit, shape):
    data, b = fit.simulate(100_000, shape), fit.first_step.params
    eta = data.latent - b["Intercept"] - b["z"] * data.z - np.r_[0, b.iloc[1:3]][data.g]
    np.testing.assert_allclose([eta.mean(), eta.std()], [0, b["scale"]], atol=0.012)
    np.testing.assert_allclose([stats.skew(eta), stats.kurtosis(eta)], MOMENTS[shape], atol=0.1)
    np.testing.assert_array_equal(data.x, data.latent.clip(0))


def test_the_skewed_shape_keeps_the_pile_and_the_mean_dose(fit):
    data = fit.simulate(30_000, "skewed")
    np.testing.assert_allclose(
        [data.x.mean(), data.x.eq(0).mean()], [DATA.x.mean(), 0.46], atol=0.03
    )
    with pytest.warns(br.BunchregWarning, match="skewed"):
        tobit = br.correct(FORMULA, data)
    skewed, truth = br.correct(FORMULA, data, expectation="skewed"), data.attrs["truth"]["effect"]
    assert abs(tobit.params["x"] - truth) > 10 * tobit.std_errors["x"]
    assert abs(skewed.params["x"] - truth) < 3 * skewed.std_errors["x"]


@pytest.mark.expects("jump-left")
def test_heteroskedastic_follows_the_spread_in_the_data():
    data = DATA.assign(x=DATA.x * (1 + DATA.g))
    fit = br.correct("y ~ x | bunch(x) + C(g)", data)
    spreads = [fit.simulate(20_000, s).groupby("g").latent.std() for s in list(MOMENTS)[:2]]
    assert np.ptp(spreads[0]) < 0.1 and spreads[1][2] > 1.5 * spreads[1][0]


CASES = {
    "plain": (FORMULA, DATA, {}),
    "cells": (FORMULA, DATA, {"cells": "g", "weights": "w"}),
    "below": ("y ~ x | bunch(x, at=3) + z + fe(g:s)", DATA.assign(x=3 - DATA.x), {}),
    "rounded": (FORMULA, DATA.assign(x=(2 * DATA.x).round() / 2), {}),
    "two corners": (f"{FORMULA} + bunch(x, at=1.5)", DATA.assign(x=DATA.x.clip(0, 1.5)), {}),
    "ready-made": (
        "log(v) ~ x + sq | bunch(x) + z",
        DATA.assign(v=np.exp(DATA.y), sq=DATA.x**2),
        {},
    ),
    "computed": ("y ~ x | bunch(x) + z + I(kind == 'b')", DATA.assign(kind=[*"ab"] * 2000), {}),
    "delta by": (FORMULA, DATA, {"delta_by": "s"}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.expects("noisy-first-step", "collinear-dropped", "jump-left")
@pytest.mark.many_cases
def test_the_same_call_recovers_its_own_estimates(case):
    formula, data, options = CASES[case]
    fit = br.correct(formula, data, **options)
    simulated = fit.simulate(40_000)
    again, truth = (
        br.correct(simulated.attrs["formula"], simulated, **options),
        simulated.attrs["truth"],
    )
    assert truth["effect"] == fit.params["x"] and truth["delta"] == fit.params["bunch(x)"]
    terms = [term for term in fit.params.index if term in truth or term == "z"]
    assert (abs(again.params - fit.params)[terms] < 3.5 * again.std_errors[terms]).all()
    assert "simulated" in str(again) and abs(simulated.x.mean() - data.x.mean()) < 0.03
    assert again.glance()["r_squared"][0] == pytest.approx(fit.glance()["r_squared"][0], abs=0.02)


def test_seeds_sizes_and_the_usual_controls(births):
    fit = br.correct("bwt ~ cigs | bunch(cigs) + controls", births)
    first = fit.simulate()
    pd.testing.assert_frame_equal(first, fit.simulate(seed=0))
    assert len(first) == fit.nobs and not first.equals(fit.simulate(seed=1))
    assert (first.cigs % 1 == 0).all() and set(first.faminc) <= set(births.faminc)
    assert first.attrs["controls"] == births.attrs["controls"]


def test_frequencies_become_rows():
    fit = br.correct(FORMULA, DATA.assign(f=1 + 2 * DATA.s), weights="f", weight_type="frequency")
    data = fit.simulate()
    assert len(data) == 4000 + 2 * DATA.s.sum() and (data.f == 1).all()
    assert (data.g == 1).mean() == pytest.approx(0.6, abs=0.03)


def test_clusters_keep_their_common_shock():
    data = DATA.assign(y=DATA.y + np.random.default_rng(1).normal(size=50)[DATA.town])
    fit = br.correct(FORMULA, data, cluster="town")
    again = br.correct(FORMULA, fit.simulate(), cluster="town")
    assert again.std_errors["Intercept"] == pytest.approx(fit.std_errors["Intercept"], rel=0.3)


def exogeneity(data):
    return br.exogeneity_test(FORMULA, data, variant="linear")


@pytest.mark.thorough
def test_size_and_power_through_monte_carlo(fit):
    rates = [
        br.monte_carlo(exogeneity, fit.simulate, n=400, delta=delta, reps=60, n_jobs=1)
        .to_frame()["reject_5"]
        .item()
        for delta in (0, None)
    ]
    assert rates[0] < 0.15 and rates[1] > 0.9


@pytest.mark.parametrize(
    ("formula", "options", "call", "message"),
    [
        (FORMULA, {}, {"shape": "gamma"}, "Choose from 'normal'"),
        (FORMULA, {}, {"n": 0}, "n=0"),
        (FORMULA, {"model": "partially_linear", "vcov": "none"}, {}, "model='linear'"),
        ("I(y / 2) ~ x | bunch(x)", {}, {}, "Add that outcome"),
        (f"{FORMULA} + z.shift(1)", {}, {}, "reads other rows"),
    ],
)
def test_refusals(formula, options, call, message):
    with pytest.raises(OptionError, match=message):
        br.correct(formula, DATA, **options).simulate(**call)


@pytest.mark.thorough
def test_each_estimate_is_compared_with_its_own_truth(fit):
    def study(estimator, simulator=fit.simulate, **options):
        return br.monte_carlo(estimator, simulator, reps=10, n_jobs=1, **options)

    delta = study(lambda data: br.correct(FORMULA, data), term="bunch(x)")
    assert (delta.runs["truth"] == fit.params["bunch(x)"]).all()
    assert abs(delta.to_frame()["bias"].item()) < 0.15 and "follows bunch(x)" in delta.notes[1]
    test = study(lambda data: br.exogeneity_test(FORMULA, data, variant="dummy"))
    assert "bias" not in test.to_frame() and test.to_frame()["reject_5"].item() == 1
    bent = "y ~ x + I(x^2) | bunch(x) + z"
    slopes = study(
        lambda d: br.correct(bent, d).marginal_effects(), br.correct(bent, DATA).simulate
    )
    assert "coverage" not in slopes.to_frame() and "pass truth=" in slopes.notes[1]


@pytest.mark.parametrize("term", ["poly(x, 2)", "bs(x, df=4)", "cr(x, df=3)", "scale(x)"])
@pytest.mark.filterwarnings("ignore::bunchreg.errors.BunchregWarning")
def test_a_study_keeps_the_fits_own_basis(term):
    formula = f"y ~ {term} | bunch(x) + z + g"
    fit = br.correct(formula, ranked(800, recording="linear", share=0.3), checks=False)
    sample = fit.simulate(20_000)
    json.dumps(sample.attrs)  # as to_parquet does
    again, own = br.correct(formula, sample, checks=False), fit.params.index[0]
    assert abs(again.params[own] - sample.attrs["truth"][own]) < 3.5 * again.std_errors[own]
    assert again.std_errors[own] < fit.std_errors[own] / 3


def test_a_simulated_frame_keeps_a_centred_spline():
    formula = "y ~ cr(x, df=3, constraints='center') | bunch(x) + z"
    fit = br.correct(formula, bunched(), checks=False)
    again = br.correct(formula, fit.simulate(n=20_000, seed=1), checks=False)
    assert (abs(again.params - fit.params) < 4 * again.std_errors).all()
