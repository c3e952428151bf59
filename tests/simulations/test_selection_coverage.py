"""Coverage of a selection model's intervals and bands."""

import pandas as pd
import pytest
from support.designs import repeat
from support.selection_population import FORMULA, population, truths

import bunchreg as br


@pytest.mark.slow
def test_intervals_and_bands_cover(record):
    names = [
        "asf",
        "dsf",
        "mean effect",
        "quantile effect",
        "effect on the treated",
        "local effect",
        "local qsf",
        "selection test",
    ]
    cases = [truths()[name] for name in names]

    def covered(seed):
        options = {"thresholds": 60, "reps": 99, "seed": seed, "n_jobs": 1, "checks": False}
        fit, found = br.selection(FORMULA, population(1500, seed), **options), []
        for request, truth in cases:
            result = request(fit)
            pointwise, band = (
                ((limits.lower <= truth) & (truth <= limits.upper))
                for limits in (result.conf_int(), result.band())
            )
            found.append([pointwise.mean(), band.all()])
        return found

    rates = pd.DataFrame(repeat(covered, 300).mean(axis=0), names, ["intervals", "band"])
    for name in names:
        record(name, **rates.loc[name])
    assert rates.stack().between(0.92, 0.98).all()


@pytest.mark.slow
@pytest.mark.expects("outside-support")
def test_interpolating_the_first_stage_moves_little(record):
    data = population(4000)
    grid, exact = (br.selection(FORMULA, data, thresholds=t, vcov="none") for t in (None, 4000))
    moved = (grid.control_function - exact.control_function).abs().max()
    change = abs(grid.effect(0, 2).params.iloc[0] / exact.effect(0, 2).params.iloc[0] - 1)
    record("interpolation", control_function=moved, effect=change)
    assert moved < 0.01 and change < 0.002
