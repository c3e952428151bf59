"""A survey, and a second sample for its first step."""

import numpy as np
import pandas as pd

import bunchreg as br

FORMULA = "y ~ x | bunch(x) + z + C(g)"


def people(n, seed, censored=True, skew=0.0):
    """Simulated, with β = 1 and δ = 2."""
    rng = np.random.default_rng(seed)
    z, g, eta = rng.normal(size=n), rng.integers(0, 3, n), rng.normal(size=n)
    latent = 0.5 * z + 0.3 * g - 0.2 + eta
    latent = np.expm1(skew * latent) / skew if skew else latent
    y = np.maximum(latent, 0) + z + 2 * latent + rng.normal(0, 0.5, n)
    columns = {"y": y, "x": np.maximum(latent, 0) if censored else latent, "z": z, "g": g}
    return pd.DataFrame(columns).assign(w=rng.gamma(3, size=n), town=np.arange(n) % 50, s=g % 2)


SURVEY, CENSUS = people(3000, 0), people(1500, 1).drop(columns="y")


def second(census=CENSUS, formula=FORMULA, survey=SURVEY, **options):
    return br.correct(formula, survey, first_stage_data=census, **options)
