"""Each first step and each outcome model recovers a known effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.designs import bunched, near

import bunchreg as br

FORMULA = "y ~ x | bunch(x) + z + g"


@pytest.mark.thorough
@pytest.mark.parametrize("conditioning", [{}, {"cells": "g"}, {"smooth": 0.3}], ids=str)
@pytest.mark.parametrize("name", ["tobit", "logistic", "uniform", "exponential"])
def test_each_family(name, conditioning):
    slope = 0 if "cells" in conditioning else 0.3
    data = bunched(40_000, 1, error="normal" if name == "tobit" else name, noise=0.3, slope=slope)
    fit = br.correct(FORMULA, data, expectation=name, vcov="none", **conditioning)
    assert fit.params["x"] == pytest.approx(1, abs=0.04)
    assert br.fit(FORMULA, data, method="ols").params["x"] > 1.4


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["tail_symmetry", "symmetry"])
def test_symmetry_is_right_where_the_tobit_is_not(name):
    data = bunched(60_000, 2, error="laplace", mean=1.2, noise=0.3, slope=0)
    assert br.correct(FORMULA, data, expectation=name, cells="g", vcov="none").params[
        "x"
    ] == pytest.approx(1, abs=0.03)
    with pytest.warns(br.BunchregWarning, match="expectation='logistic'"):
        assert br.correct(FORMULA, data, cells="g").params["x"] < 0.85


def test_marginal_effects_of_polynomials_and_interactions():
    data = bunched(30_000, 3, noise=0.3).assign(y=lambda d: d.y - 0.2 * d.x**2 + 0.4 * d.x * d.g)
    fit = br.correct("y ~ x + I(x^2) + x:g | bunch(x) + z + g", data)
    b = fit.params
    average = fit.marginal_effects()
    contrast = pd.Series({"x": 1, "I(x ** 2)": 2 * data.x.mean(), "x:g": data.g.mean()})
    assert average.params["x"] == pytest.approx(contrast @ b[contrast.index], rel=1e-7)
    assert average.cov.iloc[0, 0] == pytest.approx(
        contrast @ fit.cov.loc[contrast.index, contrast.index] @ contrast, rel=1e-6
    )
    assert near(average, "x", (1 - 0.4 * data.x + 0.4 * data.g).mean())
    curve = fit.marginal_effects(at=[0, 2], given={"g": 1})
    assert near(curve, "x = 0", 1.4) and near(curve, "x = 2", 0.6)


@pytest.mark.expects("jump-left")
def test_a_term_that_depends_on_other_rows_has_no_counterfactual():
    fit = br.correct("y ~ I(x - x.rolling(5).mean()) | bunch(x) + z", bunched(500))
    with pytest.raises(br.BunchregError, match="depends on other rows"):
        fit.marginal_effects()


def test_delta_varying_with_a_control():
    data = bunched(40_000, 4, noise=0.3, slope=0.8)
    varying = data.assign(y=data.y + 0.6 * data.g * data.eta)
    fit = br.correct(FORMULA, varying, delta_by="g")
    assert near(fit, "x", 1) and near(fit, "bunch(x)", 0.5) and near(fit, "bunch(x):g", 0.6)
    assert fit.delta_test().pvalue < 1e-6
    assert br.correct(FORMULA, data, delta_by="g").delta_test().pvalue > 0.01
    # Without g:z, the term δ(g)·z'π is left in the error.
    assert not near(
        br.correct(FORMULA, varying, delta_by="g", delta_controls=False), "bunch(x):g", 0.6
    )
    by_cell = br.correct(FORMULA, varying, cells="g", delta_by="cell")
    assert by_cell.delta_test().df == 1 and by_cell.delta_test(constant=False).df == 2


@pytest.mark.thorough
def test_nonlinear_model():
    data = bunched(8000, 5, beta=0, noise=0.3).assign(
        y=lambda d: d.y + 2 * (1 - np.exp(-1.5 * d.x))
    )
    fit = br.correct(
        FORMULA,
        data,
        model=lambda d, a, b: a * (1 - np.exp(-b * d.x)),
        start={"a": 1, "b": 1},
        reps=40,
    )
    assert near(fit, "a", 2) and near(fit, "b", 1.5) and near(fit, "bunch(x)", 0.5)
    assert near(fit.marginal_effects(at=1), "x = 1", 3 * np.exp(-1.5))


def test_nonlinear_model_agrees_with_the_linear_one():
    data = bunched(1000)
    linear = br.correct(FORMULA, data).params
    own = br.correct(
        FORMULA,
        data,
        model=lambda d, correction, b, c: b * d.x + c * correction,
        start={"b": 0, "c": 0},
        vcov="none",
    )
    np.testing.assert_allclose(own.params[["b", "c"]], linear[:2], rtol=1e-6)


class NearestBins:
    def fit(self, features, target):
        self.means = pd.Series(target).groupby(np.floor(features[:, 0] * 15)).mean()

    def predict(self, features):
        return self.means[np.floor(features[:, 0] * 15)].to_numpy()


@pytest.mark.parametrize(
    "options", [{"model": "partially_linear"}, {"model": NearestBins()}], ids=["splines", "own"]
)
def test_partially_linear(options):
    rng = np.random.default_rng(6)
    z, eta = rng.uniform(-1, 1, 20_000), rng.normal(size=20_000)
    x = np.maximum(0.5 + np.cos(4 * z) + eta, 0)
    data = {"y": x + 2 * np.cos(4 * z) + 0.5 * eta + 0.5 * rng.normal(size=20_000), "x": x, "z": z}
    assert near(br.correct("y ~ x | bunch(x) + z", data, **options), "x", 1)
    assert not near(br.correct("y ~ x | bunch(x) + z", data), "x", 1)


@pytest.mark.thorough
def test_nonparametric():
    data = bunched(40_000, 7, beta=0, noise=0.2, slope=0).assign(
        y=lambda d: d.y - d.z + np.sin(d.x) + 0.5 * d.g * d.eta
    )
    fit = br.correct("y ~ x | bunch(x) + g", data, model="nonparametric", cells="g", reps=30)
    assert near(fit, "x", np.cos(data.x[data.x > 0]).mean()) and fit.std_errors["x"] < 0.05
    curve = fit.marginal_effects(at=[0.5, 1.5])
    np.testing.assert_allclose(curve.params, np.cos([0.5, 1.5]), atol=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [{}, {"expectation": "tail_symmetry", "cells": "g", "ties": "exact"}],
    ids=["tobit", "tails"],
)
def test_probit(options):
    data = bunched(12_000, 8, beta=-0.6, delta=0.9, slope=0)
    index = -0.6 * data.x + data.z + 0.5 * data.g + 0.9 * data.eta
    data["y"] = data.y > 0
    fit = br.correct(FORMULA, data, model="probit", reps=25, **options)
    assert near(fit, "x", -0.6) and near(fit, "bunch(x)", 0.9) and fit.std_errors["x"] < 0.15
    assert near(fit.marginal_effects(), "x", -0.6 * stats.norm.pdf(index).mean())
    assert br.fit(FORMULA, data, method="probit").params["x"] > 0


def test_second_point():
    rng = np.random.default_rng(9)
    data = bunched(30_000, 9, noise=0.3)
    formula = "y ~ x | bunch(x, at=0) + bunch(x, at=1) + z + g"
    heap = (data.x - 1).abs() < 0.05
    heaped = data.assign(x=data.x.mask(heap, 1.0))
    assert br.correct(formula, heaped).second_point_test().pvalue > 0.01
    with pytest.warns(br.BunchregWarning, match="still jumps by 0.3.* at x = 1 "):
        confounded = br.correct(
            formula, heaped.assign(y=heaped.y + heap * rng.normal(0.3, 0.1, len(data)))
        )
    assert near(confounded, "bunch(x, at=1)", 0.3) and near(confounded, "x", 1)


@pytest.mark.thorough
def test_a_second_point_at_the_far_end_censors_the_first_step_too():
    data = bunched(30_000, 10, noise=0.3)
    capped = data.assign(x=np.minimum(data.x, 1.5), y=data.y - np.maximum(data.x - 1.5, 0))
    formula = "y ~ x | bunch(x, at=0) + bunch(x, at=1.5) + z + g"
    for options in ({}, {"cells": "g"}):
        psi = br.correct(formula, capped, **options).glance()["mean_expectation"][0]
        assert psi == pytest.approx(
            (0.5 + 0.3 * data.z + 0.3 * data.g + data.eta)[data.x == 0].mean(), abs=0.02
        )
    with pytest.raises(br.BunchregError, match="censored at both ends"):
        br.correct(formula, capped, expectation="tail_symmetry")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + I(x > 0) | bunch(x)", {}, "collinear"),
        (FORMULA, {"model": "probit"}, "0 or 1"),
        ("I(y > 1) ~ x | bunch(x)", {"model": "probit", "expectation": -1.0}, "whole distribution"),
        ("I(z > 0) ~ x | bunch(x) + z", {"model": "probit"}, "perfectly"),
        (
            FORMULA,
            {"model": lambda d, a, b: a * b * d.x, "start": {"a": 1, "b": 1}},
            "do not identify b",
        ),
        (FORMULA, {"model": lambda d, a: a * d.x}, "start values"),
        (FORMULA, {"model": "nonparametric", "cells": 100}, "No cell has"),
        (FORMULA, {"expectation": "uniform", "vcov": "analytic"}, "no analytic"),
        (FORMULA, {"delta_by": "x"}, "cannot involve the treatment"),
        (FORMULA, {"first_stage": "I(x^2)"}, "cannot involve the treatment"),
        (FORMULA, {"cell_effects": True}, "no cells"),
    ],
)
def test_unidentified_models_are_refused(formula, options, words):
    with pytest.raises(br.BunchregError, match=words):
        br.correct(formula, bunched(500), **options)
