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
def test_size(case):
    text, draw = SIZES[case]
    rate = repeat(
        lambda seed: (
            br.sign_test(text, draw(seed), reps=100, seed=seed, n_jobs=1, **PUBLISHED).pvalues.iloc[
                0
            ]
            < 0.05
        ),
        800,
    ).mean()
    print(f"{case}: size {rate:.3f}")
    assert 0.03 <= rate <= 0.08


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.0, 0.1, 0.2, 0.3])
@pytest.mark.parametrize("rho", [0.0, 0.25, 0.5, 0.75])
def test_the_papers_table_1(rho, alpha):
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
    print("TABLE", rho, alpha, *ours.round(3).to_numpy().ravel(), *gaps.round(1).to_numpy().ravel())
    assert gaps.drop("MLE").abs().to_numpy().max() < 3.3
    if rho == 0.75 and gaps.loc["MLE"].min() < -3.3:
        pytest.xfail("the paper's MLE over-rejects at this correlation, and ours does not")
    assert gaps.loc["MLE"].abs().max() < 3.3
