"""Coverage and false alarms with the first step on a second sample."""

import numpy as np
import pytest
from support.two_samples import people, second

import bunchreg as br


def study(reps, census_rows, **options):
    censored = options.get("expectation") != "observed"

    def estimator(data):
        return second(people(census_rows, data.attrs["seed"], censored), survey=data, **options)

    def simulator(seed):
        data = people(2000, seed)
        data.attrs["seed"] = seed + 1
        return data

    return br.monte_carlo(estimator, simulator, truth=1.0, reps=reps, n_jobs=-1).to_frame().iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize("census_rows", [500, 10_000])
@pytest.mark.parametrize("expectation", ["tobit", "skewed", "observed"])
def test_coverage(expectation, census_rows, record):
    found = study(600, census_rows, expectation=expectation, checks=False)
    record(f"{expectation}, {census_rows} rows", coverage=found["coverage"])
    assert 0.92 < found["coverage"] < 0.98


@pytest.mark.slow
def test_false_alarms_about_the_population(record):
    options = {"ignore": ["other-population", "first-step-misfit", "jump-left"], "vcov": "none"}
    fits = [
        second(people(500, -2 * s - 1 + 10**6), survey=people(500, s), **options)
        for s in range(500)
    ]
    rate = np.mean([any(f.code == "other-population" for f in fit.findings) for fit in fits])
    record("like samples", warned=rate)
    assert rate < 0.01
