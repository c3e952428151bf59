"""Quantile and distribution regression, against R and against one fit at a time."""

import numpy as np
import pytest
from scipy import optimize, special

import bunchreg as br
from bunchreg.numerics.distribution_regression import distribution_regression
from bunchreg.numerics.quantile_regression import quantile_regression


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_quantile_solver_agrees_with_quantreg(from_r, level):
    cps = br.datasets.load("wages_cps").dropna(subset="lwage")
    matrix = cps.assign(one=1.0)[["one", "educ", "exper", "nwifeinc"]].to_numpy()
    beta = quantile_regression(matrix, cps.lwage.to_numpy(), 1 + cps.age.to_numpy() / 7, level)
    np.testing.assert_allclose(beta, from_r.filter(like=f"rq.{level}."), rtol=1e-7)


@pytest.mark.parametrize(("level", "tied"), [(0.02, False), (0.5, False), (0.7, True)])
def test_preprocessing_keeps_the_solver_exact(level, tied):
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(12_000), rng.normal(size=12_000), rng.random(12_000) < 0.01])
    y, weights = (
        matrix.sum(axis=1) + rng.standard_t(2, 12_000) * np.exp(matrix[:, 1] / 2),
        rng.poisson(1, 12_000) * 1.0,
    )
    if tied:
        matrix, y = np.round(matrix), np.round(y)
    dual = optimize.linprog(
        -y * weights, A_eq=matrix.T * weights, b_eq=np.zeros(3), bounds=(level - 1, level)
    )
    residuals = y - matrix @ quantile_regression(matrix, y, weights, level)
    assert weights @ (residuals * (level - (residuals < 0))) == pytest.approx(-dual.fun, rel=1e-9)


@pytest.mark.parametrize("width", [3, 45])
def test_distribution_regression_equals_one_logit_at_a_time(width):
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(2000), rng.normal(size=(2000, width - 1))])
    values, weights = matrix[:, 1] + rng.normal(size=2000), rng.uniform(0.5, 2, 2000)
    thresholds = np.linspace(-1.5, 1.5, 11)
    expected = [
        sm.GLM(1.0 * (values <= t), matrix, sm.families.Binomial(), var_weights=weights)
        .fit(tol=1e-12)
        .params
        for t in thresholds
    ]
    np.testing.assert_allclose(
        distribution_regression(matrix, values, weights, thresholds), expected, atol=1e-7
    )


def test_separation_gives_the_limiting_probabilities():
    rng = np.random.default_rng(0)
    group = np.arange(600) % 2
    values = rng.uniform(size=600) + 2 * group
    matrix, thresholds = np.column_stack([np.ones(600), group]), np.sort(values)[:-1]
    fitted = special.expit(
        matrix[:2] @ distribution_regression(matrix, values, np.ones(600), thresholds).T
    )
    np.testing.assert_allclose(
        fitted, [np.mean(values[group == g, None] <= thresholds, axis=0) for g in (0, 1)], atol=1e-8
    )
