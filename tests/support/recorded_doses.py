"""Doses as surveys record them, for average marginal effects."""

import numpy as np

import bunchreg as br


def heaped(latent, rng, unit, share):
    return np.where(rng.random(len(latent)) < share, unit * np.round(latent / unit), latent)


def eighths(latent, rng=None):
    return np.round(8 * latent) / 8


# From the latent dose to the recorded one, before it is cut off at zero.
HABITS = {
    "exact": lambda latent, rng: latent,
    "whole steps": eighths,
    "sevenths to two places": lambda latent, rng: (np.round(7 * latent) / 7).round(2),
    "2% off the grid": lambda latent, rng: heaped(latent, rng, 1 / 8, 0.98),
    "a minimum dose": lambda latent, rng: latent * (latent > 0.1),
    "a minimum of two steps": lambda latent, rng: eighths(latent) * (eighths(latent) > 0.2),
    "small doses rounded up": lambda latent, rng: np.where(
        latent > 0, eighths(latent).clip(1 / 8), 0
    ),
    "heaps at every 15 steps": lambda latent, rng: heaped(np.round(60 * latent), rng, 15, 0.5) / 60,
    "heaps among exact doses": lambda latent, rng: heaped(latent, rng, 0.25, 0.3),
}


def simulate(habit="exact", seed=0, n=30_000, fan=0.0, mean=0.5):
    """An effect of 1, with a selection slope of 1."""
    rng = np.random.default_rng(seed)
    latent = rng.normal(mean, 1, n)
    x = HABITS[habit](latent, rng).clip(0)
    y = x + latent + 0.5 * np.exp(fan * latent) * rng.normal(size=n)
    return {"x": x, "y": y, "w": rng.gamma(4, 25, n).round().clip(1)}


def ame(data, **options):
    return br.ame("y ~ x | bunch(x)", data, **{"vcov": "none", **options})
