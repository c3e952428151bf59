"""The accuracy of br.ame on simulated designs. Prints the table in docs/accuracy.md.

python benchmarks/ame_monte_carlo.py [samples] [draws] [design ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bunchreg as br
from bunchreg.datasets.deconvolution_designs import DESIGNS


def one_sample(design: str, integer: bool, seed: int, draws: int) -> dict[str, float]:
    size, sign = 430_000 if design == "smoking" else 100_000, (-1) ** seed
    data = br.datasets.simulate("ame", size, seed, design=design, integer=integer, sign=sign)
    effect, slope = data.attrs["truth"]["effect"], data.attrs["truth"]["selection_slope"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", br.BunchregWarning)
        fit = br.ame("y ~ x | bunch(x)", data, reps=draws, seed=seed, n_jobs=1)
    published, (low, high) = fit.published.params["x"], fit.conf_int().loc["x"]
    return {
        "sign": sign,
        "ratio": fit.components["selection_slope"] / slope,
        "published ratio": (fit.components["regression_slope"] - published) / slope,
        "error": (fit.params["x"] - effect) / slope,
        "published error": (published - effect) / slope,
        "covered": low <= effect <= high,
    }


def study(design: str, integer: bool, samples: int, draws: int) -> dict[str, float]:
    runs = pd.DataFrame(
        Parallel(-1)(delayed(one_sample)(design, integer, seed, draws) for seed in range(samples))
    )
    by_sign = runs.groupby("sign")["ratio"].median()
    return {
        "ratio, s": by_sign[1],
        "ratio, −s": by_sign[-1],
        "published ratio": runs["published ratio"].median(),
        "RMSE": np.sqrt(np.mean(runs["error"] ** 2)),
        "published RMSE": np.sqrt(np.mean(runs["published error"] ** 2)),
        "coverage": runs["covered"].mean(),
    }


if __name__ == "__main__":
    samples, draws = (
        int(value) for value in [*sys.argv[1:3], *["100", "100"][len(sys.argv) - 1 :]]
    )
    rows = {
        design + ", whole numbers" * integer: study(design, integer, samples, draws)
        for design in sys.argv[3:] or DESIGNS
        for integer in (False, True)
    }
    print(br.Table.from_frame(pd.DataFrame(rows).T.rename_axis("design")).to_markdown())
