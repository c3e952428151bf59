import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support.designs import near
from support.pair_sums import differences, direct, kernel
from support.sign_samples import PUBLISHED, TWO, formula, sample, two_regressors

import bunchreg as br
from bunchreg.numerics.bivariate_probit import bivariate_cdf
from bunchreg.numerics.sphere_search import search


def test_without_controls_it_is_kendalls_tau_a():
    data = sample(300, effect=1, controls=0, outcome="ordered")
    expected = np.divide(*direct(data.y, data.z, 1.0))
    for sign in (1, -1):
        assert br.sign_test(formula(0), data.assign(z=sign * data.z), vcov="none").params[
            "x"
        ] == pytest.approx(expected)
    assert stats.kendalltau(data.y, data.z).statistic > 1.1 * expected


@pytest.mark.parametrize("discrete", [False, True])
def test_one_control_is_matched_directly(discrete):
    data = sample(400, effect=1, controls=1, discrete=discrete)
    weight = (
        differences(data.a) == 0
        if discrete
        else kernel(differences(data.a.rank()) / (0.3 * data.a.rank().std(ddof=0)))
    )
    fit = br.sign_test(formula(1), data, bandwidth=0.3, vcov="none")
    assert fit.params["x"] == pytest.approx(np.divide(*direct(data.y, data.z, weight)))


def test_a_single_control_is_matched_as_the_formula_codes_it():
    data = sample(400, effect=1, controls=1)
    fit = br.sign_test("y ~ x | endog(x) + I(a > 0) | z", data, vcov="none")
    assert fit.params["x"] == pytest.approx(
        np.divide(*direct(data.y, data.z, differences(data.a > 0) == 0))
    )


@pytest.mark.thorough
def test_ordering_by_the_whole_index_would_bias_tau():
    found = []
    for seed in range(40):
        data = sample(500, seed, controls=1, outcome="continuous").assign(z=lambda d: np.sign(d.z))
        fit = br.sign_test(formula(1), data, bandwidth=0.3, vcov="none")
        weight = kernel(differences(data.a) / (0.3 * data.a.std(ddof=0)))
        found.append(
            [fit.params["x"], np.divide(*direct(data.y, fit.augment()["index(x)"], weight))]
        )
    ours, printed = stats.ttest_1samp(found, 0).statistic
    assert abs(ours) < 3 and printed < -5


def test_the_second_stage_attains_the_maximum_of_its_objective():
    data = sample(500, effect=0.5)
    fit = br.sign_test(formula(2), data, bandwidth=0.3, vcov="none")
    index = fit.augment()["index(x)"]
    weight = (differences(data.x) == 0) * kernel(differences(index) / (0.3 * index.std(ddof=0)))
    scan = [
        direct(data.y, np.cos(t) * data.a + np.sin(t) * data.b, weight)[0]
        for t in np.linspace(0, 2 * np.pi, 120)
    ]
    assert direct(data.y, fit.augment()["control_index"], weight)[0] > 0.998 * max(scan)
    assert fit.index_coefficients.loc["a", "y"] == -1


def test_the_search_crosses_plateaus_and_finds_either_sign():
    for target in (np.array([0.6, -0.64, 0.48]), np.array([-1.0, 0, 0])):
        found = search(lambda v, t=target: np.floor(500 * v @ t), np.array([1.0, 0, 0]), 1e4, True)
        assert found @ target > 0.995


def test_a_row_never_pairs_with_its_own_copy():
    from bunchreg.inference.parallel import task_random

    data = sample(60, effect=2, controls=0, outcome="continuous")
    drawn = task_random(0, 0).integers(60, size=60)
    expected = np.divide(*direct(data.y[drawn], data.z[drawn], differences(drawn) != 0))
    assert br.sign_test(formula(0), data, reps=2).draws.iloc[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("regressor", "stage"),
    [
        ("binary", "probit"),
        ("ordered", "least squares"),
        ("censored", "Tobit"),
        ("continuous", "least squares"),
    ],
)
@pytest.mark.parametrize(
    ("outcome", "effect"), [("binary", -1), ("ordered", 1), ("censored", -1), ("continuous", 1)]
)
@pytest.mark.many_cases
def test_finds_the_sign_for_every_kind_of_variable(regressor, stage, outcome, effect):
    fit = br.fit(formula(2), sample(2500, 1, effect, 2, regressor, outcome), reps=20, **PUBLISHED)
    assert fit.tstats["x"] * effect > 2.5 and f"x: {stage}" in fit.summary()
    assert (
        br.fit(formula(2), sample(2500, 1, effect, 2, regressor, outcome)).tstats["x"] * effect
        > 2.5
    )
    assert fit.index_coefficients.loc["b", "y"] == pytest.approx(0.5, abs=0.3)


@pytest.mark.parametrize("stage", ["probit", "ols", "mrc"])
def test_first_stages_agree_up_to_scale(stage):
    delta = br.sign_test(formula(2), sample(4000), first_stage=stage, reps=3).index_coefficients[
        "x"
    ]
    np.testing.assert_allclose(delta / delta["z"], [0.5, 0.3, 1], atol=0.08)


@pytest.mark.parametrize("statistic", ["published", "instrument"])
def test_two_regressors_of_mixed_kinds(statistic):
    fit = br.sign_test(TWO, two_regressors(3000, 0, (1.5, -0.5)), statistic=statistic, reps=20)
    assert fit.tstats["x1"] > 3 and fit.tstats["x2"] < -3


def test_alternatives_subgroups_and_kernel_orders():
    data = pd.concat([sample(1500, 1, 1.5).assign(g="up"), sample(1500, 2, -1.5).assign(g="down")])
    fits = {
        side: br.sign_test(formula(2), data, by="g", alternative=side, reps=30)
        for side in ("two-sided", "greater", "less")
    }
    assert (
        fits["greater"].pvalues["x | g = up"] < 0.01 and fits["less"].pvalues["x | g = down"] < 0.01
    )
    np.testing.assert_allclose(fits["greater"].pvalues + fits["less"].pvalues, 1)
    np.testing.assert_allclose(
        fits["two-sided"].pvalues, 2 * np.minimum(fits["greater"].pvalues, fits["less"].pvalues)
    )
    assert fits["less"].plot().has_data()
    tau = br.sign_test(formula(2), data[data.g == "up"], vcov="none", **PUBLISHED).params["x"]
    for order in (4, 6):
        assert near(
            br.sign_test(formula(2), data[data.g == "up"], kernel_order=order, reps=20), "x", tau, 1
        )


def test_ranks_and_the_order_of_controls_change_nothing():
    data = sample(800, effect=1, controls=3, outcome="continuous")
    expected = br.sign_test(formula(3), data, vcov="none", **PUBLISHED).params["x"]
    changed = data.assign(y=np.log(data.y) ** 3, a=5 - 100 * data.a, z=data.z / 7)
    assert br.sign_test(
        "y ~ x | endog(x) + c + a + b | z", changed, vcov="none", **PUBLISHED
    ).params["x"] == pytest.approx(expected, rel=1e-7)


def test_a_weak_first_stage_warns():
    with pytest.warns(br.BunchregWarning, match="first stage for x is weak"):
        br.sign_test(formula(0), sample(300).assign(z=np.arange(300) % 2), reps=20)


@pytest.mark.parametrize(
    ("text", "words"),
    [("y ~ x1 | endog(x1) + a", "no instrument"), ("y ~ x1 + x2 | endog(x1, x2) | z1", "only 1")],
)
@pytest.mark.parametrize("method", ["sign", "2sls"])
def test_too_few_instruments(text, words, method):
    with pytest.raises(br.BunchregError, match=words):
        br.fit(text, two_regressors(200, 0), method)


def test_fertility_agrees_with_two_stage_least_squares(fertility):
    text = "worked ~ morekids | endog(morekids) | samesex"
    assert br.fit(text, fertility).tstats["morekids"] == pytest.approx(
        br.fit(text, fertility, "2sls").tstats["morekids"], rel=0.15
    )


def test_bivariate_probit():
    for a, b, rho in [(0.3, -1.2, 0.6), (-2, -0.5, -0.8), (0, 1, 0.2)]:
        expected = integrate.quad(
            lambda u, b=b, r=rho: (
                stats.norm.pdf(u) * stats.norm.cdf((b - r * u) / np.sqrt(1 - r * r))
            ),
            -9,
            a,
        )[0]
        assert bivariate_cdf(*np.array([a, b, rho])) == pytest.approx(expected, rel=1e-7)
    fit = br.fit(formula(2), sample(8000, effect=0.4), "biprobit")
    assert near(fit, "x", 0.4) and near(fit, "a", -1) and fit.std_errors["x"] < 0.08
