"""Treatments that were rounded, piled up at both ends, or otherwise recorded as users have them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.designs import bunched, near, warns, words

import bunchreg as br
from bunchreg.numerics import families
from bunchreg.numerics.intervals import Intervals
from bunchreg.numerics.lattice import find_lattice

FORMULA = "y ~ x | bunch(x) + z + g"


def rounded(step, n=12_000, seed=0, how=np.round, **settings):
    """The outcome follows the recorded dose, and σ is 1."""
    data = bunched(n, seed, **{"beta": 0, "delta": 1.5, "noise": 0.3, **settings})
    latent = (
        settings.get("mean", 0.5) + settings.get("slope", 0.3) * data.z + 0.3 * data.g + data.eta
    )
    x = (step * how(latent / step)).clip(0) + 0.0
    return data.assign(x=x, y=data.y + x)


@pytest.mark.parametrize(
    ("family", "law"), [(families.NORMAL, stats.norm), (families.LOGISTIC, stats.logistic)]
)
@pytest.mark.parametrize("ends", [(-np.inf, -9), (-0.2, 0.1), (11, 11.5), (-7, -6), (4, np.inf)])
def test_an_intervals_mass_and_mean_equal_integration(family, law, ends):
    found = Intervals(family, np.array([0.3]), 1.5, *map(np.atleast_1d, ends))
    grid = np.linspace(
        max(ends[0], ends[1] - 40) if ends[1] < np.inf else 4, min(ends[1], 44), 400_001
    )
    density = law(0.2, 1 / 1.5).pdf((grid[1:] + grid[:-1]) / 2)
    assert np.exp(found.log_mass[0]) == pytest.approx(density @ np.diff(grid), rel=1e-6, abs=0)
    assert found.mean[0] == pytest.approx(np.average(grid[1:] + grid[:-1], weights=density) / 2)


@given(
    step=st.sampled_from([1, 0.5, 15, 1 / 7, 1 / 3, 4.33]),
    stored=st.sampled_from([float, np.float32, lambda v: v.round(2)]),
    strays=st.sampled_from([0, 0.005, 0.05]),
    seed=st.integers(0, 99),
)
def test_the_step_is_found(step, stored, strays, seed):
    rng = np.random.default_rng(seed)
    doses = step * (1 + rng.poisson(rng.gamma(1, 4, 3000)) - (rng.random(3000) < strays) / 2)
    doses = doses if stored is float else stored(doses).astype(float)
    assert find_lattice(doses, np.ones(3000)).step == pytest.approx(step, rel=2e-3)
    assert find_lattice(doses + rng.random(3000), np.ones(3000)) is None


@pytest.mark.thorough
@pytest.mark.parametrize("how", [np.round, np.floor, np.ceil])
@pytest.mark.parametrize("options", [{}, {"cells": "g"}, {"model": "partially_linear"}], ids=str)
def test_a_coarse_step_is_used(how, options):
    data = rounded(0.6, how=how, slope=0 if "cells" in options else 0.3)
    fit = br.correct(FORMULA, data, **options)
    assert near(fit, "x", 1) and "Rounding: x is rounded to multiples of 0.6 (detected)" in words(
        fit
    )
    assert not near(br.correct("y ~ x | bunch(x, step=0) + z + g", data, **options), "x", 1)


def test_the_step_below_a_point_and_in_sevenths():
    data = rounded(0.5, 3000)
    expected = br.correct(FORMULA, data).tidy().iloc[0, 1:3].to_numpy(float)
    fit = br.correct("y ~ x | bunch(x, at=40, step=1/7) + z + g", data.assign(x=40 - data.x / 3.5))
    np.testing.assert_allclose(fit.tidy().iloc[0, 1:3].to_numpy(float), expected * [-3.5, 3.5])
    assert "as the formula says" in words(fit)


@pytest.mark.thorough
@pytest.mark.expects("noisy-first-step")
@pytest.mark.parametrize("model", ["probit", "nonparametric", "nonlinear"])
def test_other_models_use_the_step(model):
    data, options = rounded(0.7, 40_000, slope=0, mean=0), {"model": model, "cells": "g"}
    if model == "probit":
        noise = np.random.default_rng(1).normal(size=len(data))
        data["y"] = data.x - 1.5 * data.eta + noise > 0
    if model == "nonlinear":
        options |= {"model": lambda d, x: x * d.x, "start": {"x": 0}}
    found, ignored = (
        br.correct(f"y ~ x | bunch(x{step}) + z + g", data, vcov="none", **options).params["x"]
        for step in ("", ", step=0")
    )
    assert abs(found - 1) < (0.2 if model == "probit" else 0.07) < abs(ignored - 1)


def test_a_fine_step_is_left_alone(births):
    fit = br.fit("bwt ~ cigs | bunch(cigs) + controls", births)
    assert "Rounding" not in words(fit)
    assert fit.params.equals(br.fit("bwt ~ cigs | bunch(cigs, step=0) + controls", births).params)


@pytest.mark.expects("rounded-treatment")
def test_a_fine_step_that_a_precise_estimate_feels():
    data = rounded(0.07, 40_000)
    better = br.correct("y ~ x | bunch(x, step=0.07) + z + g", data)
    assert warns(br.correct(FORMULA, data), f"step=0.07), x is {better.params['x']:.4g}")
    assert near(better, "x", 1) and not better.warnings


@pytest.mark.expects("noisy-first-step", "rounded-treatment")
@pytest.mark.parametrize(
    "options",
    [
        {"expectation": "uniform"},
        {"expectation": "exponential", "cells": "g"},
        {"expectation": "symmetry", "cells": "g"},
        {"expectation": -0.7},
        {"smooth": "g"},
    ],
    ids=str,
)
def test_first_steps_that_cannot_use_the_step_warn(options):
    assert warns(
        br.correct(FORMULA, rounded(0.5, 1500), vcov="none", **options), "multiples of 0.5"
    )


@pytest.mark.expects("doubtful-step", "gap-at-point")
def test_a_declared_step_is_checked():
    data = rounded(0.5, 1000)
    with pytest.raises(br.BunchregError, match=r"step=0\.37 does not describe x"):
        br.correct("y ~ x | bunch(x, step=0.37)", data)
    assert warns(br.correct("y ~ x | bunch(x, step=0.25)", data), "coarser than step=0.25")
    for text in ("step=-1", "step='a'", "step=True", "step=1/0"):
        with pytest.raises(br.BunchregError, match=r"step= must|Write a number"):
            br.correct(f"y ~ x | bunch(x, {text})", data)


@pytest.mark.expects("first-step-misfit", "noisy-first-step", "second-corner")
@pytest.mark.parametrize("step", [1e-9, 0.5])
@pytest.mark.parametrize("options", [{}, {"cells": "g"}, {"model": "probit"}], ids=str)
@pytest.mark.thorough
def test_two_corners_of_one_latent_variable(step, options):
    data = rounded(step, 20_000, slope=0 if "cells" in options else 0.8)
    data = data.assign(x=data.x.clip(0, 1.5), y=data.y - (data.x - 1.5).clip(0))
    if "model" in options:
        noise = np.random.default_rng(1).normal(size=len(data))
        data["y"] = data.x - 1.5 * data.eta + noise > 0.7
    options = {**options, "reps": 12} if "model" in options else options
    both = br.correct("y ~ x | bunch(x) + bunch(x, at=1.5) + z + g", data, **options)
    assert near(both, "x", 1) and near(both, "bunch(x, at=1.5)", 0) and both.std_errors["x"] < 0.2
    one = br.correct(FORMULA, data, vcov="none", **{**options, "reps": None})
    assert warns(one, f"at=1.5) added to correct at both, x is {both.params['x']:.4g}")


@pytest.mark.expects("first-step-misfit", "gap-at-point")
def test_a_smallest_dose_far_from_the_point():
    data = bunched(4000, delta=2, noise=0.3)
    assert warns(br.correct(FORMULA, data.assign(x=data.x * (data.x > 0.4))), "No row lies between")


@pytest.mark.expects("first-step-misfit", "no-cell-effects", "noisy-first-step", "jump-left")
@pytest.mark.parametrize(
    "options", [{}, {"expectation": "logistic", "model": "partially_linear"}], ids=str
)
def test_coarse_cells_warn_with_the_estimate_that_has_cell_effects(options):
    data = bunched(8000, mean=-1, slope=1.5, delta=1, noise=0.3).round({"z": 2})
    fit, better = (
        br.correct(FORMULA, data, cells=5, cell_effects=e, **options) for e in (False, True)
    )
    moved = abs(fit.params["x"] - better.params["x"]) > fit.std_errors["x"] / 2
    assert warns(fit, f"cell_effects=True, x is {better.params['x']:.4g}") == moved
    assert moved or "model" in options
    # The logistic is the wrong family here, and is told so.
    assert len(better.warnings) == warns(better, "expectation='tobit'") == bool(options)
    assert not warns(br.correct(FORMULA, data, cells="g"), "cell_effects")


@pytest.mark.parametrize(
    "options", [{}, {"cells": "one"}, {"first_stage": "z"}, {"delta_controls": False}], ids=str
)
def test_delta_by_a_variable_that_is_no_control(options):
    data = bunched(8000, delta=1, noise=0.3, slope=0).assign(one=1)
    data["x"] = (1.5 * data.g - 0.5 + data.eta).clip(0)
    data["y"] = data.x + data.z + data.eta + 0.3 * np.random.default_rng(1).normal(size=8000)
    fit = br.correct("y ~ x | bunch(x) + z", data, delta_by="g", **options)
    assert near(fit, "x", 1) and near(fit, "bunch(x):g", 0) and "Added: g" in words(fit)
    if not options:
        pd.testing.assert_series_equal(fit.params, br.correct(FORMULA, data, delta_by="g").params)


def test_the_nonparametric_model_adjusts_for_continuous_controls():
    data = bunched(20_000, beta=0, noise=0.3, slope=1.2).round({"z": 2})
    data["y"] += np.sin(data.x) + 3 * data.z + data.z * data.g
    fit = br.correct(FORMULA, data, model="nonparametric", cells=4, reps=15)
    assert near(fit, "x", np.cos(data.x[data.x > 0]).mean()) and fit.std_errors["x"] < 0.08


class Linear:
    def fit(self, features, target):
        self.slopes = np.linalg.lstsq(np.c_[np.ones(len(target)), features], target, rcond=None)[0]

    def predict(self, features):
        return self.slopes[0] + features @ self.slopes[1:]


@pytest.mark.parametrize("learner", [None, Linear()], ids=["splines", "own"])
@pytest.mark.parametrize("dummies", ["C(school)", "C(district)"])
def test_partially_linear_with_dummies_that_folds_would_hide(learner, dummies):
    data = bunched(4000, noise=0.3).assign(school=lambda d: d.index % 24)
    data["district"] = np.maximum(data.school, 3)
    shift = np.random.default_rng(2).uniform(-1, 1, 24)[data.district]
    data["x"] = (0.5 + shift + data.eta).clip(0)
    data["y"] += data.x - bunched(4000, noise=0.3).x + 4 * shift
    formula = f"y ~ x | bunch(x) + z + g + {dummies}"
    fit = br.correct(formula, data, model="partially_linear", learner=learner, cluster="school")
    assert near(fit, "x", 1) and fit.std_errors["x"] < 0.04
