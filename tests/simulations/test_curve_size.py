"""The size of the tests of a whole curve."""

import numpy as np
import pandas as pd
import pytest
from support.curve_samples import beside_the_point, curve


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"vcov": "bootstrap", "reps": 200, "n_jobs": 1}], ids=str)
def test_size(options):
    curves = [curve(seed=seed, **options) for seed in range(600)]
    for null in ("zero", "constant"):
        rate = np.mean([own.test(null).pvalue < 0.05 for own in curves])
        print(null, options, rate)
        assert 0.02 < rate < 0.085


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::bunchreg.BunchregWarning"
)  # those of the fits are not at issue
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_size_of_the_normality_tests(weights):
    fits = (
        beside_the_point(seed, weights=weights, deconvolution="published") for seed in range(400)
    )
    found = pd.concat([fit.distribution_test(reps=200).tidy()[:1] for fit in fits])
    rates = (found[["p_KS", "p_GK"]] < 0.05).mean()
    print(weights, rates.to_dict())
    assert rates.between(0.015, 0.085).all()
