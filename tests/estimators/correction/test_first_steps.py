"""`first_step`, `scale=` and the location and scale step."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support.correction_samples import by_cell, by_shape, heteroskedastic, panel
from support.designs import bunched, near, warns, words
from support.entry_points import clean, same
from support.files import REFERENCE

import bunchreg as br

R = pd.read_csv(REFERENCE / "r_values.csv", index_col=0).iloc[:, 0]
BIRTHS = br.datasets.load("births")
FORMULA = "bwght ~ cigs | bunch(cigs) + faminc + motheduc + white"
TERMS = ["Intercept", "faminc", "motheduc", "white"]


def from_r(key):
    return R[R.index.str.startswith(f"{key}.")].to_numpy().reshape(2, -1)


@pytest.mark.parametrize(("name", "dist"), [("tobit", "gaussian"), ("logistic", "logistic")])
def test_equal_to_survreg(name, dist):
    first = br.fit(FORMULA, BIRTHS, expectation=name).first_step
    found = first.tidy().set_index("term").loc[[*TERMS, "scale"], ["estimate", "std_error"]]
    np.testing.assert_allclose(found.T, from_r(f"first.{dist}"), rtol=1e-6)
    assert br.etable(first).to_frame().iloc[:, 0].str.contains("1,387").any()

    first = br.fit(FORMULA, BIRTHS, expectation=name, scale="white").first_step
    values, errors = from_r(f"strata.{dist}")
    logs = first.params[["log(scale):Intercept", "log(scale):white"]].cumsum()
    np.testing.assert_allclose([*first.params[TERMS], *np.exp(logs)], values, rtol=1e-6)
    np.testing.assert_allclose(first.std_errors[TERMS], errors[:4], rtol=1e-5)
    assert first.std_errors["log(scale):Intercept"] == pytest.approx(errors[4] / values[4], 1e-5)


@pytest.mark.parametrize("scale", [None, "z"])
def test_the_first_step_is_in_the_treatments_units_and_direction(scale):
    data = bunched()
    plain = br.fit("y ~ x | bunch(x) + z", data, scale=scale).first_step
    moved = br.fit("y ~ x | bunch(x, at=7) + z", data.assign(x=7 - data.x), scale=scale).first_step
    np.testing.assert_allclose(moved.params[:2], [0, 7] - plain.params[:2])
    np.testing.assert_allclose(moved.params[2:], plain.params[2:])
    np.testing.assert_allclose(moved.std_errors, plain.std_errors)


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"bootstrap": "exponential", "reps": 4}])
@pytest.mark.parametrize("controls", ["a + z + ", ""])
@pytest.mark.many_cases
def test_an_absorbed_first_step_equals_dummies(options, controls):
    absorbed, dummies = (
        br.fit(f"y ~ x | bunch(x) + {controls}{effect}(g)", panel(), **options).first_step.tidy()
        for effect in ("fe", "C")
    )
    expected = dummies[dummies.term.isin(["a", "z", "scale"])]
    np.testing.assert_allclose(absorbed.iloc[:, 1:3], expected.iloc[:, 1:3], rtol=1e-6)


@pytest.mark.expects("ties-matter")
def test_other_first_steps_report_their_own_estimates():
    data, formula = clean(), "y ~ x | bunch(x, step=0) + age"
    by_cell = br.fit(formula, data, cells="female", reps=20).first_step
    alone = br.fit("y ~ x | bunch(x, step=0)", data[data.female == 1]).first_step
    np.testing.assert_allclose(by_cell.params[["location[1]", "scale[1]"]], alone.params)
    tails = br.fit(formula, data, cells="female", expectation="tail_symmetry", reps=20)
    np.testing.assert_allclose(tails.first_step.params, tails.cell_table().to_frame().expectation)
    assert (tails.first_step.std_errors > 0).all()
    with pytest.raises(br.BunchregError, match="no first step"):
        br.fit(formula, data, expectation=-3).first_step.tidy()


@pytest.mark.thorough
@pytest.mark.expects("jump-left")
def test_scale_equals_a_direct_maximum_and_removes_the_bias():
    data = heteroskedastic(0, 20_000)

    def loss(theta):
        law = stats.norm(theta[1] + theta[0] * data.z, np.exp(theta[3] + theta[2] * data.z))
        return -np.average(np.where(data.x > 0, law.logpdf(data.x), law.logcdf(0)), weights=data.w)

    fit = br.fit("y ~ x | bunch(x) + z", data, scale="z", weights="w")
    expected = optimize.minimize(loss, np.zeros(4), tol=1e-9).x
    names = ["z", "Intercept", "log(scale):z", "log(scale):Intercept"]
    np.testing.assert_allclose(fit.first_step.params[names], expected, atol=1e-5)
    with pytest.warns(br.BunchregWarning, match="With scale='z'"):
        constant, plain = (br.fit("y ~ x | bunch(x) + z", data, scale=s) for s in ("1", None))
    assert near(fit, "x", 1) and not near(plain, "x", 1)
    same(constant, plain, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.expects("few-clusters")
@pytest.mark.parametrize(("step", "top"), [(0, ""), (0.5, ""), (0, " + bunch(x, at=2)")])
def test_errors_with_scale_equal_the_numerical_influence(step, top):
    data = heteroskedastic(1, 400, step).assign(c=np.arange(400) % 8, w=1.0)
    data["x"] = data.x.clip(0, 2 if top else 99)
    formula = f"y ~ x | bunch(x, step={step}){top} + z"

    def effect(c):
        moved = data.assign(w=1 + 1e-5 * (data.c == c))
        return br.fit(formula, moved, scale="z", weights="w", vcov="none").params["x"]

    fit = br.fit(formula, data, scale="z", cluster="c")
    slopes = (np.array([effect(c) for c in range(8)]) - fit.params["x"]) / 1e-5
    factor = 8 / 7 * 399 / (400 - len(fit.params))
    assert fit.std_errors["x"] == pytest.approx(np.sqrt(factor * slopes @ slopes), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"expectation": "uniform"}, "scale= applies to expectation='tobit'"),
        ({"cells": 2}, "varying scale already"),
        ({"smooth": True}, "varying scale already"),
        ({"scale": "x"}, "cannot involve the treatment"),
    ],
)
def test_scale_where_it_has_no_use(options, problem):
    with pytest.raises(br.BunchregError, match=problem):
        br.fit("y ~ x | bunch(x) + z", bunched(), **{"scale": "z", **options})


@pytest.mark.thorough
@pytest.mark.parametrize("shape", ["laplace", "uniform"])
def test_location_and_scale_is_right_where_the_fallback_is_not(shape):
    data = by_shape(shape, 0, 60_000)
    assert near(by_cell(data, weights="w"), "x", 1)
    with pytest.warns(br.BunchregWarning) as heard:
        fallback = by_cell(data, "tail_symmetry")
    assert heard and warns(fallback, "location_scale") and not near(fallback, "x", 1)


@pytest.mark.thorough
@pytest.mark.expects("first-step-misfit", "noisy-first-step", "shape-not-shared")
def test_location_and_scale_says_when_it_does_not_apply():
    assert warns(by_cell(by_shape("skewed", 0)), "is skewed away from the bunching point")
    assert warns(by_cell(by_shape("mixed", 0)), "is not shared")
    data = by_shape("normal", 0, 4000)
    assert "of 8 that are under half bunched" in words(by_cell(data))
    with pytest.raises(br.BunchregError, match="under half bunched, and there is none"):
        by_cell(data[data.g > 5])
    counts = data.assign(w=1 + data.index % 3)
    repeated = counts.loc[counts.index.repeat(counts.w)]
    same(by_cell(counts, weights="w"), by_cell(repeated), errors=False)
