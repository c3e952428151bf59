"""How often the bounds refuse, warn and cover."""

import numpy as np
import pytest
from support.designs import covers, repeat, warns
from support.hidden_bottoms import simulated

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize(("share", "n"), [(0.05, 20_000), (0.05, 2000), (0.3, 5000), (0.5, 5000)])
def test_default_bounds_on_normal_samples(share, n, record):
    def one(seed):
        data, formula = simulated("normal", share, seed, n)
        try:
            found = br.bounds(formula, data, reps=50, n_jobs=1)
        except br.BunchregError:
            return True, False, False
        return False, warns(found, "survives"), covers(found, "x", 1)

    refused, warned, covered = repeat(one, 100).mean(axis=0)
    record(f"{share:.0%} of {n:,}", refused=refused, warned=warned, coverage=covered)
    assert refused == 0 and covered >= 0.92
    assert warned < 0.03 or share == 0.5  # with half bunched, the density does fall in some cells


@pytest.mark.slow
@pytest.mark.parametrize("assume", ["bounded_density", "concave"])
def test_interval_covers_when_the_truth_is_at_the_bound(assume, record):
    def covered(seed):
        rng = np.random.default_rng(seed)
        eta = rng.uniform(-1, 2, 3000)
        data = {
            "x": np.maximum(eta, 0),
            "y": np.maximum(eta, 0) + 0.5 * eta + 0.3 * rng.normal(size=3000),
        }
        try:
            options = {"assume": assume, "reps": 100, "n_jobs": 1, "checks": False}
            return covers(br.bounds("y ~ x | bunch(x)", data, **options), "x", 1)
        except br.BunchregError:
            return False

    rate = repeat(covered, 400).mean()
    record(f"at the bound, {assume}", coverage=rate)
    assert rate >= 0.92
