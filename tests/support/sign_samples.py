"""Samples for the published sign test."""

import numpy as np
import pandas as pd


def sample(
    n=1000, seed=0, effect=0.0, controls=2, regressor="binary", outcome="binary", discrete=False
):
    """Controls move both equations, and the errors are correlated."""
    rng = np.random.default_rng(seed)
    w, (z, eta, e) = rng.normal(size=(n, 3)), rng.normal(size=(3, n))
    w[:, controls:] = 0
    if discrete:
        w, z = np.round(3 * w) / 3, np.sign(z)
    latent = z + w @ [0.5, 0.3, -0.3] + eta
    x = {
        "binary": 1.0 * (latent > 0),
        "ordered": np.digitize(latent, [-1, 0, 1]),
        "censored": np.maximum(latent, 0),
        "continuous": latent,
    }[regressor]
    index = effect * x + w @ [-1, 0.5, 0.5] + 0.6 * eta + 0.8 * e
    y = {
        "binary": index > 0,
        "ordered": np.digitize(index, [-1, 0, 1]),
        "censored": np.maximum(index, 0),
        "continuous": np.exp(index),
    }[outcome]
    return pd.DataFrame({"y": y, "x": x, "z": z, "a": w[:, 0], "b": w[:, 1], "c": w[:, 2]})


PUBLISHED = {"statistic": "published"}


def formula(controls):
    return f"y ~ x | endog(x) {''.join(f'+ {name}' for name in 'abc'[:controls])} | z"


def two_regressors(n, seed, effects=(0.0, 0.0)):
    rng = np.random.default_rng(seed)
    a, b, z1, z2, eta1, eta2, e = rng.normal(size=(7, n))
    x1, x2 = 1.0 * (z1 + 0.3 * z2 + 0.4 * a + eta1 > 0), z2 + 0.3 * z1 - 0.4 * b + eta2
    y = effects[0] * x1 + effects[1] * x2 - a + 0.5 * b + 0.4 * (eta1 + eta2) + e
    return {"y": y, "x1": x1, "x2": x2, "a": a, "b": b, "z1": z1, "z2": z2}


TWO = "y ~ x1 + x2 | endog(x1, x2) + a + b | z1 + z2"
