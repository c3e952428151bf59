"""Fits whose whole curve is tested."""

import numpy as np
import pandas as pd

import bunchreg as br


def curve(slope=0.0, bend=0.0, seed=0, terms="x + I(x^2) + I(x^3)", **options):
    x, noise = np.random.default_rng(seed).normal(size=(2, 400))
    data = pd.DataFrame({"y": slope * x + bend * x**2 + noise, "x": x})
    return br.fit(f"y ~ {terms}", data, **options).marginal_effects(at=[-1, -0.5, 0, 0.5, 1])


def beside_the_point(seed, heavy=False, **options):
    rng = np.random.default_rng(seed)
    latent = rng.normal(0.5, 1, 6000)
    noise = rng.laplace(0, 0.35, 6000) if heavy else rng.normal(0, 0.5, 6000)
    data = pd.DataFrame({"y": latent + noise, "x": latent.clip(0), "w": rng.gamma(3, size=6000)})
    return br.ame("y ~ x | bunch(x)", data, vcov="none", **options)
