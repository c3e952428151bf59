"""Short panels in which the effect of `x` is −5, and each mother has a trait of her own."""

import numpy as np
import pandas as pd
from scipy import stats

FORMULA = "y ~ x | bunch(x) + z + fe(mother)"


def siblings(mothers=2000, seed=0, sizes=(2,), mean=-25.0, skew=0.0, spread=20.0, years=0):
    """About 87% are bunched by default. The trait is a gamma with this `skew`, or else normal."""
    rng = np.random.default_rng([seed, mothers])
    mother = np.repeat(np.arange(mothers), rng.choice(sizes, mothers))
    n = len(mother)
    z, year = rng.normal(size=n) + rng.normal(size=mothers)[mother], rng.integers(0, years or 1, n)
    own = stats.pearson3.rvs(skew, size=mothers, random_state=rng)
    z_mean = np.bincount(mother, z) / np.bincount(mother)
    trait, eta = (mean + spread * own + 2 * z_mean)[mother], rng.normal(0, 9, n)
    x = np.maximum(trait + z + year + eta, 0)
    y = 3400 - 5 * x - 10 * eta - 3 * trait + 20 * z + 10 * year + rng.normal(0, 100, n)
    weights = rng.uniform(0.5, 2, mothers)[mother]
    columns = {"y": y, "x": x, "z": z, "mother": mother, "year": year, "w": weights}
    return pd.DataFrame(columns | {"town": mother % 40})
