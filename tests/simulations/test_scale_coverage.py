"""Coverage of the first steps that let the spread vary."""

import pytest
from support.correction_samples import SHAPES, by_cell, by_shape, heteroskedastic
from support.designs import covers, repeat

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize("shape", [*SHAPES, "mixed"])
def test_coverage_and_alarms_of_location_and_scale(shape, record):
    def one(seed):
        fit = by_cell(by_shape(shape, seed), weights="w", reps=80, seed=seed)
        return fit.params["x"], covers(fit, "x", 1), bool(fit.warnings)

    is_sound = shape not in ("skewed", "mixed")
    mean, coverage, warned = repeat(one, 200 if is_sound else 60).mean(axis=0)
    record(f"location and scale, {shape}", mean=mean, coverage=coverage, warned=warned)
    assert (0.92 <= coverage <= 0.98 and warned <= 0.05) if is_sound else warned >= 0.9


@pytest.mark.slow
def test_coverage_with_scale(record):
    def one(seed):
        data = heteroskedastic(seed)
        fits = [br.fit("y ~ x | bunch(x) + z", data, scale=s, checks=False) for s in ("z", None)]
        return [(fit.params["x"], covers(fit, "x", 1)) for fit in fits]

    (mean, coverage), (plain_mean, plain_coverage) = repeat(one, 500).mean(axis=0)
    record("Tobit with scale", mean=mean, coverage=coverage)
    record("Tobit", mean=plain_mean, coverage=plain_coverage)
    assert 0.92 <= coverage <= 0.98
