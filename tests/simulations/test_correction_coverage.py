"""The correction's coverage with each kind of standard error."""

import numpy as np
import pytest
from support.correction_samples import FORMULA, first_step_matters
from support.designs import bunched, covers, repeat

import bunchreg as br


def clustered(seed):
    rng = np.random.default_rng([seed, 1])
    data = bunched(2000, seed).assign(id=lambda d: d.index // 10, w=rng.uniform(0.5, 2, 2000))
    shared = rng.normal(size=200)[data.id]
    eta = (data.eta + shared) / np.sqrt(2)
    x = np.maximum(0.5 + 0.3 * data.z + eta, 0)
    return data.assign(
        x=x, y=x + data.z + eta + rng.normal(size=200)[data.id] + rng.normal(size=2000)
    )


CASES = {
    "analytic": (bunched, {}),
    "analytic, clusters and weights": (clustered, {"cluster": "id", "weights": "w"}),
    "analytic, by cell": (first_step_matters, {"cells": "g"}),
    "analytic, tails": (
        lambda seed: bunched(4000, seed, delta=3, noise=0.1, slope=0),
        {"expectation": "tail_symmetry", "cells": "g", "vcov": "analytic"},
    ),
    "pairs": (bunched, {"bootstrap": "pairs"}),
    "pairs, first step matters": (first_step_matters, {"bootstrap": "pairs"}),
    "exponential, first step matters": (first_step_matters, {"bootstrap": "exponential"}),
    "cluster bootstrap": (clustered, {"cluster": "id", "weights": "w", "bootstrap": "pairs"}),
    "pairs, tails": (
        lambda seed: bunched(2000, seed, slope=0),
        {"expectation": "tail_symmetry", "cells": "g"},
    ),
    "partially linear": (bunched, {"model": "partially_linear"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_coverage(case, record):
    draw, options = CASES[case]

    def covered(seed):
        data = draw(seed=seed)
        fit = br.correct(FORMULA, data, reps=199, seed=seed, n_jobs=1, checks=False, **options)
        return covers(fit, "x", 1)

    rate = repeat(covered, 1000).mean()
    record(case, coverage=rate)
    assert 0.93 <= rate <= 0.97


@pytest.mark.slow
def test_coverage_with_and_without_the_first_steps_noise(record):
    def covered(seed):
        data = first_step_matters(seed)
        fit = br.correct(FORMULA, data, checks=False)
        naive = br.correct(FORMULA, data, expectation=fit.augment()["expectation"], checks=False)
        return covers(fit, "x", 1), covers(naive, "x", 1)

    ours, naive = repeat(covered, 1000).mean(axis=0)
    record("analytic, first step matters", coverage=ours, ignoring_the_first_step=naive)
    assert 0.93 <= ours <= 0.97 and naive < 0.85
