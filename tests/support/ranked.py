"""Samples in which the first step on ranks is right, with the treatment recorded in many ways."""

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ x | bunch(x) + z + g"


def _heaped(w):
    x = np.ceil(8 * w)
    return np.where(x > 12, 10 * np.round(x / 10), np.where(x > 3, 5 * np.round(x / 5), x)) / 8


RECORDINGS = {
    "linear": lambda w: w,
    "skewed": np.expm1,
    "rounded": lambda w: np.ceil(2 * w) / 2,
    "heaped": _heaped,
    "capped": lambda w: np.minimum(w, np.quantile(w[w > 0], 0.7).round(1)),
}


def ranked(n=2000, seed=0, recording="skewed", share=0.5, noise=0.5, towns=50, within=0.0):
    """Y = X + z + 0.5g + η + ε, where X rises with W = 0.6z + 0.4g + η and stops at zero.

    A share `within` of η and of ε is common to a town.
    """
    rng, town = np.random.default_rng([seed, 36]), np.arange(n) % towns
    own, common = rng.normal(size=(2, n)), rng.normal(size=(2, towns))[:, town]
    eta, error = np.sqrt(1 - within) * own + np.sqrt(within) * common
    z, g = rng.normal(size=n), rng.integers(0, 2, n)
    w = 0.6 * z + 0.4 * (g - 0.5) + eta - np.sqrt(1.4) * special.ndtri(share)
    x = RECORDINGS[recording](np.maximum(w, 0))
    y = x + z + 0.5 * g + eta + noise * error
    columns = {"y": y, "x": x, "z": z, "g": g, "town": town, "w": rng.lognormal(0, 0.5, n)}
    return pd.DataFrame(columns)
