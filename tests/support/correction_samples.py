"""Samples for the correction, in which the effect is 1."""

import numpy as np
import pandas as pd
from scipy import stats

import bunchreg as br
from support.designs import bunched

FORMULA = "y ~ x | bunch(x) + z + g"


BETTER = "clearly better than"


def drifting(seed, slope, n=3000):
    """With a slope, coarse cells bias the effect, and more cells reduce that."""
    data = bunched(n, seed, mean=-0.6, slope=slope, noise=0.3 if slope else 1, delta=1)
    return data.assign(z=data.z.round(1))


def panel(seed=0, levels=30, each=40, step=0.0, mean=0.4):
    """The effect is 1, and both sets of effects move the treatment and the outcome."""
    rng, n = np.random.default_rng(seed), levels * each
    g, t, (a, z, eta, e) = np.arange(n) % levels, rng.integers(0, 5, n), rng.normal(size=(4, n))
    shift = rng.uniform(-0.7, 0.7, levels)[g] + 0.1 * t
    latent = mean + shift + 0.5 * a + 0.4 * z + eta
    x = (step * np.round(latent / step) if step else latent).clip(0)
    columns = {"y": x + a + 2 * shift + 0.4 * z + eta + 0.5 * e, "x": x, "a": a, "z": z}
    return pd.DataFrame(columns).assign(
        g=g, t=t, w=rng.uniform(0.5, 2, n), c=rng.integers(0, 45, n)
    )


def by_town(seed, n=6000, towns=60):
    """A normal dose that whole towns share: 60 values, not 6,000, say what its shape is."""
    rng = np.random.default_rng(seed)
    town, a = np.arange(n) % towns, rng.normal(size=n)
    latent = rng.normal(0.3, 1, towns)[town] + 0.05 * rng.normal(size=n)
    x = latent.clip(0)
    return pd.DataFrame({"y": x + latent + 0.1 * rng.normal(size=n), "x": x, "a": a, "town": town})


def heteroskedastic(seed, n=6000, step=0.0):
    rng = np.random.default_rng(seed)
    z, (u, e) = rng.uniform(-1, 1, n), rng.normal(size=(2, n))
    eta = np.exp(0.8 * z) * u
    latent = 0.3 + z + eta
    x = (step * np.round(latent / step) if step else latent).clip(0)
    return pd.DataFrame({"y": x + z + eta + 0.5 * e, "x": x, "z": z, "w": rng.uniform(1, 2, n)})


SHAPES = {
    "normal": stats.norm(),
    "laplace": stats.laplace(scale=np.sqrt(0.5)),
    "uniform": stats.uniform(-np.sqrt(3), np.sqrt(12)),
    "skewed": stats.gamma(8, -np.sqrt(8), 1 / np.sqrt(8)),
}


def by_shape(shape, seed, n=20_000):
    """Eight cells from 15% to 80% bunched, with their own scales. The effect is 1."""
    rng = np.random.default_rng(seed)
    g, u = rng.integers(0, 8, n), rng.uniform(size=n)
    level = np.array([0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8])[g]
    laws = [SHAPES[name] for name in (["uniform", "laplace"] if shape == "mixed" else [shape] * 2)]
    eta, edge = (np.where(g % 2, laws[0].ppf(p), laws[1].ppf(p)) for p in (u, level))
    scale = 0.8 + 0.1 * (g % 5)
    x = (scale * (eta - edge)).clip(0)
    y = x + 0.2 * g + scale * eta + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": x, "g": g, "w": rng.lognormal(0, 0.4, n)})


def by_cell(data, expectation="location_scale", **options):
    options = {"reps": 40, "n_jobs": 1} | options
    return br.fit("y ~ x | bunch(x) + C(g)", data, expectation=expectation, cells="g", **options)


def first_step_matters(seed):
    """Strong confounding and little noise, so that most of the variance comes through ψ."""
    return bunched(2000, seed, delta=3, noise=0.1, mean=-0.3, slope=0)
