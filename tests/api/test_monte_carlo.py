import subprocess
import sys
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest

import bunchreg as br

FORMULA = "skill ~ tv | bunch(tv) + controls"
ESTIMATORS = {
    "OLS": lambda data: br.fit(FORMULA, data, "ols"),
    "Tobit": lambda data: br.fit(FORMULA, data),
}


@pytest.mark.thorough
def test_the_table_is_the_summary_of_the_runs():
    study = br.monte_carlo(ESTIMATORS, "television", n=1000, reps=200, errors="normal", n_jobs=1)
    table, tobit = study.to_frame(), study.runs.loc["Tobit"]
    assert table.loc["Tobit", "bias"] == pytest.approx(tobit.estimate.mean() + 3.07)
    assert (
        table.loc["Tobit", "coverage"]
        == ((tobit.conf_low < -3.07) & (tobit.conf_high > -3.07)).mean()
        > 0.85
    )
    # The calibration targets: the appendix's bias of 3.09, and its deviations of 0.31 and 2.42.
    assert (
        table.loc["OLS", "bias"] == pytest.approx(3.09, abs=0.15)
        and table.loc["OLS", "coverage"] == 0
    )
    np.testing.assert_allclose(table["sd"], [0.31, 2.42], rtol=0.25)
    assert "simulated" in repr(study)
    pd.testing.assert_frame_equal(
        study.runs,
        br.monte_carlo(ESTIMATORS, "television", n=1000, reps=200, errors="normal", n_jobs=2).runs,
    )


@pytest.mark.thorough
def test_workers_see_the_callers_list_of_controls():
    controls = ["educ"]  # noqa: F841
    studies = [
        br.monte_carlo(
            lambda data: len(br.fit("bwt ~ cigs | controls", data).params),
            "births",
            n=200,
            reps=6,
            n_jobs=jobs,
        )
        for jobs in (1, 2)
    ]
    assert [set(study.runs["estimate"]) for study in studies] == [{3}, {3}]


def test_own_simulator_bare_numbers_and_failures():
    def draw(seed, size):
        return {"y": np.random.default_rng(seed).normal(2, 1, size)}

    table = br.monte_carlo(
        lambda data: data["y"].mean(), draw, truth=2, reps=400, size=25
    ).to_frame()
    assert table["sd"].iloc[0] == pytest.approx(0.2, rel=0.1) and "coverage" not in table
    study = br.monte_carlo(
        lambda d: br.fit("skill ~ tv | bunch(tv)", d), "television", n=20, reps=30
    )
    assert 0 < study.to_frame()["failed"].iloc[0] < 30 and "failed in" in repr(study)


class Counted:
    """A task that counts how often this process serialises it."""

    sent = 0

    def __call__(self, number):
        return number

    def __reduce__(self):
        Counted.sent += 1
        return partial, (abs,)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.thorough
def test_dask_gives_the_same_results_and_gets_the_data_once():
    distributed = pytest.importorskip("distributed")
    from bunchreg.inference.parallel import run_tasks

    data = br.datasets.simulate("television", 1000)
    estimators = {"Tobit": lambda data, formula=FORMULA: br.fit(formula, data)}

    def both():
        return br.fit(FORMULA, data, vcov="bootstrap", reps=60).draws, br.monte_carlo(
            estimators, "television", n=500, reps=20
        ).runs

    local = both()
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        remote = both()
        assert run_tasks(Counted(), 400, n_jobs=None, progress=False, label="") == list(range(400))
    assert Counted.sent == 1
    for first, second in zip(local, remote, strict=True):
        pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.thorough
def test_importing_loads_no_slow_library():
    code = (
        "import sys; from bunchreg import *; print(*[m for m in ('linearmodels', "
        "'matplotlib', 'numba', "
        "'scipy.stats', 'joblib') if m in sys.modules])"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
        == []
    )
