"""Each check passes when its assumption holds, and fails when it is broken."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.correction_samples import FORMULA, drifting
from support.designs import bunched, repeat

import bunchreg as br
from bunchreg.estimators.correction.diagnostics import distribution, linearity
from bunchreg.inference.plan import Plan


@pytest.mark.parametrize("options", [{}, {"cells": "g"}, {"smooth": 0.4}], ids=str)
@pytest.mark.thorough
def test_distribution_test(options):
    cells = None if "cells" in options else 2
    right = br.correct(FORMULA, bunched(4000, 1, slope=0), vcov="none", **options)
    with pytest.warns(br.BunchregWarning, match="expectation='exponential'"):
        wrong = br.correct(
            FORMULA, bunched(4000, 1, slope=0, error="exponential"), vcov="none", **options
        )
    assert right.distribution_test(cells, reps=100).pvalue >= 0.05
    assert wrong.distribution_test(cells, reps=100).passed is False
    gaps = [fit.distribution_fit(cells).tidy()["largest_gap"].max() for fit in (right, wrong)]
    assert gaps[0] < 0.025 < gaps[1]


@pytest.mark.parametrize("rounded", [False, True])
def test_symmetry_test(rounded):
    def check(error):
        data = bunched(6000, 2, mean=1.2, slope=0, error=error)
        data["x"] = (5 * data.x).round() if rounded else data.x
        return br.correct(FORMULA, data, cells="g").symmetry_test(reps=200)

    assert check("laplace").passed
    with pytest.warns(br.BunchregWarning, match="expectation='skewed'"):
        assert (check("exponential").tidy().iloc[-1].filter(like="p_") < 0.05).all()


@pytest.mark.thorough
def test_too_few_draws_cannot_pass_a_test():
    assert br.correct(FORMULA, bunched(4000, 1)).distribution_test(reps=20).passed is None


@pytest.mark.thorough
def test_linearity_checks():
    data = bunched(6000, 3, noise=0.5)
    linear, curved = (
        br.correct(FORMULA, data),
        br.correct(FORMULA, data.assign(y=data.y + 0.3 * data.x**2)),
    )
    assert linear.residual_check(reps=200).passed and linear.by_truncation(reps=200).passed
    assert not curved.residual_check(reps=200).passed and not curved.by_truncation(reps=200).passed
    jump = br.exogeneity_test(FORMULA, data, variant="linear").params.iloc[0]
    assert linear.residual_check(reps=20).tidy()["estimate"][0] == pytest.approx(jump)


def test_truncation_keeps_psi_from_the_whole_sample():
    data = bunched(3000)
    fit = br.correct(FORMULA, data)
    kept = data.x <= 1
    direct = br.correct(FORMULA, data[kept], expectation=fit.augment()["expectation"][kept])
    path = fit.by_truncation([1.0], reps=20).tidy()["estimate"]
    np.testing.assert_allclose(path, [direct.params["x"], fit.params["x"]], rtol=1e-6)


@pytest.mark.thorough
def test_by_cells_equals_refitting():
    data = bunched(1500)
    table = br.correct(FORMULA, data).by_cells([2, 6]).tidy().set_index("cells")
    for count in (2, 6):
        direct = br.correct(FORMULA, data, cells=count)
        assert table.loc[count, "estimate"] == pytest.approx(direct.params["x"])
        assert table.loc[count, "std_error"] == pytest.approx(direct.std_errors["x"])


@pytest.mark.thorough
def test_by_cells_tests_differences(births):
    assert br.correct(FORMULA, drifting(0, 0)).by_cells([1, 2, 4]).passed
    assert br.correct(FORMULA, drifting(0, 2, 20_000)).by_cells([1, 2, 4]).passed is False
    imprecise = br.fit("bwt ~ cigs | bunch(cigs) + controls", births).by_cells()
    assert imprecise.passed is None and "-12.7, against this fit's -6.47" in imprecise.finding


@pytest.mark.thorough
@pytest.mark.expects("noisy-first-step")
def test_by_cells_agrees_with_a_joint_bootstrap():
    from bunchreg.inference.parallel import task_random

    data = drifting(1, 0.6, 1500).sort_values("x", key=lambda x: x > 0, kind="stable")
    data["two"] = br.correct(FORMULA, data, cells=2).augment()["cell"]

    def gap(weights):
        fits = (
            br.correct(FORMULA, data, cells=c, weights=weights, vcov="none") for c in (1, "two")
        )
        return np.diff([fit.params["x"] for fit in fits])[0]

    draws = [gap(task_random(0, number).exponential(size=1500)) for number in range(60)]
    found = br.correct(FORMULA, data, cells=2).by_cells([1, 2]).pvalue
    assert stats.norm.isf(found / 2) == pytest.approx(abs(gap(None)) / np.std(draws), rel=0.25)


@pytest.mark.thorough
@pytest.mark.parametrize("expectation", ["tobit", "tail_symmetry"])
def test_diagnose_runs_and_draws_everything(expectation):
    diagnosis = br.correct(
        FORMULA, bunched(2500, mean=1), expectation=expectation, cells=4, reps=100
    ).diagnose()
    assert {
        "distribution_fit",
        "symmetry_test",
        "residual_check",
        "by_truncation",
        "by_cells",
    } <= set(diagnosis)
    for name, check in diagnosis.items():
        assert name in repr(diagnosis) and r"\toprule" in check.table.to_latex()
        assert np.ravel(check.plot())[0].has_data()


def by_cluster(statistic, data, clusters=12):
    """Each cluster's influence on the statistic, as a numerical derivative in its weights."""

    def at(cluster, change):
        return statistic(data.w.to_numpy() * (1 + change * (data.id.to_numpy() == cluster)))

    return np.array([(at(c, 1e-4) - at(c, -1e-4)) / 2e-4 for c in range(clusters)])


@pytest.mark.expects("few-clusters")
@pytest.mark.parametrize("effects", ["", " + fe(team)"])
@pytest.mark.parametrize("expectation", ["tobit", "skewed"])
@pytest.mark.parametrize("method", ["residual_check", "by_truncation"])
@pytest.mark.many_cases
def test_errors_by_formula_equal_the_numerical_influence(method, expectation, effects, monkeypatch):
    data = bunched(900, delta=2).assign(id=lambda d: d.index % 12, team=lambda d: d.index % 7)
    data["w"] = 1.5 + data.z
    options = {"weights": "w", "cluster": "id", "expectation": expectation, "checks": False}
    fit, infer, seen = br.correct(FORMULA + effects, data, **options), Plan.infer, []

    def recorded(plan, names, values, sample, statistic, **rest):
        seen.append((statistic, pd.DataFrame({"w": sample.weights, "id": sample.clusters})))
        return infer(plan, names, values, sample, statistic, **rest)

    monkeypatch.setattr(Plan, "infer", recorded)
    monkeypatch.setattr(linearity, "_small_sample_factor", lambda *arguments: 1.0)
    errors = getattr(fit, method)().tidy().std_error
    expected = np.sqrt(12 / 11 * (by_cluster(*seen[0]) ** 2).sum(axis=0))
    np.testing.assert_allclose(errors, expected, rtol=1e-4)


@pytest.mark.expects("few-clusters")
@pytest.mark.parametrize(
    ("rest", "options"),
    [
        ("", {}),
        (" + fe(team)", {"scale": "z"}),
        ("", {"expectation": "logistic"}),
        (" + fe(team)", {"expectation": "skewed"}),
    ],
    ids=str,
)
@pytest.mark.many_cases
def test_the_gaps_of_a_distribution_have_their_numerical_influence(rest, options, monkeypatch):
    data = bunched(900).assign(id=lambda d: d.index % 12, team=lambda d: d.index % 7)
    data["w"], seen = 1.5 + data.z, []
    fit = br.correct(FORMULA + rest, data, weights="w", cluster="id", checks=False, **options)
    monkeypatch.setattr(distribution, "cdf_test", lambda *arguments: seen.extend(arguments))
    fit.distribution_test(cells=2)
    _, _, gaps, sample, _, linearised = seen
    rows = pd.DataFrame({"w": sample.weights, "id": sample.clusters})
    scores = np.hstack([influence(slice(None)) for influence in linearised.influences])
    found = pd.DataFrame(scores * sample.weights[:, None]).groupby(sample.clusters).sum()
    np.testing.assert_allclose(found, by_cluster(gaps, rows), atol=1e-5)


@pytest.mark.thorough
def test_thin_tails_of_small_cells_do_not_fail_a_sound_fit():
    """Taken as normal, the shares beyond the top quantiles failed one of these fits in six."""

    def fails(seed):
        data = bunched(2000, seed, slope=0).assign(z=lambda d: (2 * d.z).round())
        return br.correct(FORMULA, data, checks=False).distribution_test().passed is False

    assert repeat(fails, 100).mean() <= 0.08


def short_panel(seed, **options):
    data = bunched(1500, seed, delta=0, mean=1).assign(unit=lambda d: d.index // 3)
    data["town"] = data.index % 40
    return br.correct(
        f"{FORMULA} + fe(unit)", data, checks=False, ignore="groups-set-aside", **options
    )


@pytest.mark.parametrize("cluster", [None, "unit", "town"])
def test_the_last_truncation_has_the_fits_own_error(cluster):
    fit = short_panel(0, cluster=cluster)
    assert fit.by_truncation().tidy().std_error.iloc[-1] == pytest.approx(fit.std_errors["x"])


@pytest.mark.thorough
def test_absorbed_levels_do_not_make_a_line_look_curved():
    def fails(seed):
        fit = short_panel(seed)
        return fit.residual_check().passed is False, fit.by_truncation().passed is False

    assert (repeat(fails, 100).mean(axis=0) <= 0.09).all()


@pytest.mark.parametrize("reps", [None, 250])
def test_cells_of_a_few_clusters_give_no_verdict(reps):
    """A control that varies only by state puts about five states in each cell."""
    data = bunched(3000, slope=0, error="exponential").assign(state=lambda d: d.index % 50)
    fit = br.correct("y ~ x | bunch(x) + state", data, cluster="state", checks=False)
    check = fit.distribution_test(reps=reps)
    assert check.verdict == "inconclusive" and "Use fewer cells" in check.finding
    assert fit.distribution_test(cells=1, reps=reps).verdict == "failed"


def test_a_misfit_in_one_cell_of_a_few_clusters_neither_fails_nor_passes():
    data = bunched(4000, 1, slope=0).assign(state=lambda d: d.index % 100)
    data["few"] = data.state < 15
    data.loc[data.few & (data.x > 0), "x"] = 1 + data.z / 2
    fit = br.correct("y ~ x | bunch(x) + few", data, cluster="state", cells="few", checks=False)
    check = fit.distribution_test(reps=100)
    assert check.pvalue < 0.05 and check.verdict == "inconclusive"


@pytest.mark.expects("few-clusters")
def test_too_few_clusters_cannot_fail_a_test_and_two_ways_are_refused():
    data = bunched(3000).assign(y=lambda d: d.y + d.x**2, a=lambda d: d.index % 10)
    data["b"] = data.index % 31
    few, enough, both = (br.correct(FORMULA, data, cluster=c) for c in ("a", "b", ["a", "b"]))
    for name in ("residual_check", "by_truncation"):
        assert [getattr(fit, name)().verdict for fit in (few, enough)] == ["inconclusive", "failed"]
    for name in ("residual_check", "by_truncation", "distribution_test"):
        with pytest.raises(br.BunchregError, match="two-way"):
            getattr(both, name)()
