"""The first step with random effects, for short panels."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support.designs import warns, words
from support.siblings import FORMULA, siblings

import bunchreg as br
from bunchreg.estimators.correction.outcomes.base import fit_outcome

DATA = siblings(400, sizes=(2, 3, 5), mean=-8, years=3).assign(
    u=lambda d: 3 - d.x, coarse=lambda d: 4 * np.round(d.x / 4), capped=lambda d: d.x.clip(upper=25)
)


def correct(formula=FORMULA, data=DATA, **options):
    return br.correct(formula, data, **{"checks": False, "n_jobs": 1} | options)


def by_brute_force(data):
    """The likelihood on one fine grid, maximised without derivatives by hand; and E[X* | all]."""
    mother, x, grid = data.mother.to_numpy(), data.x.to_numpy()[:, None], np.linspace(-6, 6, 81)
    terms = np.column_stack([np.ones(len(x)), data.z, data.groupby("mother").z.transform("mean")])
    members = mother == np.arange(mother.max() + 1)[:, None]

    def parts(point):
        mean, sigma = terms @ point[:3, None] + point[4] * grid, point[3]
        rows = np.where(x > 0, stats.norm.logpdf(x, mean, sigma), special.log_ndtr(-mean / sigma))
        return members @ rows - grid**2 / 2, mean, sigma

    def loss(point):
        return -special.logsumexp(parts(point)[0], axis=1).sum()

    point = optimize.minimize(loss, [-8, 1, 2, 9, 20], method="BFGS", tol=1e-4).x
    logs, mean, sigma = parts(point)
    below = mean - sigma * np.exp(stats.norm.logpdf(mean / sigma) - special.log_ndtr(-mean / sigma))
    return point, np.where(x[:, 0] > 0, x[:, 0], (special.softmax(logs, 1)[mother] * below).sum(1))


@pytest.mark.thorough
def test_against_a_slow_likelihood_and_least_squares():
    data = DATA.query("mother < 150")
    fit, (point, latent) = correct(data=data), by_brute_force(data)
    names = ["z", "mean(z)", "scale", "scale of mother"]
    np.testing.assert_allclose(fit.first_step.params[names], point[1:], rtol=2e-3)
    np.testing.assert_allclose(fit.augment().latent, latent, atol=0.02)
    plain = br.fit("y ~ x + latent | z + fe(mother)", data.assign(latent=latent))
    assert fit.params["x"] == pytest.approx(plain.params["x"], abs=0.01)


@pytest.mark.expects("small-fixed-effects", "jump-left", "first-step-misfit")
@pytest.mark.thorough
def test_siblings_get_random_effects_and_fixed_ones_say_so():
    data = siblings(12_000, seed=1)
    fit, fixed = br.fit(FORMULA, data), br.fit(FORMULA, data, first_stage_effects="fixed")
    assert abs(fit.params["x"] + 5) < 2.5 * fit.std_errors["x"] < fixed.params["x"] + 5
    assert "random effect of mother" in words(fit) and fit.nobs == len(data) and not fit.warnings
    assert warns(fixed, "first_stage_effects='random'") and fixed.nobs < len(data) / 3


def test_the_default_follows_the_rows_that_a_level_has():
    long = "y ~ x | bunch(x) + z + fe(town)"
    assert correct(long).glance()["method"].item() == "Tobit"
    assert "random" in correct(long, first_stage_effects="random").glance()["method"].item()
    many = siblings(300, sizes=(12,))
    assert "random" in correct(data=many).glance()["method"].item()
    assert correct(data=many.query("mother < 100")).glance()["method"].item() == "Tobit"
    assert correct().params.equals(correct(first_stage_effects="random", cluster="mother").params)


CASES = {
    "plain": (FORMULA, {}),
    "years and weights": (f"{FORMULA} + fe(year)", {"weights": "w"}),
    "at the top": ("y ~ u + I(u^2) | bunch(u, at=3) + z + fe(mother)", {}),
    "rounded": (FORMULA.replace("x", "coarse"), {"first_stage": "z + year"}),
    "two corners": (FORMULA.replace("x", "capped") + " + bunch(capped, at=25)", {}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.many_cases
def test_the_errors_are_those_of_reweighting_each_cluster_a_little(case):
    formula, options = CASES[case]
    fit = correct(formula, DATA.assign(town=DATA.town // 2), cluster="town", **options)
    model, design = fit_outcome(fit._setup()), fit._design
    first = model.setup.step.parameters(design, None)

    def everything(weights):
        own = pd.Series(first.estimate(weights), first.names)[fit.first_step.params.index]
        return np.append(model.estimate(weights)[model.order], own)

    nudged = [design.weights * (1 + 0.01 * (design.clusters == one)) for one in range(20)]
    moves = (np.array(list(map(everything, nudged))) - everything(design.weights)) / 0.01
    found = np.append(fit.std_errors, fit.first_step.std_errors)
    np.testing.assert_allclose(found, np.sqrt((moves**2).sum(axis=0) * 20 / 19), rtol=0.015)


def test_grouped_rows_and_frequencies_are_the_rows_themselves():
    data = DATA.assign(z=np.sign(DATA.z), k=1 + DATA.index % 2)
    rows = data.loc[data.index.repeat(data.k)]
    plain = correct(data=rows).tidy()
    counted = correct(data=data, weights="k", weight_type="frequency")
    for other in (counted, correct(data=rows, grouped=True)):
        pd.testing.assert_frame_equal(other.tidy(), plain, rtol=1e-4)


def test_predictions_simulations_and_diagnostics():
    fit = correct(f"{FORMULA} + fe(year)")
    np.testing.assert_allclose(fit.predict(DATA.head(50)), fit.predict().head(50), atol=1e-3)
    again = correct(f"{FORMULA} + fe(year)", sample := fit.simulate())
    assert sample.mother.value_counts().sort_index().equals(DATA.mother.value_counts().sort_index())
    assert abs(again.params["x"] - fit.params["x"]) < 3 * again.std_errors["x"]
    steps = fit.compare_first_steps()
    assert list(steps.params.dropna().index) == ["tobit"] and "Only the Tobit" in words(steps)
    assert fit.placebo().params.notna().all() and np.isfinite(fit.sensitivity().breakdown)
    assert fit.jump_test().passed and fit.distribution_test(cells=1).passed


@pytest.mark.expects("first-step-misfit")
def test_a_skewed_trait_is_loud():
    assert warns(br.fit(FORMULA, siblings(4000, skew=2, mean=-5)), "do not follow the normal")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"expectation": "ranks"}, "is for expectation='tobit'"),
        (FORMULA, {"scale": "z"}, "without cells="),
        ("y ~ x | bunch(x) + z", {}, "formula with fe"),
        (f"{FORMULA} + fe(other)", {}, "a dummy for each level"),
        (FORMULA, {"first_stage_effects": "randon"}, "Did you mean 'random'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(br.BunchregError, match=message):
        data = DATA.assign(other=DATA.index % 300)
        correct(formula, data, **{"first_stage_effects": "random"} | options)


@pytest.mark.expects("small-fixed-effects", "groups-set-aside", "jump-left")
def test_dummies_for_small_levels_warn_too():
    assert warns(
        br.fit("y ~ x | bunch(x) + z + C(mother)", DATA.query("mother < 120")), "fe(mother)"
    )


def test_very_many_levels_of_thirty_rows_stay_fixed_and_warn():
    rng = np.random.default_rng(0)
    unit, (z, trait, noise) = np.repeat(np.arange(500), 30), rng.normal(size=(3, 15_000))
    data = pd.DataFrame({"unit": unit, "z": z, "x": np.maximum(z + trait, 0), "y": trait + noise})
    with pytest.warns(br.BunchregWarning, match="first_stage_effects='random'"):
        br.correct("y ~ x | bunch(x) + z + fe(unit)", data, ignore="jump-left")
