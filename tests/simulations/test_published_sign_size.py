"""The size of the published sign test."""

import numpy as np
import pytest
from support.designs import repeat
from support.sign_samples import PUBLISHED, TWO, formula, sample, two_regressors

import bunchreg as br

SIZES = {
    "one control, binary instrument": (
        formula(1),
        lambda seed: sample(1000, seed, controls=1).assign(z=lambda d: np.sign(d.z)),
    ),
    "two controls": (formula(2), lambda seed: sample(1000, seed)),
    "three controls": (formula(3), lambda seed: sample(1000, seed, controls=3)),
    "three discrete controls, binary instrument": (
        formula(3),
        lambda seed: sample(2000, seed, controls=3, discrete=True),
    ),
    "continuous outcome and regressor": (
        formula(2),
        lambda seed: sample(1000, seed, regressor="continuous", outcome="continuous"),
    ),
    "two regressors": (TWO, lambda seed: two_regressors(1000, seed)),
    "two regressors, the other one causal": (
        TWO,
        lambda seed: two_regressors(1000, seed, (0, 0.5)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SIZES)
def test_size(case, record):
    text, draw = SIZES[case]

    def rejects(seed):
        options = {"reps": 100, "seed": seed, "n_jobs": 1, "checks": False}
        return br.sign_test(text, draw(seed), **options, **PUBLISHED).pvalues.iloc[0] < 0.05

    rate = repeat(rejects, 800).mean()
    record(case, size=rate)
    assert 0.03 <= rate <= 0.08
