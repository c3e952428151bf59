"""Workers whose hours are recorded in whole numbers, for selection models."""

import numpy as np
import pandas as pd
from scipy import special

import bunchreg as br

FORMULA = "y ~ educ | select(hours) + exper + I(exper^2) | z"


def workers(seed=0, n=6000, usual=15):
    """The return to education is 0.1, and the outcome is quadratic in the rank V."""
    rng = np.random.default_rng(seed)
    educ, exper, z = rng.integers(8, 19, n), rng.integers(1, 31, n), rng.normal(size=n)
    v = rng.uniform(size=n)
    hours = np.round(usual + 2 * (educ - 13) + 8 * z + 9 * special.logit(v)).clip(0)
    y = 0.1 * educ + 0.04 * exper - 0.001 * exper**2 + 1.2 * v**2 + 0.3 * rng.logistic(size=n)
    columns = {"y": np.where(hours > 0, y, np.nan), "educ": educ, "exper": exper, "z": z}
    return pd.DataFrame(columns).assign(hours=hours, w=rng.gamma(4, 25, n).round())


def fit(data, formula=FORMULA, **options):
    return br.selection(formula, data, **{"vcov": "none", "thresholds": 30, **options})
