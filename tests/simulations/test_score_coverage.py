"""The score bootstrap's errors and coverage in a large sample."""

import numpy as np
import pytest
from support.designs import ANY_WARNING, repeat
from support.selection_population import FORMULA, population, truths

import bunchreg as br
from bunchreg.estimators.selection import scores


@ANY_WARNING  # the warnings of the many estimands are not at issue
@pytest.mark.slow
@pytest.mark.parametrize("discrete", [True, False])
def test_errors_are_within_a_tenth_of_refitted_ones(discrete, record):
    data = population(scores.LARGE, 1, discrete)
    fits = [
        br.selection(FORMULA, data, bootstrap=kind, reps=60, checks=False)
        for kind in ("score", "exponential")
    ]
    ratios = np.concatenate(
        [ask(fits[0]).std_errors / ask(fits[1]).std_errors for ask, _ in truths(discrete).values()]
    )
    case = f"errors, {'discrete' if discrete else 'continuous'} regressor"
    record(case, estimates=len(ratios), lowest_ratio=ratios.min(), highest_ratio=ratios.max())
    assert np.abs(ratios - 1).max() < 0.1


@pytest.mark.slow
def test_intervals_and_bands_cover(record):
    asked = [truths()[name] for name in ("mean effect", "quantile effect")]

    def one(seed):
        data = population(scores.LARGE, 1000 + seed)
        fit = br.selection(FORMULA, data, reps=79, seed=seed, thresholds=50, n_jobs=1, checks=False)
        mean, quantile = (ask(fit) for ask, _ in asked)
        limits = [mean.conf_int(), quantile.conf_int(), quantile.band()]
        inside = [
            (part.lower <= truth) & (truth <= part.upper)
            for part, truth in zip(limits, (asked[0][1], asked[1][1], asked[1][1]), strict=True)
        ]
        return inside[0].mean(), inside[1].mean(), inside[2].all()

    rates = repeat(one, 300).mean(axis=0)
    record("coverage", mean=rates[0], quartiles=rates[1], band=rates[2])
    assert ((rates >= 0.93) & (rates <= 0.97)).all()
