"""`sensitivity` against refits, and `describe` against the exogeneity test."""

import numpy as np
import pytest
from support.correction_samples import panel
from support.designs import bunched, words
from support.ranked import ranked

import bunchreg as br

CALLS = {
    "plain": ("y ~ x | bunch(x) + a + z", {}),
    "weights and clusters": ("y ~ x | bunch(x) + a", {"weights": "w", "cluster": "c"}),
    "two-way": ("y ~ x | bunch(x) + a + fe(g) + fe(t)", {"cluster": ["g", "c"]}),
    "jackknife": ("y ~ x | bunch(x) + a + fe(g)", {"cluster": "t", "vcov": "jackknife"}),
    "delta_by": ("y ~ x | bunch(x) + a + z", {"delta_by": "z"}),
    "square": ("y ~ x + I(x^2) | bunch(x) + a", {}),
    "mirrored": ("y ~ m | bunch(m, at=5) + a", {}),
}


@pytest.mark.thorough
@pytest.mark.parametrize("call", CALLS)
def test_the_curve_equals_refits(call):
    (formula, options), data = CALLS[call], panel().assign(m=lambda d: 5 - d.x)
    fit, at = br.fit(formula, data, **options), 5 * (call == "mirrored")
    psi, mean = fit.augment()["expectation"] - at, fit.glance()["mean_expectation"][0] - at

    def refit(target):
        other = br.fit(formula, data, expectation=at + psi * (target - at) / mean, **options)
        return (other.marginal_effects() if call == "square" else other).tidy().iloc[0, 1:]

    targets = at + mean * np.array([0.4, 1, 2.5])
    curve = fit.sensitivity(targets)
    expected = np.array([refit(target) for target in targets], dtype=float)
    np.testing.assert_allclose(curve.tidy().iloc[:, 1:], expected, rtol=1e-6, atol=1e-9)
    assert refit(curve.breakdown)["estimate"] == pytest.approx(0, abs=1e-8)
    assert f"averaged {curve.breakdown:.4g} (the breakdown)" in words(curve)
    assert fit.sensitivity().plot().has_data()


@pytest.mark.thorough
def test_no_breakdown_and_the_marks():
    fit = br.fit("y ~ x | bunch(x) + z + g", bunched(6000, delta=-0.5))
    curve = fit.sensitivity()
    assert np.isnan(curve.breakdown) and "stays positive" in words(curve)
    lines = {line.get_label(): line.get_xydata()[0] for line in curve.plot().lines}
    logistic = br.fit("y ~ x | bunch(x) + z + g", bunched(6000, delta=-0.5), expectation="logistic")
    assert lines["Logistic"][0] == pytest.approx(logistic.glance()["mean_expectation"][0])
    assert lines["Logistic"][1] == pytest.approx(logistic.params["x"])
    assert lines["This fit (Tobit)"][1] == pytest.approx(fit.params["x"])
    ols = br.fit("y ~ x | z + g", bunched(6000, delta=-0.5))
    assert lines["Uncorrected"][1] == pytest.approx(ols.params["x"])
    bounds = br.bounds("y ~ x | bunch(x) + z + g", bunched(6000, delta=-0.5), vcov="none")
    assert lines["Bounds (bounded density)"][1] == pytest.approx(bounds.lower)


def test_rounded_doses_and_refusals():
    fit = br.fit("y ~ x | bunch(x) + a + z", panel(step=0.5))
    mean = fit.glance()["mean_expectation"][0]
    assert fit.sensitivity(mean).params.iloc[0] == pytest.approx(fit.params["x"])
    with pytest.raises(br.BunchregError, match="must lie below 0"):
        fit.sensitivity([-1, 2])
    with pytest.raises(br.BunchregError, match="is for model='linear'"):
        br.fit("y ~ x | bunch(x) + a", panel(), model="partially_linear").sensitivity()


JUMPY = ranked(3000, recording="linear")


def test_the_interval_first_holds_zero_at_its_breakdown(tmp_path):
    fit = br.correct("y ~ x | bunch(x) + z + g", JUMPY)
    curve, own = fit.sensitivity(), fit.glance()["mean_expectation"].item()
    assert own < curve.interval_breakdown < curve.breakdown < 0
    lower = fit.sensitivity(np.array([1.01, 1, 0.99]) * curve.interval_breakdown).conf_int().lower
    assert lower.iloc[0] > 0 > lower.iloc[2] and abs(lower.iloc[1]) < 1e-5
    curve.save(tmp_path / "curve.json")
    assert br.load(tmp_path / "curve.json").interval_breakdown == curve.interval_breakdown
    idle = br.correct("y ~ x | bunch(x) + z + g", JUMPY.assign(y=JUMPY.y - JUMPY.x))
    assert idle.sensitivity().interval_breakdown == pytest.approx(own)
    unsure = br.correct("y ~ x | bunch(x) + z + g", JUMPY, vcov="none")
    assert np.isnan(unsure.sensitivity().interval_breakdown)


def test_a_jump_is_taken_from_the_outcome(tmp_path):
    formula, options = "y ~ x | bunch(x) + z + g + fe(town)", {"weights": "w", "checks": False}
    both = br.correct(formula, JUMPY, **options).sensitivity([-1, -0.5], jump=[0, 0.3])
    both.save(tmp_path / "curves.json")
    loaded = br.load(tmp_path / "curves.json")
    for place, jump in enumerate([0, 0.3]):
        moved = JUMPY.assign(y=JUMPY.y - jump * (JUMPY.x > 0))
        alone = br.correct(formula, moved, **options).sensitivity([-1, -0.5])
        rows = loaded.tidy()[2 * place : 2 * place + 2]
        np.testing.assert_allclose(rows.iloc[:, 1:3], alone.tidy().iloc[:, 1:3])
        assert loaded.breakdown[jump] == pytest.approx(alone.breakdown)
        assert loaded.interval_breakdown[jump] == pytest.approx(alone.interval_breakdown)
    assert {"jump = 0", "jump = 0.3"} < {line.get_label() for line in loaded.plot().lines}
