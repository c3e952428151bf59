"""The size and the power of the checks that a user asks of a correction."""

import pytest
from support.correction_samples import FORMULA, drifting
from support.designs import bunched, repeat

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "sound", "broken"),
    [
        ("by_cells", lambda seed: drifting(seed, 0), lambda seed: drifting(seed, 2)),
        *(
            (name, bunched, lambda seed: bunched(seed=seed).eval("y = y + 0.3 * x**2"))
            for name in ("residual_check", "by_truncation")
        ),
        *(
            (name, bunched, lambda seed: bunched(seed=seed, mean=1.2, error="exponential"))
            for name in ("distribution_test", "symmetry_test")
        ),
    ],
)
def test_how_often_each_verdict_is_wrong(method, sound, broken):
    def verdicts(seed):
        options = {"by_cells": {"counts": [1, 2, 4, 8]}}.get(method, {"reps": 199})
        options |= {"cells": 2} if "test" in method else {}
        good = bunched(seed=seed, mean=1) if sound is bunched else sound(seed)
        checks = [getattr(br.correct(FORMULA, d, n_jobs=1), method) for d in (good, broken(seed))]
        first, second = (check(**options).passed for check in checks)
        return first is False, first is None, second is True

    alarms, undecided, misses = repeat(verdicts, 200).mean(axis=0)
    print(f"{method}: false alarms {alarms:.1%}, undecided {undecided:.1%}, misses {misses:.1%}")
    assert alarms <= 0.08 and misses <= 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["distribution_test", "symmetry_test", "residual_check", "by_truncation"]
)
def test_size_with_estimated_parameters(method):
    def rejections(seed):
        check = getattr(
            br.correct(FORMULA, bunched(2000, seed, mean=1, slope=0), cells="g", n_jobs=1), method
        )(reps=199)
        return (
            check.tidy().iloc[-1].filter(like="p_").to_numpy(float) < 0.05
            if "test" in method
            else [check.pvalue < 0.05]
        )

    rates = repeat(rejections, 400).mean(axis=0)
    print(f"{method}: size {rates}")
    assert (rates <= 0.08).all()
