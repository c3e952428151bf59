"""The sample and the fit of one cell of the correction's grid."""

import numpy as np
import pandas as pd
from scipy import stats

import bunchreg as br

ROWS, CLUSTERS = 4_000, 200


LAWS = {  # each with a standard deviation of one
    "tobit": stats.norm(),
    "logistic": stats.logistic(scale=np.sqrt(3) / np.pi),
    "uniform": stats.uniform(-np.sqrt(3), np.sqrt(12)),
    "exponential": stats.expon(-1),
    "tail_symmetry": stats.laplace(scale=np.sqrt(0.5)),
    "symmetry": stats.laplace(scale=np.sqrt(0.5)),
    "location_scale": stats.laplace(scale=np.sqrt(0.5)),
    "skewed": stats.lognorm(0.3, -3.257, 3.114),
    "own": stats.norm(),
}


def curve(data, b):
    return b * np.arcsinh(data.x)


def simulate(cell, seed, n=ROWS):
    """X* follows the first step's own assumptions, and the effect is 1 along the dose."""
    rng = np.random.default_rng([seed, *(ord(c) for c in str(cell))])
    town, shared = np.arange(n) % CLUSTERS, 0.15 * cell["clusters"]
    normal, noise = np.sqrt(1 - shared) * rng.normal(size=(2, n))
    normal, noise = (
        np.array([normal, noise]) + np.sqrt(shared) * rng.normal(size=(2, CLUSTERS))[:, town]
    )
    law, step = LAWS[cell["expectation"]], cell["step"]
    eta, z, g = (
        law.ppf(stats.norm.cdf(normal)),
        rng.integers(-20, 21, n) / 20,
        rng.integers(0, 3, n),
    )
    slope = {"kernel": 0.2, "index": 0.2, "coarse cells": 0.8}.get(cell["by"], 0)
    mean = slope * z + 0.05 * (g - 1) * (cell["by"] != "kernel")
    mean += 0.6 * (g - 1) * (cell["by"] == "spread cells")  # some over half bunched, some under
    spaced = law.ppf(np.arange(0.005, 1, 0.01)) + slope * np.linspace(-1, 1, 9)[:, None]
    mean += step / 2 - np.quantile(spaced, cell["share"])
    x = np.maximum(step * np.round((mean + eta) / step) if step else mean + eta, 0)
    effect = np.arcsinh(x) if cell["model"] == "nonlinear" else x
    y = effect + 0.5 * z + 0.3 * g * (cell["by"] != "kernel") + 0.7 * eta + noise
    if cell["model"] == "probit":
        y = y - 1.4 * eta > {0.1: 1.6, 0.5: 0.7, 0.85: 0.5}[cell["share"]]
    edge = step / 2 - mean
    psi = np.minimum(mean - stats.norm.pdf(edge) / stats.norm.cdf(edge), 0)
    columns = {"y": y, "x": cell["side"] * x, "psi": cell["side"] * psi, "z": z, "g": g}
    return pd.DataFrame(columns).assign(town=town, w=rng.lognormal(0, 0.4, n))


def fit(cell, data, **options):
    by, model = cell["by"], cell["model"]
    options["expectation"] = data.psi if cell["expectation"] == "own" else cell["expectation"]
    options |= {"cells": {"cells": "g"}, "kernel": {"smooth": True}}.get(by, {})
    options |= {"cells": "g"} if by == "spread cells" else {}
    options |= {"cells": 6} if by == "coarse cells" else {}
    if model == "nonparametric" and "cells" not in options:
        options["cells"] = 1
        options |= {"first_stage": "z + C(g)"} if by == "index" and "own" not in str(cell) else {}
    options |= {"model": curve, "start": {"b": 1}} if model == "nonlinear" else {"model": model}
    options |= {"weights": "w"} if cell["weights"] else {}
    options |= {"cluster": "town"} if cell["clusters"] else {}
    formula = "y ~ x | bunch(x) + z" + " + C(g)" * (by != "kernel")
    return br.correct(formula, data, n_jobs=1, **options)
