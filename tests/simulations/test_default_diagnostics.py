"""The size and the power of a correction's checks with their default, analytic, errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.designs import repeat

import bunchreg as br

ROWS, CLUSTERS, LEVELS = 2000, 200, 50
DESIGNS = {
    "plain": ("", {}),
    "weights and clusters": ("", {"weights": "w", "cluster": "town"}),
    "fixed effects": (" + fe(level)", {}),
    "rounded": ("", {}),
}
# What each check is there to find.
FLAWS = {
    "residual_check": {"bend": 0.3},
    "by_truncation": {"bend": 0.3},
    "distribution_test": {"law": stats.expon(-1)},
}


def sample(design, seed, bend=0.0, law=stats.norm):
    """The Tobit and the linear outcome equation are true, unless `bend` or `law` is given."""
    rng = np.random.default_rng(seed)
    town, level = np.arange(ROWS) % CLUSTERS, rng.integers(0, LEVELS, ROWS)
    z, g = rng.uniform(-1, 1, ROWS), rng.integers(0, 2, ROWS)
    shared = 0.3 * (design == "weights and clusters")
    normal, noise = (
        np.sqrt(1 - shared) * rng.normal(size=(2, ROWS))
        + np.sqrt(shared) * rng.normal(size=(2, CLUSTERS))[:, town]
    )
    eta = law.ppf(stats.norm.cdf(normal))
    shift = rng.uniform(-0.5, 0.5, LEVELS)[level] * (design == "fixed effects")
    latent = 0.4 + 0.3 * z + 0.3 * g + shift + eta
    x = (np.round(2 * latent) / 2 if design == "rounded" else latent).clip(0)
    y = x + bend * x**2 + z + 0.5 * g + 2 * shift + 0.5 * eta + noise
    columns = {"y": y, "x": x, "z": z, "g": g, "town": town, "level": level}
    return pd.DataFrame(columns).assign(w=rng.lognormal(0, 0.4, ROWS))


def objections(method, design, count, **flaw):
    """The share of samples in which the check fails the fit."""
    terms, options = DESIGNS[design]

    def objects(seed):
        data = sample(design, seed, **flaw)
        fit = br.correct(f"y ~ x | bunch(x) + z + g{terms}", data, checks=False, **options)
        return getattr(fit, method)().passed is False

    return repeat(objects, count).mean()


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", FLAWS)
def test_size_and_power(method, design, record):
    samples = 400 if method == "distribution_test" else 1000  # it takes far longer than the others
    size = objections(method, design, samples)
    power = objections(method, design, 100, **FLAWS[method])
    record(f"{method}, {design}", size=size, power=power)
    assert size <= 0.08 and power >= 0.8
