"""The accuracy of average marginal effects on the package's own designs, beside the paper's."""

import numpy as np
import pandas as pd
import pytest
from support.designs import repeat
from support.shortfalls import expect_shortfall

import bunchreg as br
from bunchreg.datasets.deconvolution_designs import DESIGNS

COLUMNS = ["sign", "ratio", "published_ratio", "error", "published_error", "covered"]
KNOWN_SHORTFALLS = {"heavy_tail"}


def one_sample(design, integer, seed):
    size, sign = 430_000 if design == "smoking" else 100_000, (-1) ** seed
    data = br.datasets.simulate("ame", size, seed, design=design, integer=integer, sign=sign)
    effect, slope = data.attrs["truth"]["effect"], data.attrs["truth"]["selection_slope"]
    fit = br.ame("y ~ x | bunch(x)", data, reps=60, seed=seed, n_jobs=1, checks=False)
    published, (low, high) = fit.published.params["x"], fit.conf_int().loc["x"]
    return (
        sign,
        fit.components["selection_slope"] / slope,
        (fit.components["regression_slope"] - published) / slope,
        (fit.params["x"] - effect) / slope,
        (published - effect) / slope,
        low <= effect <= high,
    )


@pytest.mark.slow
@pytest.mark.parametrize("integer", [False, True], ids=["continuous", "whole"])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_selection_slope_is_found_and_intervals_cover(design, integer, record, request):
    case = design + ", whole numbers" * integer
    runs = pd.DataFrame(
        repeat(lambda seed: one_sample(design, integer, seed), 100), columns=COLUMNS
    )
    ratios = runs.groupby("sign")["ratio"].median()
    record(
        case,
        ratio=ratios[1],
        opposite_ratio=ratios[-1],
        published_ratio=runs.published_ratio.median(),
        rmse=np.sqrt(np.mean(runs.error**2)),
        published_rmse=np.sqrt(np.mean(runs.published_error**2)),
        coverage=runs.covered.mean(),
    )
    # The manual says "about a tenth", and "about 0.8" of the slope with noise like birth weight's.
    assert (ratios - 1).abs().max() < (0.25 if design == "smoking" else 0.125)
    if case in KNOWN_SHORTFALLS:
        expect_shortfall(request, "the selection term has none of the shapes that are fitted")
    assert runs.covered.mean() >= 0.93
