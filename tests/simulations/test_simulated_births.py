"""Coverage and size on samples that `simulate()` makes from the births."""

import pytest

import bunchreg as br


@pytest.mark.slow
def test_coverage_and_size_on_real_controls(births, record):
    formula = "bwt ~ cigs | bunch(cigs) + controls"
    fit, options = br.correct(formula, births), {"reps": 1000, "n": 5000}
    tobit = br.monte_carlo(lambda d: br.correct(formula, d), fit.simulate, **options)
    test = br.monte_carlo(
        lambda d: br.exogeneity_test(formula, d), fit.simulate, delta=0, **options
    )
    coverage, size = tobit.to_frame()["coverage"].item(), test.to_frame()["reject_5"].item()
    record("births", coverage=coverage, size=size)
    assert 0.93 < coverage < 0.97
    assert 0.03 < size < 0.075
