"""The size of the tests of a whole curve."""

import numpy as np
import pytest
from support.curve_samples import beside_the_point, curve
from support.designs import repeat

ERRORS = {"analytic": {}, "bootstrap": {"vcov": "bootstrap", "reps": 200, "n_jobs": 1}}


@pytest.mark.slow
@pytest.mark.parametrize("errors", ERRORS)
def test_size(errors, record):
    curves = [curve(seed=seed, **ERRORS[errors]) for seed in range(600)]
    rates = {
        null: np.mean([own.test(null).pvalue < 0.05 for own in curves])
        for null in ("zero", "constant")
    }
    record(errors, **rates)
    assert all(0.02 < rate < 0.085 for rate in rates.values())


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_size_of_the_normality_tests(weights, record):
    def rejects(seed):
        fit = beside_the_point(seed, weights=weights, deconvolution="published", checks=False)
        return fit.distribution_test(reps=200).tidy()[["p_KS", "p_GK"]].iloc[0] < 0.05

    ks, gk = repeat(rejects, 400).mean(axis=0)
    record("normality, weights" if weights else "normality", KS=ks, GK=gk)
    assert 0.015 <= ks <= 0.085 and 0.015 <= gk <= 0.085
