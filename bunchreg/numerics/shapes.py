"""The shapes of the confounder in the correction paper's appendix, with mean 0 and variance 1."""

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats

_APART = 7 / 11  # the mixture's two centres: the appendix has ±7 where the deviation is about 11


def standard_draws(shape: str, normal: Floats, random: np.random.Generator) -> Floats:
    """Standard normal draws, bent to a shape. Any other word leaves them normal."""
    tail, side = special.ndtr(-np.abs(normal)), np.sign(normal)
    if shape == "logistic":
        return -side * special.logit(tail) * np.sqrt(3) / np.pi
    if shape == "triangular":
        return side * np.sqrt(6) * (1 - np.sqrt(2 * tail))
    if shape == "uniform":
        return side * np.sqrt(3) * (1 - 2 * tail)
    if shape == "mixture":
        return np.sqrt(1 - _APART**2) * normal + random.choice([-_APART, _APART], len(normal))
    return normal
