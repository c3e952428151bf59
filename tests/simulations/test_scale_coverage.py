"""Coverage of the first steps that let the spread vary."""

import pytest
from support.correction_samples import SHAPES, by_cell, by_shape, heteroskedastic
from support.designs import covers, repeat

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize("shape", [*SHAPES, "mixed"])
def test_coverage_and_alarms_of_location_and_scale(shape):
    def one(seed):
        fit = by_cell(by_shape(shape, seed), weights="w", reps=80, seed=seed)
        return fit.params["x"], covers(fit, "x", 1), bool(fit.warnings)

    is_sound = shape not in ("skewed", "mixed")
    mean, coverage, warned = repeat(one, 200 if is_sound else 60).mean(axis=0)
    print(f"{shape}: mean {mean:.3f}, coverage {coverage:.1%}, warned {warned:.1%}")
    assert (0.92 <= coverage <= 0.98 and warned <= 0.05) if is_sound else warned >= 0.9


@pytest.mark.slow
def test_coverage_with_scale():
    def one(seed):
        data = heteroskedastic(seed)
        fits = [br.fit("y ~ x | bunch(x) + z", data, scale=scale) for scale in ("z", None)]
        return [value for fit in fits for value in (fit.params["x"], covers(fit, "x", 1))]

    print("mean and coverage with scale=, then without:", found := repeat(one, 500).mean(axis=0))
    assert 0.92 <= found[1] <= 0.98
