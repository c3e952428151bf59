"""The size of the published sign test, and the paper's Table 1."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.designs import repeat
from support.sign_samples import PUBLISHED, TWO, formula, sample, two_regressors

import bunchreg as br

SIZES = {
    "one control, binary instrument": (
        formula(1),
        lambda seed: sample(1000, seed, controls=1).assign(z=lambda d: np.sign(d.z)),
    ),
    "two controls": (formula(2), lambda seed: sample(1000, seed)),
    "three controls": (formula(3), lambda seed: sample(1000, seed, controls=3)),
    "three discrete controls, binary instrument": (
        formula(3),
        lambda seed: sample(2000, seed, controls=3, discrete=True),
    ),
    "continuous outcome and regressor": (
        formula(2),
        lambda seed: sample(1000, seed, regressor="continuous", outcome="continuous"),
    ),
    "two regressors": (TWO, lambda seed: two_regressors(1000, seed)),
    "two regressors, the other one causal": (
        TWO,
        lambda seed: two_regressors(1000, seed, (0, 0.5)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SIZES)
def test_size(case, record):
    text, draw = SIZES[case]

    def rejects(seed):
        options = {"reps": 100, "seed": seed, "n_jobs": 1, "checks": False}
        return br.sign_test(text, draw(seed), **options, **PUBLISHED).pvalues.iloc[0] < 0.05

    rate = repeat(rejects, 800).mean()
    record(case, size=rate)
    assert 0.03 <= rate <= 0.08


# By (rho, alpha). The paper notes that its MLE over-rejects at this correlation, and ours does not.
KNOWN_GAPS = {(0.75, 0.1): {"MLE"}}


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.0, 0.1, 0.2, 0.3])
@pytest.mark.parametrize("rho", [0.0, 0.25, 0.5, 0.75])
def test_the_papers_table_1(rho, alpha, record):
    table = pd.read_csv(Path(__file__).parents[2] / "datasets" / "published" / "sign-table-1.csv")
    published = table.query("rho == @rho and alpha == @alpha").set_index("estimator")[
        ["reject_5", "reject_10"]
    ]
    estimators = {
        "MLE": lambda data: br.fit(formula(0), data, "biprobit"),
        "IV": lambda data: br.fit(formula(0), data, "2sls"),
        "tau": lambda data: br.fit(formula(0), data, reps=100),
    }
    study = br.monte_carlo(
        estimators,
        "sign",
        rho=rho,
        alpha=alpha,
        reps=1000,
        seed=round(100 * rho + 10 * alpha),
        n_jobs=-1,
    )
    ours = study.to_frame()[published.columns]
    # Both studies have 1,000 samples, so both rates carry Monte Carlo error.
    gaps = (ours - published) / np.sqrt((ours * (1 - ours) + published * (1 - published)) / 1000)
    for name in estimators:
        paper = published.loc[name].add_prefix("paper_")
        gap = gaps.loc[name].abs().max()
        record(f"{name}, alpha {alpha:g}, rho {rho:g}", **ours.loc[name], **paper, gap=gap)
    apart = set(gaps.index[~(gaps.abs() < 3.3).all(axis=1)])
    assert apart == KNOWN_GAPS.get((rho, alpha), set())
    assert (gaps < 3.3).all(axis=None)  # even there, ours is the test that rejects less
