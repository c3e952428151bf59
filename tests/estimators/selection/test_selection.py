import numpy as np
import pytest
from scipy import special
from support.selection_population import FORMULA, QUARTILES, outcome, population, truths

import bunchreg as br
from bunchreg.estimators.selection.control import ControlFunction

MROZ = "lwage ~ educ | select(hours) + exper + expersq | nwifeinc + age + kidslt6"


@pytest.fixture(scope="module")
def wages():
    return br.datasets.load("wages")


def test_mroz_reference_values(wages, from_r):
    fit = br.fit(MROZ, wages, degree=1, interactions=False, trim=3000, vcov="none")
    assert fit.glance()["n_outcome"][0] == 420 and fit.nobs == 753
    np.testing.assert_allclose(fit.params[["educ", "V"]], [0.1104775, 0.1670425], atol=1e-7)
    np.testing.assert_allclose(
        fit.quantile_regression().params[:2], from_r.filter(like="selection.median"), rtol=1e-6
    )
    assert fit.effect(12, 13, quantile=0.5, v=0.7).params.iloc[0] == pytest.approx(
        0.1125450, abs=1e-7
    )
    assert fit.selection_test(0.5).params["V"] == pytest.approx(0.2298884, abs=1e-7)
    assert fit.dsf(12, 1.2).params.iloc[0] == pytest.approx(
        from_r["selection.distribution"], rel=1e-6
    )
    assert fit.control_function.isna().equals(wages.hours == 0)


@pytest.mark.expects("outside-support")
@pytest.mark.thorough
def test_the_grid_is_close_to_fitting_every_value():
    data = population(4000)
    grid, exact = (br.selection(FORMULA, data, thresholds=t, vcov="none") for t in (None, 4000))
    assert "interpolated" in grid.summary()
    errors = (grid.control_function - exact.control_function).abs()
    assert errors.max() < 0.01 and errors.mean() < 0.001
    assert grid.effect(0, 2).params.iloc[0] == pytest.approx(
        exact.effect(0, 2).params.iloc[0], rel=2e-3
    )
    assert (exact.control_function - data.v).abs().mean() < 0.015


@pytest.mark.expects("extrapolation", "outside-support")
@pytest.mark.parametrize("discrete", [True, False])
@pytest.mark.thorough
def test_every_estimand_recovers_its_truth(discrete):
    data = population(6000, 1, discrete)
    fit = br.selection(FORMULA, data, thresholds=60, reps=20)
    for name, (request, truth) in truths(discrete).items():
        result = request(fit)
        assert (np.abs(result.params - truth) < 4 * result.std_errors).all(), name
        assert (result.std_errors < 0.15).all(), name
    naive = br.fit(FORMULA, data, method="ols")
    assert naive.nobs == (data.c > 0).sum()
    assert naive.params["x"] < fit.effect(0, 1).params.iloc[0] - 10 * naive.std_errors["x"]


@pytest.mark.expects("outside-support")
@pytest.mark.thorough
def test_effects_follow_transformations_and_categories():
    data = population(3000).assign(level=lambda d: d.x.map({0: "low", 1: "mid", 2: "high"}))
    forms = [
        ("y ~ x + I(x^2) + x:w + I(x^2):w", 0, 2),
        ("y ~ C(x) * w", 0, 2),
        ("y ~ level + level:w", "low", "high"),
    ]
    fits = [
        (br.selection(f"{left} | select(c) + w | z", data, vcov="none"), x0, x1)
        for left, x0, x1 in forms
    ]
    for request in (
        lambda f, a, b: f.effect(a, b),
        lambda f, a, b: f.effect(a, b, 0.5, given=a),
        lambda f, a, b: f.bounds(a, b),
    ):
        found = [request(*fit).params for fit in fits]
        np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-6)
    with pytest.raises(br.BunchregError, match="Did you mean 'high'"):
        fits[2][0].effect("low", "High")
    with pytest.raises(br.BunchregError, match="no derivative"):
        fits[1][0].derivative()


@pytest.mark.thorough
def test_bounds_hold_the_truth_and_widen_as_they_should():
    everyone = population(1_000_000, 99)
    selected = everyone[everyone.c > 0]
    fit = br.selection(FORMULA, population(20_000, 2), thresholds=50, vcov="none")
    widths = []
    for rows, options in (
        (selected, {}),
        (selected, {"control": "propensity"}),
        (everyone, {"population": "all"}),
    ):
        share, result = np.mean(outcome(0, rows) <= 1.5), fit.bounds(0, y=1.5, **options)
        assert result.lower < share < result.upper
        widths.append(result.upper - result.lower)
        for result, truth in (
            (fit.bounds(0, quantile=0.5, **options), np.median(outcome(0, rows))),
            (
                fit.bounds(0, 2, **options),
                np.median(outcome(2, rows)) - np.median(outcome(0, rows)),
            ),
        ):
            assert result.lower - 0.03 < truth < result.upper + 0.03
    least = special.expit(0.8 - 0.3 * everyone.w - 1)
    assert widths[0] == pytest.approx((selected.v < least[selected.index]).mean(), abs=0.02)
    assert widths[2] == pytest.approx(least.mean(), abs=0.02)
    assert widths[1] > widths[0] + 0.1
    assert fit.bounds(0, quantile=0.05).lower == -np.inf


def test_an_instrument_interacted_with_a_control_widens_the_support_row_by_row():
    data = population(5000).assign(z=lambda d: np.sign(d.z))
    plain, crossed = (
        br.selection(f"y ~ x | select(c) + w | {z}", data, vcov="none").bounds(0, y=1.5)
        for z in ("z", "z + z:w")
    )
    assert crossed.upper - crossed.lower == pytest.approx(plain.upper - plain.lower, abs=0.02)


def test_a_request_beyond_the_support_warns():
    fit = br.selection(FORMULA, population(3000), vcov="none")
    with pytest.warns(br.BunchregWarning, match="leaves the support of V"):
        fit.effect(0, 1, v=0.2)
    assert not fit.effect(0, 1, v=0.9).warnings and not fit.effect(1, 2, given=1).warnings


def test_no_instrument_is_explained():
    assert (
        "no instrument"
        in br.selection("y ~ x | select(c) + w", population(1000), vcov="none").summary()
    )


def test_censoring_from_above_mirrors_censoring_from_below():
    data = population(900)
    lower = br.selection(FORMULA, data, trim=4, vcov="none")
    upper = br.selection(
        "y ~ x | select(c, at=40) + w | z", data.assign(c=40 - data.c), trim=36, vcov="none"
    )
    np.testing.assert_allclose(upper.control_function, 1 - lower.control_function, atol=1e-8)
    np.testing.assert_allclose(upper.effect(0, 2, v=0.2).params, lower.effect(0, 2, v=0.8).params)
    np.testing.assert_allclose(
        upper.bounds(1, y=2, population="all").params,
        lower.bounds(1, y=2, population="all").params,
        atol=1e-6,
    )


def test_midranks_put_a_heap_at_its_middle():
    data = population(8000).assign(c=lambda d: d.c.mask(d.c.between(1, 3), 2.0))
    with pytest.warns(br.BunchregWarning, match="heaps"):
        fits = [
            br.selection(FORMULA, data, ties=ties, vcov="none") for ties in ("inclusive", "midrank")
        ]
    errors = [(fit.control_function - data.v)[data.c == 2].mean() for fit in fits]
    assert errors[0] > 0.1 and abs(errors[1]) < 0.015


@pytest.mark.expects("heaped-selection", "outside-support")
@pytest.mark.parametrize("thresholds", [None, 10])
def test_a_draw_is_a_weighted_refit_and_the_first_stage_is_kept(monkeypatch, thresholds):
    from bunchreg.inference.parallel import task_random

    data = population(600).sort_values("c", key=lambda c: c > 0, kind="stable")
    data["c"] = np.ceil(data.c) if thresholds else data.c
    fit = br.selection(FORMULA, data, reps=3, seed=4)
    monkeypatch.setattr(ControlFunction, "refit", None)
    again = br.selection(
        FORMULA, data, weights=task_random(4, 1).standard_exponential(600), vcov="none"
    )
    np.testing.assert_allclose(fit.draws.iloc[1], again.params, atol=1e-3)
    assert fit.effect(0, 2).draws.iloc[1, 0] == pytest.approx(
        again.effect(0, 2).params.iloc[0], abs=1e-3
    )


@pytest.mark.thorough
@pytest.mark.expects("heaped-selection", "outside-support")
def test_plots_and_the_papers_tables():
    cps = br.datasets.load("wages_cps")
    fit = br.selection(
        "lwage ~ educ | select(hours) + exper | nwifeinc + kidlt6", cps, ties="midrank", reps=10
    )
    for result in (
        fit,
        fit.asf(range(10, 18)),
        fit.effect(12, 16, v=[0.6, 0.7, 0.8]),
        fit.qsf([12, 16], QUARTILES),
        fit.bounds(12, 16),
    ):
        assert result.plot().has_data()
    table = br.etable(
        {
            "Mean": fit.effect(12, [14, 16]),
            "Q2": [fit.effect(12, [14, 16], 0.5), fit.bounds(12, [14, 16])],
        },
        statistic="ci",
        stars=False,
    ).to_frame()
    assert table.index[[0, 4]].tolist() == ["educ: 12 → 14", "educ: 12 → 16"]
    assert [cell[0] for cell in table["Q2"].iloc[:4]] == ["0", "(", "[", "("]
