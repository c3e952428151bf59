"""The size and the power of the checks of a correction, when they use the bootstrap."""

import pytest
from support.correction_samples import FORMULA, drifting
from support.designs import bunched, repeat

import bunchreg as br

STATISTICS = ["KS", "GK", "means"]


def curved(seed):
    return bunched(seed=seed).eval("y = y + 0.3 * x**2")


def lopsided(seed):
    return bunched(seed=seed, mean=1.2, error="exponential")


def sound(seed):
    return bunched(seed=seed, mean=1)


# For each check, a sound design and one that is built to break it.
DESIGNS = {
    "by_cells": (lambda seed: drifting(seed, 0), lambda seed: drifting(seed, 2)),
    "residual_check": (sound, curved),
    "by_truncation": (sound, curved),
    "distribution_test": (sound, lopsided),
    "symmetry_test": (sound, lopsided),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", DESIGNS)
def test_how_often_each_verdict_is_wrong(method, record):
    def verdicts(seed):
        options = {"by_cells": {"counts": [1, 2, 4, 8]}}.get(method, {"reps": 199})
        options |= {"cells": 2} if "test" in method else {}
        fits = [br.correct(FORMULA, draw(seed), n_jobs=1, checks=False) for draw in DESIGNS[method]]
        first, second = (getattr(fit, method)(**options).passed for fit in fits)
        return first is False, first is None, second is True

    alarms, undecided, misses = repeat(verdicts, 200).mean(axis=0)
    record(f"verdicts, {method}", alarms=alarms, undecided=undecided, misses=misses)
    assert alarms <= 0.08 and misses <= 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["distribution_test", "symmetry_test", "residual_check", "by_truncation"]
)
def test_size_with_estimated_parameters(method, record):
    def rejections(seed):
        data = bunched(2000, seed, mean=1, slope=0)
        fit = br.correct(FORMULA, data, cells="g", n_jobs=1, checks=False)
        check = getattr(fit, method)(reps=199)
        if "test" in method:
            return (
                check.tidy().iloc[-1][[f"p_{name}" for name in STATISTICS]].to_numpy(float) < 0.05
            )
        return [check.pvalue < 0.05]

    rates = repeat(rejections, 400).mean(axis=0)
    names = STATISTICS if "test" in method else ["size"]
    record(f"size, {method}", **dict(zip(names, rates, strict=True)))
    assert (rates <= 0.08).all()
