"""Coverage of a selection model's intervals and bands."""

import pandas as pd
import pytest
from support.designs import repeat
from support.selection_population import FORMULA, population, truths

import bunchreg as br


@pytest.mark.slow
def test_intervals_and_bands_cover():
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
        fit, found = (
            br.selection(
                FORMULA, population(1500, seed), thresholds=60, reps=99, seed=seed, n_jobs=1
            ),
            [],
        )
        for request, truth in cases:
            result = request(fit)
            pointwise, band = (
                ((limits.lower <= truth) & (truth <= limits.upper))
                for limits in (result.conf_int(), result.band())
            )
            found.append([pointwise.mean(), band.all()])
        return found

    rates = pd.DataFrame(repeat(covered, 300).mean(axis=0), names, ["intervals", "band"])
    print(rates)
    assert rates.stack().between(0.92, 0.98).all()
