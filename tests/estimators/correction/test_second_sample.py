"""first_stage_data=: the first step on another sample."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support.ranked import ranked
from support.two_samples import CENSUS, FORMULA, SURVEY, people, second

import bunchreg as br
from bunchreg.errors import DataError, OptionError

UNCENSORED = people(1500, 1, censored=False).drop(columns="y")


def test_the_tobit_of_the_second_sample_gives_psi():
    tobit = br.correct(FORMULA, CENSUS.assign(y=people(1500, 1).y)).first_step
    b, sigma = tobit.params, tobit.params["scale"]
    index = b["Intercept"] + b["z"] * SURVEY.z + np.r_[0, b.iloc[1:3]][SURVEY.g]
    psi = index - sigma * stats.norm.pdf(index / sigma) / stats.norm.cdf(-index / sigma)
    own, fit = br.correct(FORMULA, SURVEY, expectation=psi), second()
    np.testing.assert_allclose(fit.params, own.params, rtol=1e-7)
    assert (fit.std_errors[:2] > 1.5 * own.std_errors[:2]).all()
    np.testing.assert_allclose(fit.first_step.params, b, rtol=1e-7)
    np.testing.assert_allclose(fit.first_step.std_errors, tobit.std_errors, rtol=1e-6)
    assert fit.first_step.nobs == 1500 and fit.nobs == 3000


@pytest.mark.parametrize("sign", [1, -1])
def test_observed_is_a_regression_among_the_rows_beyond_the_point(sign):
    survey, census = (d.assign(x=5 + sign * d.x) for d in (SURVEY, UNCENSORED))
    beyond = census[UNCENSORED.x <= 0]
    theirs = smf.wls("x ~ z + C(g)", beyond, weights=beyond.w).fit()
    formula = "y ~ x | bunch(x, at=5) + z + C(g)"
    fit = second(census, formula, survey, expectation="observed", weights="w")
    bunched = fit.augment()["expectation"].dropna()
    np.testing.assert_allclose(bunched, theirs.predict(survey.loc[bunched.index]), rtol=1e-9)
    np.testing.assert_allclose(fit.first_step.params[theirs.params.index], theirs.params)


@pytest.mark.parametrize(
    ("census", "options"),
    [
        (CENSUS, {"weights": "w", "cluster": "town"}),
        (CENSUS, {"cells": "g"}),
        (CENSUS, {"formula": "y ~ x | bunch(x) + z + fe(g)"}),
        (UNCENSORED, {"expectation": "observed"}),
    ],
    ids=["weights and clusters", "cells", "effects", "observed"],
)
@pytest.mark.expects("noisy-first-step")
@pytest.mark.many_cases
def test_the_formula_and_the_bootstrap_agree(census, options):
    analytic, drawn = (
        second(census, **options, **errors).std_errors[:2]
        for errors in ({}, {"vcov": "bootstrap", "reps": 120, "n_jobs": 1})
    )
    np.testing.assert_allclose(drawn, analytic, rtol=0.2)


def test_each_subgroup_has_its_own_second_sample():
    formula = "y ~ x | bunch(x) + z"
    fits = second(formula=formula, split="s")
    own = second(CENSUS[CENSUS.s == 1], formula, SURVEY[SURVEY.s == 1])
    pd.testing.assert_frame_equal(fits["s = 1"].tidy(), own.tidy())


@pytest.mark.expects("rounded-treatment")
def test_a_rounding_is_shared_or_refused():
    survey, census = (d.assign(x=(2 * d.x).round() / 2, z=d.z.round()) for d in (SURVEY, CENSUS))
    fit = second(census, survey=survey)
    assert fit.glance()["step"][0] == 0.5
    grouped = second(census, survey=survey, grouped=True)
    pd.testing.assert_frame_equal(grouped.tidy(), fit.tidy(), rtol=1e-6)
    with pytest.raises(
        DataError, match=r"rounded to multiples of 0\.5, and in the main data it is not"
    ):
        second(census)


def test_a_level_that_is_wholly_bunched_in_the_main_sample_stays():
    assert second(survey=SURVEY[(SURVEY.g > 0) | (SURVEY.x == 0)]).params.size == 6


def test_the_check_of_the_first_step_looks_at_the_second_sample():
    survey, census = people(4000, 0, skew=0.5), people(4000, 1, skew=0.5)
    with pytest.warns(br.BunchregWarning, match="expectation='skewed'") as heard:
        second(census, survey=survey)
    skewed = second(census, survey=survey, expectation="skewed")
    assert f"x is {skewed.params['x']:.4g} in place" in str(heard[0].message)
    assert abs(skewed.params["x"] - 1) < 3 * skewed.std_errors["x"]


@pytest.mark.thorough
def test_it_is_an_ordinary_result(tmp_path):
    fit = pickle.loads(pickle.dumps(second(weights="w", census=CENSUS.drop(columns="w"))))
    assert "1,500 rows" in str(fit) and "unweighted" in str(fit)
    np.testing.assert_allclose(fit.predict(SURVEY[:20]), fit.augment()["fitted"][:20])
    steps = fit.compare_first_steps(reps=2).params
    assert steps["logistic"] == pytest.approx(
        second(CENSUS.drop(columns="w"), weights="w", expectation="logistic").params["x"]
    )
    assert {"distribution_test", "residual_check", "by_truncation"} <= set(fit.diagnose(reps=3))
    fit.sensitivity().plot()
    fit.save(tmp_path / "fit.json")
    assert str(br.load(tmp_path / "fit.json")) == str(fit)


@pytest.mark.parametrize(
    ("census", "options", "message"),
    [
        (CENSUS.drop(columns="z"), {}, "first_stage_data lacks the column 'z'"),
        (CENSUS.drop(columns="s"), {"split": "s", "formula": "y ~ x | bunch(x)"}, "column 's'"),
        (CENSUS[CENSUS.g != 2], {}, "No row above x = 0 has g = 2"),
        (CENSUS[CENSUS.g != 0], {"formula": "y ~ x | bunch(x) + fe(g)"}, r"fe\(g\) = 0"),
        (CENSUS[(CENSUS.g != 1) | (CENSUS.x == 0)], {"cells": "g"}, "is in cell 1"),
        (CENSUS.assign(z=1.0), {}, "tells z from the other controls"),
        (CENSUS.assign(g=CENSUS.g + 10), {}, "coded in the same way"),
        (UNCENSORED, {}, "pass expectation='observed'"),
        (CENSUS, {"expectation": "observed"}, "there are none"),
        (None, {"expectation": "observed"}, "Pass that sample"),
        (CENSUS, {"expectation": -1}, "no use with your own"),
        (CENSUS, {"vcov": "jackknife", "cluster": "town"}, "jackknife cannot"),
    ],
)
def test_what_the_second_sample_lacks_is_named(census, options, message):
    with pytest.raises((DataError, OptionError), match=message):
        second(census, **options)


def test_rows_with_other_levels_are_counted():
    more = pd.concat([CENSUS, CENSUS[:40].assign(g=9), CENSUS[:2].assign(z=np.nan)])
    assert "42 more" in str(second(more))
    pd.testing.assert_frame_equal(second(more).tidy(), second().tidy())


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x | bunch(x) + z + fe(g)"])
def test_a_second_sample_in_other_units_is_pointed_out(formula):
    for x in (60 * CENSUS.x, CENSUS.x / 7, CENSUS.x.clip(upper=0.8)):
        with pytest.warns(br.BunchregWarning) as caught:
            second(CENSUS.assign(x=x), formula)
        assert "other-population" in [warning.message.code for warning in caught]
    assert not second(CENSUS[(CENSUS.g > 0) | (CENSUS.index % 4 == 0)], formula).warnings


def test_the_second_sample_needs_the_second_point_too():
    survey = SURVEY.assign(x=SURVEY.x.clip(upper=2))
    with pytest.raises(DataError, match="has no mass at x = 2"):
        second(formula=f"{FORMULA} + bunch(x, at=2)", survey=survey)


@pytest.mark.expects("other-population", "jump-left")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": lambda d: 1000 * d.z}, "z has a standard deviation"),
        ({"z": lambda d: d.z / 2.2}, "z has a standard deviation"),
        ({"z": lambda d: -d.z}, "z goes with x one way"),
        ({"g": lambda d: 1 - d.g}, "g goes with x one way"),
    ],
)
def test_a_control_with_other_units_or_another_sign(change, message):
    main, other = (ranked(8000, seed, "linear") for seed in (0, 1))
    formula = "y ~ x | bunch(x) + z + g"
    assert not br.correct(formula, main, first_stage_data=other).warnings
    assert message in " ".join(
        br.correct(formula, main, first_stage_data=other.assign(**change)).warnings
    )
