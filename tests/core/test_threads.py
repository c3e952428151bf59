"""Calls that overlap, and what they leave of the process's own settings."""

import os
import subprocess
import sys
import threading
import warnings

import joblib
import pandas as pd
import pytest
from support.entry_points import ENTRIES, clean, same
from threadpoolctl import threadpool_info, threadpool_limits

import bunchreg as br

DATA = clean()


def third(values):
    return values / 3


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_every_backend_gives_the_serial_results(backend):
    cut, formula = 0.3, "skill ~ tv | bunch(tv) + third(income) + I(income > cut)"
    options = {"model": lambda d, b: b * d.x, "start": {"b": 1}, "reps": 6}

    def run(jobs):
        study = br.monte_carlo(
            lambda d: br.fit(formula, d), "television", n=300, reps=4, n_jobs=jobs
        )
        return study.to_frame(), ENTRIES["tobit"](DATA, n_jobs=jobs, **options).draws, cut

    with joblib.parallel_config(backend=backend):
        found = run(2)
    for ours, serial in zip(found[:2], run(1), strict=False):
        pd.testing.assert_frame_equal(ours, serial, check_exact=True)


@pytest.mark.expects("rounded-treatment")
def test_fits_in_threads_leave_the_process_as_it_was():
    def work():
        for _ in range(4):
            results.append(ENTRIES["tails"](DATA, "log(age) + region"))

    results = []
    with threadpool_limits(2):
        expected = ENTRIES["tails"](DATA, "log(age) + region")
        before = list(warnings.filters), threadpool_info()
        threads = [threading.Thread(target=work) for _ in range(4)]
        for action in ("start", "join"):
            for thread in threads:
                getattr(thread, action)()
        assert (warnings.filters, threadpool_info()) == before and len(results) == 16
    for result in results:
        same(result, expected)


@pytest.mark.parametrize("name", ["ols", "tobit", "sign"])
def test_a_filter_that_another_thread_sets_during_a_fit_is_kept(name):
    def meanwhile(values):
        thread = threading.Thread(target=warnings.filterwarnings, args=("ignore", "the user's"))
        thread.start()
        thread.join()
        return values

    before = list(warnings.filters)
    ENTRIES[name](DATA, "meanwhile(age)", context={"meanwhile": meanwhile})
    assert warnings.filters[0][1].pattern == "the user's" and warnings.filters[1:] == before


@pytest.mark.thorough
def test_a_limit_is_lifted_though_the_thread_that_set_it_leaves_first():
    # In a process of its own, where no other thread has ever set a limit.
    code = """
import threading, numpy, scipy.linalg
from threadpoolctl import threadpool_info
from bunchreg.core.threads import single_threaded
counts = lambda: {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
inside, left = threading.Event(), threading.Event()
def other():
    with single_threaded():
        inside.set()
        left.wait()
before, thread = counts(), threading.Thread(target=other)
with single_threaded():
    assert counts() == {1}
    thread.start()
    inside.wait()
left.set()
thread.join()
assert counts() == before
"""
    subprocess.run(
        [sys.executable, "-c", code], env={**os.environ, "OPENBLAS_NUM_THREADS": "2"}, check=True
    )
