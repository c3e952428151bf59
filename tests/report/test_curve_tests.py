"""Tests of a whole curve, and the tests that an outcome is normal beside the point."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.curve_samples import beside_the_point, curve

import bunchreg as br
from bunchreg.errors import OptionError
from bunchreg.inference.estimates import Estimates, draw_covariance


@pytest.mark.thorough
@given(st.integers(0, 999), st.floats(0, 3), st.booleans(), st.sampled_from([None, 8]))
def test_the_test_of_zero_and_the_band_never_disagree(seed, shift, percentile, df):
    rng = np.random.default_rng(seed)
    values = shift + rng.normal(size=4)
    draws = values + rng.gamma(2, size=(199, 4)) - 2
    found = Estimates(
        tuple("abcd"), values, draw_covariance(draws), draws, df, percentile=percentile
    )
    for level in (0.5, 0.8, 0.9, 0.95, 0.99):
        low, high = found.band(level).T
        assert (found.band_pvalue() < 1 - level) == ((low > 0) | (high < 0)).any()


def test_independent_points_give_sidaks_p_value():
    found = Estimates(tuple("abc"), np.array([0.5, -2.2, 1.0]), np.eye(3))
    assert found.band_pvalue() == pytest.approx(1 - (1 - 2 * stats.norm.sf(2.2)) ** 3, abs=0.005)


def test_zero_and_constant_are_told_apart(tmp_path):
    flat, bent = curve(0.5), curve(0, 0.3)
    assert flat.test("zero").pvalue < 0.001 and flat.test("constant").pvalue > 0.05
    assert bent.test("constant").pvalue < 0.001 and bent.test("constant").passed is False
    bent.save(tmp_path / "curve.json")
    assert br.load(tmp_path / "curve.json").test("constant").pvalue == bent.test("constant").pvalue
    check = bent.test("constant")
    np.testing.assert_allclose(check.tidy()["deviation"], bent.params - bent.params.mean())
    assert check.plot().get_ylabel() == "Distance from the mean of the curve"


def test_a_curve_that_the_model_makes_flat():
    check = curve(0.5, terms="x").test("constant")
    assert check.pvalue == 1 and "nothing to test" in check.finding


def test_each_line_is_constant_on_its_own():
    data = br.datasets.simulate("selection", 1500)
    fit = br.fit(
        data.attrs["formula"], data, reps=20, thresholds=10, n_jobs=1, ignore="outside-support"
    )
    lines = fit.effect(0, [1, 2], v=[0.7, 0.8, 0.9])
    deviations = lines.test("constant").tidy()["deviation"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(deviations.sum(axis=1), 0, atol=1e-12)
    assert len(lines.test("constant", line="educ: 0 → 2").tidy()) == 3
    with pytest.raises(OptionError, match="two points or more"):
        fit.derivative().test("constant")


@pytest.mark.parametrize(
    ("options", "null", "message"),
    [
        ({}, "flat", "Choose from 'zero', 'constant'"),
        ({"vcov": "none"}, "zero", "needs standard errors"),
        ({"vcov": "bootstrap", "reps": 10}, "zero", "too few"),
    ],
)
@pytest.mark.many_cases
def test_refusals(options, null, message):
    with pytest.raises(OptionError, match=message):
        curve(**options).test(null)


@pytest.mark.expects("overstated-selection")
def test_normality_is_checked_where_it_is_assumed():
    normal, heavy = (beside_the_point(1, way, deconvolution="published") for way in (False, True))
    assert normal.diagnose(reps=100)["distribution_test"].passed
    check = heavy.distribution_test(reps=100)
    assert check.passed is False and "Use the default estimator" in check.finding
    assert check.tidy().iloc[0][["p_KS", "p_GK"]].max() < 0.05 and len(check.plot()) == 1
    assert "distribution_test" not in beside_the_point(1).diagnose()
