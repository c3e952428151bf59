"""Samples for the exogeneity test."""

import numpy as np
from scipy import stats

FORMULA = "y ~ x | bunch(x) + z + g"


def exogenous(seed, share, integer):
    """A curved causal effect, heteroskedastic noise, and no confounder."""
    rng = np.random.default_rng(seed)
    z, g = rng.normal(size=4000), rng.integers(0, 2, 4000)
    latent = 8 * ((0.5 * z + rng.normal(size=4000)) / np.sqrt(1.25) - stats.norm.ppf(share))
    x = np.maximum(np.round(latent) if integer else latent, 0)
    noise = (1 + 0.3 * g) * rng.normal(size=4000)
    return {"y": 0.15 * x - 0.003 * x**2 + z + g + noise, "x": x, "z": z, "g": g}


def towns(seed, uneven=False, whole=False, within=0.0, bunched_above=-0.5, count=60):
    """Towns that each have a dose, a shock and a trait of their own."""
    rng = np.random.default_rng(seed)
    dose, shock, trait = rng.normal(size=(3, count))
    sizes = rng.lognormal(0, 0.8 * uneven, count)
    town = rng.choice(count, 1800, p=sizes / sizes.sum())
    z, own, noise = rng.normal(size=(3, 1800))
    latent = np.sqrt(1 - within) * dose[town] + np.sqrt(within) * own - bunched_above
    x = (np.round(3 * latent) if whole else latent).clip(0)
    return {"y": x + z + shock[town] + noise, "x": x, "z": z, "g": trait[town], "town": town}


def whole_doses(seed, effect, delta=0.0, n=10_000, step=1.0, spread=3):
    latent, noise = np.random.default_rng(seed).normal(size=(2, n))
    x = np.round(1 + spread * latent).clip(0)
    return {"x": step * x, "y": effect(x) + delta * latent + noise}
