"""The jump that a correction leaves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support.designs import warns
from support.files import outside
from support.grouped_fits import births
from support.ranked import FORMULA, ranked

import bunchreg as br
from bunchreg.estimators.correction.jump_left import JumpLeft
from bunchreg.estimators.correction.outcomes.linear import LinearModel

SOUND = ranked(3000, recording="linear", towns=25)
BROKEN = SOUND.assign(y=SOUND.y + (SOUND.x > 0))


def table(fit, **options):
    return fit.jump_test(**options).tidy().set_index("term")


def codes(fit):
    return [finding.code for finding in fit.findings]


def test_against_regressions_by_hand():
    psi = br.correct(FORMULA, SOUND).augment().expectation
    data = BROKEN.assign(latent=psi.fillna(SOUND.x), at=1.0 * (SOUND.x == 0))
    found = table(br.correct(FORMULA, BROKEN, expectation=psi, checks=False))
    wide = smf.ols("y ~ at + x + latent + z + g", data).fit(cov_type="HC1")
    np.testing.assert_allclose(found.estimate[:2], wide.params[["at", "x"]])
    np.testing.assert_allclose(found.std_error[:2], wide.bse[["at", "x"]])
    free, at = smf.ols("y ~ x + z + g", data.query("x > 0")).fit(), data.query("x == 0")
    delta = (at.y - free.predict(at)).mean() / psi.mean()
    assert found.estimate["x, from the mean jump"] == pytest.approx(free.params["x"] - delta)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "w"}),
        ("y ~ x + I(x^2) | bunch(x) + z + g", {"expectation": "ranks"}),
        ("y ~ u | bunch(u) + z + g", {"delta_by": "g", "expectation": "logistic"}),
        (f"{FORMULA} + fe(town)", {}),
    ],
)
def test_the_errors_are_those_of_leaving_out_each_cluster(formula, options):
    data = SOUND.assign(u=-SOUND.x, id=SOUND.index // 50)
    fits = [
        br.correct(formula, data, cluster="id", vcov=vcov, checks=False, n_jobs=1, **options)
        for vcov in ("analytic", "jackknife")
    ]
    np.testing.assert_allclose(*(table(fit).std_error for fit in fits), rtol=0.08)


@pytest.mark.parametrize("expectation", ["tobit", "ranks"])
def test_fixed_effects_give_what_dummies_give(expectation):
    absorbed, dummies = (
        table(br.correct(f"{FORMULA} + {term}", BROKEN, expectation=expectation, checks=False))
        for term in ("fe(town)", "C(town)")
    )
    pd.testing.assert_frame_equal(absorbed, dummies, rtol=1e-4)


@pytest.mark.expects("second-corner", "jump-left")
def test_ranks_tell_a_top_code_from_a_cap():
    data = ranked(6000, recording="skewed")
    top = round(data.x.quantile(0.95), 1)
    coded = data.assign(x=data.x.clip(upper=top))
    capped = coded.assign(y=data.y - data.x + coded.x)
    assert not br.correct(FORMULA, capped, expectation="ranks").warnings
    assert warns(br.correct(FORMULA, coded, expectation="ranks"), f"bunch(x, at={top:g})")
    declared = br.correct(f"{FORMULA} + bunch(x, at={top:g})", coded, expectation="ranks")
    assert abs(declared.params["x"] - 1) < 3 * declared.std_errors["x"]
    assert warns(declared, "is a top code")


def test_a_draw_on_the_samples_own_weights_is_the_estimate():
    setup = br.correct(f"{FORMULA} + fe(town)", BROKEN, checks=False)._setup()
    jump = JumpLeft(LinearModel(setup))
    np.testing.assert_allclose(jump.estimate(setup.design.weights), jump.values)


@pytest.mark.expects("jump-left")
def test_an_effect_that_jumps_is_told_with_both_effects():
    fit = br.correct(FORMULA, BROKEN)
    found = table(fit)
    assert abs(found.estimate["jump left"] + 1) < 3 * found.std_error["jump left"]
    assert found.conf_low["x, from the variation"] < 1 < found.conf_high["x, from the variation"]
    for source in ("mean jump", "variation"):
        assert warns(fit, f"{found.estimate[f'x, from the {source}']:.4g} by ")
    assert fit.jump_test().verdict == "failed" and br.correct(FORMULA, SOUND).jump_test().passed
    assert "jump-left" in codes(br.correct(FORMULA, BROKEN, vcov="none"))
    assert "jump-left" not in codes(br.correct(FORMULA, BROKEN, checks=False))


def test_a_clear_jump_that_hardly_moves_the_effect_is_not_warned_of():
    fit = br.correct(FORMULA, BROKEN.assign(y=BROKEN.y + 100 * BROKEN.x))
    assert fit.jump_test().pvalue < 1e-4 and not fit.warnings


@pytest.mark.expects("jump-absorbed")
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | bunch(x)", {}, "nothing to test"),
        (FORMULA, {"expectation": -1}, "nothing to test"),
        ("y ~ x + I(x > 0) | bunch(x) + z + g", {}, "nothing to test"),
        (FORMULA, {"model": "partially_linear"}, "for the linear model"),
    ],
)
def test_where_there_is_nothing_to_test(formula, options, message):
    with pytest.raises(br.BunchregError, match=message):
        br.correct(formula, BROKEN, **options).jump_test()


def test_grouped_and_without_a_formula():
    data, formula = births(), "y ~ x | bunch(x) + age + region + fe(state)"
    grouped, plain = (br.correct(formula, data, grouped=g, weights="w") for g in (True, False))
    pd.testing.assert_frame_equal(table(grouped), table(plain))
    kernel = br.correct(FORMULA, BROKEN, smooth=True, vcov="none", checks=False, n_jobs=1)
    assert kernel.jump_test(reps=20).verdict == "failed"


@pytest.mark.expects("jump-left", "first-step-misfit")
@pytest.mark.thorough
def test_on_real_births():
    data = pd.read_csv(outside("birth-panel.csv.gz")).query("cigar < 99")
    fit = br.fit(
        "dbirwt ~ cigar | bunch(cigar) + male + dmage + dmeduc + married + black + nlbnl", data
    )
    row = table(fit).loc["jump left"]
    assert "jump-left" in codes(fit) and round(row.estimate / row.std_error) == 20


@pytest.mark.expects("jump-left")
@pytest.mark.parametrize("vcov", ["analytic", "none"])
def test_a_real_jump_at_the_second_point(vcov):
    formula = "owes ~ months | bunch(months, at=0) + bunch(months, at=6) + female + born"
    assert warns(br.fit(formula, pd.read_csv(outside("oregon.csv.gz")), vcov=vcov), "at months = 6")
