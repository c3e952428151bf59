"""Workers whose outcome is known even when it is not seen, in one year or two."""

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ x | select(c) + city | z"


QUICK = {"thresholds": 25, "vcov": "none"}


def workers(n, seed=0, reach=6.0, rule=0.0, mean=0.0, slope=0.1, hours=0.0):
    """Simulated. The column `latent` is everyone's outcome, and `reach` the instrument's range."""
    rng = np.random.default_rng(seed)
    x, city, v = rng.normal(mean, 1, n), rng.integers(0, 2, n), rng.uniform(size=n)
    z = rng.uniform(-reach, reach, n)
    c = np.maximum(rule + 0.5 * x + city + z + special.logit(v), 0)
    y = slope * x + 0.4 * x * v + 0.2 * city + v + hours * c + rng.logistic(0, 0.2, n)
    columns = {"y": np.where(c > 0, y, np.nan), "x": x, "city": city, "z": z, "c": c}
    return pd.DataFrame(columns).assign(
        v=v, latent=y, w=rng.gamma(4, size=n), town=np.arange(n) % 40
    )


def years(n, seed=0):
    """The second year pays more for x, has more of it, and selects more."""
    first = workers(n, seed, reach=3, rule=-1).assign(year=1990)
    return pd.concat(
        [first, workers(n, seed + 1, 3, 0.5, 0.4, 0.3).assign(year=2000)], ignore_index=True
    )


def true_parts(levels):
    """By simulating each step of the path."""
    path = [(0.1, 0, -1), (0.3, 0, -1), (0.3, 0.4, -1), (0.3, 0.4, 0.5)]
    outcomes = [workers(500_000, 9, 3, rule, mean, slope).y for slope, mean, rule in path]
    found = np.array([y.mean() if levels is None else y.quantile(levels) for y in outcomes])
    return np.append(np.diff(found, axis=0), found[-1] - found[0])
