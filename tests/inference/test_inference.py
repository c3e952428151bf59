import subprocess
import sys

import numpy as np
import pytest
from support.correction_samples import FORMULA, first_step_matters
from support.designs import bunched, covers, repeat

import bunchreg as br
from bunchreg.errors import EstimationError
from bunchreg.inference.bootstrap import Sample, run_bootstrap

STEPS = [
    {},
    {"expectation": "logistic"},
    {"cells": "g"},
    {"cells": "g", "expectation": "logistic"},
    {"cells": "g", "expectation": "exponential"},
    {"delta_by": "g"},
]


@pytest.mark.expects("first-step-misfit", "rounded-treatment", "second-corner")
@pytest.mark.parametrize("options", STEPS, ids=str)
@pytest.mark.parametrize("step", [0, 0.5])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x | bunch(x, at=0) + bunch(x, at=2) + z + g"])
@pytest.mark.thorough
def test_analytic_errors_equal_the_numerical_derivative_in_the_weights(formula, step, options):
    """The variance is the sum of each cluster's squared influence, first step included."""
    if "at=2" in formula and options.get("expectation") == "exponential":
        pytest.skip("the exponential has no two-limit form")
    data = bunched(600, delta=2).assign(
        id=lambda d: d.index % 24, w=lambda d: 1.5 + d.z, x=lambda d: np.minimum(d.x, 2)
    )
    data["x"] = step * np.round(data.x / step) if step else data.x

    def params(cluster, change):
        weights = data.w * (1 + change * (data.id == cluster))
        return br.correct(
            formula, data, weights=weights, vcov="none", checks=False, **options
        ).params

    influence = np.array([(params(c, 1e-4) - params(c, -1e-4)) / 2e-4 for c in range(24)])
    factor = 24 / 23 * 599 / (600 - influence.shape[1])
    fit = br.correct(formula, data, weights="w", cluster="id", **options)
    np.testing.assert_allclose(fit.cov, factor * influence.T @ influence, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("name", ["tail_symmetry", "symmetry"])
def test_analytic_errors_under_symmetry_agree_with_the_bootstrap(name):
    data = bunched(20_000, delta=3, noise=0.1, mean=0.3, slope=0)
    analytic, drawn = (
        br.correct(FORMULA, data, expectation=name, cells="g", vcov=v, reps=400)
        for v in ("analytic", "bootstrap")
    )
    assert analytic.std_errors["x"] == pytest.approx(drawn.std_errors["x"], rel=0.15)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        *STEPS,
        {"expectation": "uniform"},
        {"expectation": "uniform", "cells": "g"},
        {"smooth": True},
    ],
    ids=str,
)
def test_worker_processes_repeat_the_local_draws(options):
    local, remote = (
        br.correct(FORMULA, bunched(500), vcov="bootstrap", reps=6, n_jobs=jobs, **options).draws
        for jobs in (1, 2)
    )
    assert local.equals(remote)


def test_a_draw_is_a_refit_on_resampled_rows():
    from bunchreg.inference.parallel import task_random

    data = bunched(500).sort_values("x", key=lambda x: x > 0, kind="stable")
    fit = br.correct(FORMULA, data, vcov="bootstrap", reps=3, seed=7)
    for number in range(3):
        resampled = data.iloc[task_random(7, number).integers(500, size=500)]
        np.testing.assert_allclose(
            fit.draws.iloc[number], br.correct(FORMULA, resampled).params, rtol=1e-6
        )


@pytest.mark.thorough
@pytest.mark.parametrize("scheme", ["pairs", "exponential"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_each_scheme_agrees_with_the_analytic_errors(scheme, cluster):
    data = bunched(3000).assign(id=lambda d: d.index // 10)
    data["y"] += np.random.default_rng(0).normal(size=300)[data.id]
    drawn = br.correct(FORMULA, data, cluster=cluster, bootstrap=scheme, reps=600)
    np.testing.assert_allclose(
        drawn.std_errors, br.correct(FORMULA, data, cluster=cluster).std_errors, rtol=0.12
    )
    np.testing.assert_allclose(drawn.conf_int(0.9).T, drawn.draws.quantile([0.05, 0.95]), atol=0.01)


@pytest.mark.parametrize("scheme", ["pairs", "exponential"])
def test_collapsed_rows_have_the_draws_of_the_rows_themselves(scheme):
    values = np.random.default_rng(0).integers(0, 5, 1000).astype(float)
    _, members, sample = Sample(np.ones(1000)).collapse([values])
    settings = {"scheme": scheme, "reps": 4000, "seed": 0, "n_jobs": 1, "progress": False}
    draws = run_bootstrap(
        lambda w: np.array([np.average(values[members], weights=w)]), sample, **settings
    )
    assert len(members) == 5
    assert draws.values.std() == pytest.approx(values.std() / np.sqrt(1000), rel=0.04)


@pytest.mark.parametrize(("chance", "fails"), [(0.04, False), (0.2, True)])
def test_failed_draws_are_counted_and_too_many_are_an_error(chance, fails):
    def statistic(weights):
        if weights[0] < -np.log(1 - chance):
            raise EstimationError("It did not converge.")
        return weights[:1]

    settings = {"scheme": "exponential", "reps": 500, "seed": 0, "n_jobs": 1, "progress": False}
    if fails:
        with pytest.raises(
            br.BunchregError, match=r"of 500 bootstrap draws failed.*did not converge"
        ):
            run_bootstrap(statistic, Sample(np.ones(5)), **settings)
    else:
        draws = run_bootstrap(statistic, Sample(np.ones(5)), **settings)
        assert 5 < draws.failed == np.isnan(draws.values).sum() < 40


def coverage_with_and_without_the_first_step(seed):
    data = first_step_matters(seed)
    fit = br.correct(FORMULA, data, checks=False)
    naive = br.correct(FORMULA, data, expectation=fit.augment()["expectation"], checks=False)
    return covers(fit, "x", 1), covers(naive, "x", 1)


@pytest.mark.thorough
def test_analytic_intervals_cover_where_ignoring_the_first_step_does_not():
    ours, naive = repeat(coverage_with_and_without_the_first_step, 1000).mean(axis=0)
    print(f"coverage {ours:.3f}, ignoring the first step {naive:.3f}")
    assert 0.93 <= ours <= 0.97
    assert naive < 0.85


INTERRUPTED = """
import multiprocessing, os, signal, sys, threading, time
import bunchreg as br
data = br.datasets.simulate("births", int(sys.argv[1]))
threading.Timer(5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    br.fit(data.attrs["formula"], data, vcov="bootstrap", reps=500_000, n_jobs=2)
except KeyboardInterrupt:
    for _ in range(100):
        before = time.process_time()
        time.sleep(0.3)
        if time.process_time() - before < 0.03 and not multiprocessing.active_children():
            print("idle")
            break
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("rows", [2000, 30_000], ids=["processes", "threads"])
@pytest.mark.thorough
def test_an_interrupt_leaves_no_worker_running(rows):
    assert (
        subprocess.run(
            [sys.executable, "-c", INTERRUPTED, str(rows)],
            capture_output=True,
            text=True,
            timeout=120,
        ).stdout
        == "idle\n"
    )
