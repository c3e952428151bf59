"""Placebos: each control as the outcome."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support.designs import ANY_WARNING, words
from support.grouped_fits import births
from support.ranked import FORMULA, ranked

import bunchreg as br

DATA = ranked(1500, recording="linear", towns=25).assign(
    kind=lambda d: np.where(d.w > 1.5, "c", np.where(d.w > 1, "b", "a")), u=lambda d: 5 - d.x
)
# Each fit, and the fit that its placebo for z must equal.
CASES = {
    "plain": (FORMULA, {}, "z ~ x | bunch(x) + g", {}),
    "ranks": (FORMULA, {"expectation": "ranks"}, "z ~ x | bunch(x) + g", {}),
    "below": ("y ~ u | bunch(u, at=5) + z + g", {}, "z ~ u | bunch(u, at=5) + g", {}),
    "effects": (
        f"{FORMULA} + fe(town)",
        {"weights": "w", "cluster": "town"},
        "z ~ x | bunch(x) + g + fe(town)",
        {},
    ),
    "quadratic": ("y ~ x + I(x^2) | bunch(x) + z + g", {}, "z ~ x + I(x^2) | bunch(x) + g", {}),
    "first stage": (
        FORMULA,
        {"first_stage": "z + I(z^2) + g", "scale": "z"},
        "z ~ x | bunch(x) + g",
        {"first_stage": "g", "scale": None},
    ),
    "built cells": (f"{FORMULA} + w", {"cells": 4}, "z ~ x | bunch(x) + g + w", {}),
    "only control": ("y ~ x | bunch(x) + z", {"cells": 4}, "z ~ x | bunch(x)", {"cells": 1}),
    "kernel": (
        FORMULA,
        {"smooth": ["z", "g"], "vcov": "none"},
        "z ~ x | bunch(x) + g",
        {"smooth": ["g"]},
    ),
    "delta by": (FORMULA, {"delta_by": "z"}, "z ~ x | bunch(x) + g", {"delta_by": None}),
    "second sample": (
        FORMULA,
        {"first_stage_data": ranked(seed=1, recording="linear")},
        "z ~ x | bunch(x) + g",
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_placebo_is_the_same_fit_with_the_control_as_outcome(case):
    formula, options, by_hand, changes = CASES[case]
    fit = br.correct(formula, DATA, checks=False, **options)
    (row,) = fit.placebo("z").tidy().itertuples()
    corrected = br.correct(by_hand, DATA, checks=False, **options | changes).marginal_effects()
    shared = {key: options[key] for key in ("weights", "cluster") if key in options}
    plain = br.fit(by_hand, DATA, "ols", **shared).marginal_effects()
    found = row.estimate, row.std_error, row.uncorrected, row.uncorrected_std_error
    expected = [v.iloc[0] for one in (corrected, plain) for v in (one.params, one.std_errors)]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert row.bias == row.estimate * fit.params["z"]
    long, short = (
        br.fit(own, DATA, "ols", **shared).marginal_effects().params.iloc[0]
        for own in (formula, by_hand.replace("z ~", "y ~"))
    )
    assert row.uncorrected_bias == pytest.approx(short - long)


def test_the_users_own_cells_lose_the_control():
    fit = br.correct(FORMULA, DATA, cells=["g", "kind"], checks=False)
    by_hand = br.correct("g ~ x | bunch(x) + z", DATA, cells="kind", checks=False)
    assert fit.placebo("g").params["g"] == pytest.approx(by_hand.params["x"])


def test_the_bias_is_what_leaving_the_control_out_does():
    data = ranked(40_000, recording="linear").assign(y=lambda d: d.y + 2 * d.z)
    fit, short = br.correct(FORMULA, data), "y ~ x | bunch(x) + g"
    placebo = fit.placebo("z")
    (row,) = placebo.tidy().itertuples()
    assert row.bias == pytest.approx(
        br.correct(short, data).params["x"] - fit.params["x"], abs=0.02
    )
    # Here the control is a normal part of the latent treatment, as the model has the confounder.
    assert abs(row.statistic) < 3 and row.uncorrected_bias > 1
    assert f"removes {1 - abs(row.bias / row.uncorrected_bias):.0%} of that bias" in words(placebo)


@ANY_WARNING  # the fit's own are not the subject
def test_a_control_that_only_jumps_gets_a_sentence_and_no_warning():
    data = DATA.assign(z=DATA.x - 0.9 * (DATA.x > 0) + DATA.w)
    placebo = br.correct(FORMULA, data).placebo("z")
    assert "removes none of that bias" in words(placebo) and not placebo.warnings
    idle = br.correct(f"{FORMULA} + w", DATA).placebo("w")
    assert "would not clearly bias least squares" in words(idle)


def test_rows_terms_and_first_steps():
    fit = br.correct(f"{FORMULA} + kind + fe(town)", DATA)
    assert list(fit.placebo().params.index) == ["z", "g", "kind[T.b]", "kind[T.c]"]
    assert list(fit.placebo(["kind", "z"]).params.index) == ["kind[T.b]", "kind[T.c]", "z"]
    both = fit.placebo(["z", "g"], ["ranks", "tobit", "uniform"])
    assert list(both.params.index) == ["z, ranks", "z, tobit", "g, ranks", "g, tobit"]
    assert "No row for z, uniform, g, uniform" in words(both)
    ranks = br.correct(f"{FORMULA} + kind + fe(town)", DATA, expectation="ranks")
    assert both.params["g, ranks"] == pytest.approx(ranks.placebo("g").params["g"])


def test_the_sentence_does_not_depend_on_the_reference_level():
    formula = FORMULA + " + C(kind, Treatment('{}'))"
    first, second = (br.correct(formula.format(level), DATA).placebo() for level in "ac")
    said = [one._main_result(0.95).split("This leaves out") for one in (first, second)]
    assert said[0][0] == said[1][0] and "of that bias" in said[0][0]
    assert "how the controls are coded" in words(
        br.correct(formula.format("a"), DATA).placebo("kind")
    )


def test_a_control_leaves_its_interactions_with_the_treatment():
    found = br.correct("y ~ x + x:g | bunch(x) + z + g", DATA).placebo("g")
    by_hand = br.correct("g ~ x | bunch(x) + z", DATA, checks=False)
    assert found.params["g"] == pytest.approx(by_hand.params["x"])


def test_grouped():
    data, formula = births(), "y ~ x | bunch(x) + age + region + fe(state)"
    grouped, plain = (br.correct(formula, data, grouped=g, weights="w") for g in (True, False))
    pd.testing.assert_frame_equal(grouped.placebo().tidy(), plain.placebo().tidy())


@pytest.mark.parametrize(
    ("formula", "options", "arguments", "message"),
    [
        ("y ~ x | bunch(x) + fe(town)", {}, {}, "at least one control"),
        (FORMULA, {}, {"terms": "zz"}, "Did you mean 'z'"),
        (FORMULA, {}, {"terms": "x"}, "not a control"),
        (FORMULA, {}, {"terms": []}, "not a control"),
        (FORMULA, {}, {"expectation": ["rank"]}, "Did you mean 'ranks'"),
        (FORMULA, {"model": "partially_linear"}, {}, "model='linear'"),
    ],
)
def test_refusals(formula, options, arguments, message):
    with pytest.raises(br.BunchregError, match=message):
        br.correct(formula, DATA, **options).placebo(**arguments)


def test_the_plot_and_the_table_survive_saving(tmp_path):
    placebo = br.correct(FORMULA, DATA).placebo(expectation=["tobit", "ranks"])
    placebo.save(tmp_path / "placebo.json")
    loaded, rows = br.load(tmp_path / "placebo.json"), placebo.tidy()
    assert str(loaded) == str(placebo) and loaded.tidy().equals(rows)
    drawn = {line.get_label(): line.get_xdata() for line in loaded.plot().lines}
    np.testing.assert_allclose(
        drawn["Corrected (ranks)"], rows.query("expectation == 'ranks'").bias
    )
    assert set(drawn["Uncorrected"]) == set(rows.uncorrected_bias)
    placebo.save(tmp_path / "placebo.md")
    assert "of that bias" in (tmp_path / "placebo.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("x", "at"), [("x", 0), ("u", 5)])
def test_the_sensitivity_plot_shows_the_psi_that_fits_each_controls_jump(x, at, tmp_path):
    br.correct(f"y ~ {x} | bunch({x}, at={at}) + z + g + w", DATA).sensitivity().save(
        tmp_path / "s"
    )
    free, bunched = smf.ols(f"z ~ {x} + g + w", DATA.query("x > 0")).fit(), DATA.query("x == 0")
    psi = at + (bunched.z - free.predict(bunched)).mean() / free.params[x]
    labels = [text.get_text() for text in br.load(tmp_path / "s").plot().texts]
    assert float(labels[0].removeprefix("z: ψ = ")) == pytest.approx(psi, abs=0.01)
    assert not any(label.startswith("w") for label in labels)
