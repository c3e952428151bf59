"""The projection on sets of effects, by either solver."""

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

from bunchreg.numerics import absorb


@pytest.mark.parametrize("direct", [0, 600], ids=["gradients", "direct"])
def test_the_projection_equals_least_squares_on_dummies(direct, monkeypatch):
    monkeypatch.setattr(absorb, "_DIRECT", direct)
    rng = np.random.default_rng(0)
    first = np.arange(300) // 3
    codes = [
        first,
        (first // 4 + rng.integers(0, 2, 300)) % 25,
        rng.integers(0, 4, 300),
        first // 10,
    ]
    columns, weights = rng.normal(size=(300, 2)), rng.uniform(size=300) * (np.arange(300) % 3 > 0)
    dummies = np.hstack([np.eye(part.max() + 1)[part] for part in codes])
    root = np.sqrt(weights)[:, None]
    expected = columns - dummies @ np.linalg.lstsq(dummies * root, columns * root, rcond=None)[0]
    found = absorb.Effects(codes).weighted(weights).residuals(columns)
    np.testing.assert_allclose(found * root, expected * root, atol=1e-9)


@pytest.mark.parametrize("levels", [absorb._DIRECT, absorb._DIRECT + 1])
def test_each_solver_at_its_threshold_equals_sparse_least_squares(levels):
    rng = np.random.default_rng(0)
    codes = [rng.permutation(20_000) % count for count in (700, levels)]
    column, weights = rng.normal(size=20_000), rng.uniform(0.5, 2, 20_000)
    effects, root = absorb.Effects(codes), np.sqrt(weights)
    demeaner = effects.weighted(weights)
    assert (demeaner.solver is None) == (levels > absorb._DIRECT)
    fit = lsqr(effects.dummies.multiply(root[:, None]), column * root, atol=1e-13, btol=1e-13)[0]
    found = demeaner.residuals(column)
    np.testing.assert_allclose(found, column - effects.dummies @ fit, atol=1e-9)
    # A column with nothing left to take out is no reason to refuse, at any size.
    for scale in (1e-8, 1, 1e8):
        np.testing.assert_allclose(demeaner.residuals(scale * found) / scale, found, atol=1e-9)
