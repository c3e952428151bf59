"""The check of the first step in every fit, and `compare_first_steps`."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.correction_samples import BETTER, by_town
from support.designs import warns, words
from support.hidden_bottoms import simulated

import bunchreg as br


def quietly(formula, data, **options):
    """For tests that read the warnings from the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BunchregWarning)
        return br.fit(formula, data, **options)


def follow_the_advice(formula, data, **options):
    """The options that the warning names, once a fit with them has given the number it quotes."""
    with pytest.warns(br.BunchregWarning) as heard:
        fit = br.fit(formula, data, **options)
    (text,) = (str(warning.message) for warning in heard if BETTER in str(warning.message))
    assert text in fit.warnings
    named, quoted, own = re.search(r"With (.*?), x is (\S+) in place of (\S+),", text).groups()
    advice = eval(f"dict({named})")
    assert (
        quoted == f"{quietly(formula, data, **options | advice | {'vcov': 'none'}).params['x']:.4g}"
    )
    assert own == f"{fit.params['x']:.4g}"
    return advice


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("shape", "share", "spread", "advice"),
    [
        ("log-normal", 0.3, 0, {"expectation": "skewed"}),
        ("gamma", 0.6, 0, {"expectation": "skewed", "scale": "a"}),
        ("minus gamma", 0.3, 0, {"expectation": "skewed", "scale": "a"}),
        ("logistic", 0.8, 0, {"expectation": "logistic"}),
        ("uniform", 0.5, 0, {"expectation": "uniform"}),
        ("normal", 0.5, 0.2, {"scale": "a"}),
        ("normal", 0.3, -0.2, {"scale": "a"}),
        ("log-normal", 0.5, 0.2, {"expectation": "skewed", "scale": "a"}),
    ],
)
def test_the_warning_names_the_option_and_quotes_its_estimate(shape, share, spread, advice):
    data, formula = simulated(shape, share, n=12_000, spread=spread)
    assert follow_the_advice(formula, data) == advice


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {"expectation": "logistic"}),
        (" + fe(t)", {"cluster": "c", "weights": "w"}),
        ("", {"cluster": ["c", "t"]}),
        ("", {"cells": "g", "cell_effects": True}),
        ("", {"cells": 3, "expectation": "logistic", "vcov": "none"}),
        ("", {"cells": 3, "expectation": "tail_symmetry", "reps": 20}),
        ("", {"expectation": "symmetry", "cell_effects": True, "vcov": "none"}),
        ("", {"first_stage": "a"}),
        ("", {"smooth": "g", "vcov": "none"}),
        ("", {"model": "partially_linear"}),
        ("", {"delta_by": "g"}),
    ],
    ids=str,
)
@pytest.mark.thorough
def test_other_fits_get_the_same_check(terms, options):
    data, formula = simulated("log-normal", 0.3)
    data = data.assign(c=data.index % 97, t=data.index % 41, w=1 + data.index % 7 / 4)
    assert follow_the_advice(formula + terms, data, **options)["expectation"] == "skewed"


@pytest.mark.parametrize("recording", ["below", "rounded", "two corners", "many rows"])
@pytest.mark.many_cases
def test_the_check_follows_how_the_doses_were_recorded(recording):
    data, formula = simulated("log-normal", 0.4, n=30_000 if recording == "many rows" else 5000)
    if recording == "below":
        data, formula = data.assign(x=9 - data.x), formula.replace("(x)", "(x, at=9)")
    if recording == "rounded":
        data = data.assign(x=np.round(4 * data.x))
    if recording == "two corners":
        data, formula = data.assign(x=data.x.clip(0, 2)), formula + " + bunch(x, at=2)"
    assert follow_the_advice(formula, data)["expectation"] == "skewed"


@pytest.mark.parametrize(
    ("term", "options", "scale"),
    [
        ("`my group`", {}, "`my group`"),
        ("C(code)", {}, "C(code)"),
        ("fe(code)", {}, "C(code)"),
        ("fe(code)", {"delta_by": "a"}, "C(code)"),
        ("I(code > 0)", {"scale": "a"}, "a + I(code > 0)"),
    ],
)
@pytest.mark.many_cases
def test_the_spread_is_named_as_scale_takes_it(term, options, scale):
    rng = np.random.default_rng(0)
    (a, u, e), code = rng.normal(size=(3, 6000)), rng.integers(0, 2, 6000)
    latent = 0.5 * a + code + (1 + code) * u - 0.5
    data = pd.DataFrame({"a": a, "code": code, "my group": np.where(code, "b", "a")})
    data = data.assign(x=latent.clip(0), y=latent.clip(0) + latent + 0.3 * e)
    assert follow_the_advice(f"y ~ x | bunch(x) + a + {term}", data, **options) == {"scale": scale}


def test_a_better_fit_that_changes_nothing_is_a_note():
    data, formula = simulated("log-normal", 0.3)
    exogenous = data.assign(y=data.x + np.random.default_rng(0).normal(size=len(data)))
    fit = br.fit(formula, exogenous, expectation="logistic")
    assert not fit.warnings and "but that matters little: with expectation='skewed'" in words(fit)


@pytest.mark.parametrize("expectation", ["tobit", "skewed"])
def test_an_outlier_is_named_and_not_taken_for_skewness(expectation):
    data, formula = simulated("normal", 0.4, n=3000)
    without = br.fit(formula, data[1:], expectation=expectation).params["x"]
    data.loc[0, ["x", "y"]] = 100, 200
    with pytest.warns(br.BunchregWarning, match="x is 100 in 1 row") as heard:
        br.fit(formula, data, expectation=expectation)
    assert len(heard) == 1 and f"others alone, x is {without:.4g}" in str(heard[0].message)


def test_a_rival_without_a_maximum_or_a_fair_trial_is_not_quoted():
    data, formula = simulated("normal", 0.4)
    assert not warns(quietly(formula, data.assign(x=data.x.clip(0, 1))), "'skewed'")
    data, formula = simulated("log-normal", 0.4)
    rounded = quietly(
        formula, data.assign(x=np.round(2 * data.x)), expectation="exponential", reps=2
    )
    assert warns(rounded, "rounded to multiples") and not warns(rounded, BETTER)


@pytest.mark.thorough
def test_sound_fits_are_quiet():
    for share, seed in itertools.product((0.1, 0.5, 0.85), range(4)):
        data, formula = simulated("normal", share, seed, n=2000)
        assert BETTER not in words(br.fit(formula, data))
    for seed in range(4):
        assert not br.fit("y ~ x | bunch(x) + a", by_town(seed), cluster="town").warnings
    # Rounding that the fit ignores must not pass for skewness.
    data, formula = simulated("normal", 0.5, n=20_000)
    fit = br.fit(formula.replace("(x)", "(x, step=0)"), data.assign(x=np.round(3 * data.x)))
    assert BETTER not in words(fit)
    # A symmetric first step is right about any symmetric shape, however long its tails.
    latent = 0.5 + np.random.default_rng(0).laplace(size=8000)
    data = {"x": latent.clip(0), "y": latent.clip(0) + latent}
    assert not br.fit("y ~ x | bunch(x)", data, expectation="symmetry", reps=20).warnings


@pytest.fixture(scope="module")
def compared():
    data, formula = simulated("log-normal", 0.3, n=2500)
    return data, formula, quietly(formula, data).compare_first_steps(reps=5)


@pytest.mark.thorough
def test_each_row_is_the_fit_with_that_first_step(compared):
    data, formula, comparison = compared
    frame = comparison.tidy().set_index("term")
    assert list(frame) == ["estimate", "std_error", "psi", "distance"] and len(frame) == 9
    for word, row in frame.iterrows():
        fit = quietly(formula, data, expectation=word, reps=5)
        expected = (
            fit.params["x"],
            fit.std_errors["x"],
            fit.glance().get("mean_expectation", [np.nan])[0],
        )
        assert row.tolist()[:3] == pytest.approx(expected, nan_ok=True), word
    assert frame.distance.isna().tolist() == [False] * 5 + [True] * 4
    first = quietly(formula, data).first_step.params
    means = first["Intercept"] + first["a"] * data.a + first["g"] * data.g
    doses = np.sort(data.x.unique())
    fitted = stats.norm.cdf(doses[:, None], means, first["scale"]).mean(axis=1)
    gaps = fitted - np.searchsorted(np.sort(data.x), doses, side="right") / len(data)
    assert frame.distance["tobit"] == pytest.approx(np.abs(gaps).max(), abs=1e-3)
    assert frame.distance.idxmin() == "skewed"


@pytest.mark.thorough
def test_the_plot_shows_densities_with_the_right_mass_and_each_effect(compared):
    comparison = compared[2]
    left, right = comparison.plot()
    grid, density = next(line for line in left.lines if "skewed" in line.get_label()).get_data()
    hidden = grid <= 0
    assert np.sum(np.diff(grid[hidden]) * density[hidden][1:]) == pytest.approx(0.3, abs=0.02)
    bars = left.containers[0]
    assert sum(bar.get_height() * bar.get_width() for bar in bars) == pytest.approx(0.69, abs=0.02)
    assert [line.get_xdata()[0] for line in right.lines[:9]] == comparison.params.tolist()
    assert right.get_yticklabels()[0].get_text() == "tobit (this fit)"


def test_it_saves_and_tabulates_but_has_no_joint_tests(compared, tmp_path):
    comparison = compared[2]
    comparison.save(tmp_path / "steps.json")
    loaded = br.load(tmp_path / "steps.json")
    assert loaded.summary() == comparison.summary() and loaded.tidy().equals(comparison.tidy())
    assert "Distance" in loaded.table.to_latex() and "skewed" in br.etable(loaded).to_text()
    assert comparison.wald_test("skewed = 1").pvalue > 0.01
    for joint in (comparison.band, lambda: comparison.wald_test("tobit = skewed")):
        with pytest.raises(br.BunchregError, match="separate fits"):
            joint()


@pytest.mark.thorough
def test_the_rows_keep_the_fits_options_and_say_what_is_missing():
    data, formula = simulated("normal", 0.4, n=3000, spread=0.3)
    data["t"] = data.index % 30
    comparison = quietly(formula + " + fe(t)", data, cluster="t").compare_first_steps()
    assert list(comparison.params.index) == [
        "tobit",
        "logistic",
        "skewed",
        "ranks",
        "tobit, scale='a'",
    ]
    scaled = br.fit(formula + " + fe(t)", data, cluster="t", scale="a")
    assert comparison.conf_int().iloc[-1].tolist() == pytest.approx(
        scaled.conf_int().iloc[0].tolist()
    )
    assert "No row for uniform, exponential, tail_symmetry" in words(comparison)
    mirrored = quietly(formula, data, expectation="symmetry", cell_effects=True, vcov="none")
    by_cell = quietly(formula, data, cells=10, cell_effects=True, vcov="none")
    assert mirrored.compare_first_steps().params["tobit"] == pytest.approx(by_cell.params["x"])
    own = br.fit(formula, data, expectation=-0.7, vcov="none").compare_first_steps().tidy()
    assert own.iloc[0][["term", "psi"]].tolist() == ["own", pytest.approx(-0.7)]
    curved = quietly(formula.replace("~ x", "~ x + I(x^2)"), data, vcov="none")
    assert curved.compare_first_steps().params["tobit"] == pytest.approx(
        curved.marginal_effects().params["x"]
    )


@pytest.mark.thorough
@pytest.mark.parametrize(("shape", "passed"), [("normal", True), ("log-normal", False)])
def test_diagnose_and_the_sensitivity_plot_include_it(shape, passed):
    data, formula = simulated(shape, 0.3, n=1500)
    fit = quietly(formula, data)
    check = fit.diagnose(reps=4)["compare_first_steps"]
    assert check.passed is passed and len(check.plot()) == 2
    marks = {line.get_label(): line.get_xydata()[0] for line in fit.sensitivity().plot().lines}
    assert marks["Skewed"][0] == pytest.approx(check.tidy().set_index("term").psi["skewed"])


def test_a_rival_that_cannot_be_fitted_does_not_end_the_fit():
    rng = np.random.default_rng(0)
    w = rng.normal(size=2000)
    x = (1 + w + 2 * rng.normal(size=2000)).clip(0).round()
    data = {"x": x, "w": w, "made": x**1.5, "y": x + w + rng.normal(size=2000)}
    with pytest.warns(br.BunchregWarning, match="consequence of the treatment"):
        br.fit("y ~ x | bunch(x) + made + w", data, recognise=False)
