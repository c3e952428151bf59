"""How deep the bunched rows can lie, from the visible part of a regular distribution.

Each function takes the bunched share and means of the weight 1 − t over a window of length one, so
a heap, which moves rows both ways, changes little. Any window gives a valid bound. Each returns one
over the depth, which is nearly linear in those means.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats

_STEEPEST = -0.8


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where an increasing function is zero, or the end that is nearest to that."""
    from scipy.optimize import brentq

    if function(low) >= 0 or function(high) <= 0:
        return low if function(low) >= 0 else high
    return float(brentq(function, low, high, xtol=1e-14))


def farthest(share: float, mass: float) -> float:
    """If the distribution function is log-concave, it lies under share·exp(λt) on both sides."""
    return _root(lambda rate: special.exprel(rate) - 1 - mass / share, 0, 50)


def _power_moments(k: float) -> Floats:
    """The integrals of (1 − t)g and of t(1 − t)g for g = 1/(1 + kt)²."""
    if abs(k) < 0.5:  # the closed forms lose their digits here
        return special.hyp2f1(2, [1, 2], [3, 4], -k) / [2, 6]
    return np.array([(k - np.log1p(k)) / k**2, ((k + 2) * np.log1p(k) - 2 * k) / k**3])


def _exponential_moments(k: float) -> Floats:
    """The same for g = exp(−kt)."""
    return special.hyp1f1([1, 2], [3, 4], -k) / [2, 6]


def _power_rate(bend: float) -> float:
    return float(1 / _power_moments(bend)[0])


def _exponential_rate(bend: float) -> float:
    return float(2 / special.hyp2f1(1, 1, 3, -bend))


def nearest(share: float, mass: float, moment: float, is_log_concave: bool) -> float:
    """If 1/√f is convex, or log f concave, f lies under the curve g that has its two moments.

    The bunched rows are then nearest when they fill g, from the point outward.
    """
    moments, rate, limits = _power_moments, _power_rate, (-1 + 1e-12, 1e9)
    if is_log_concave:
        moments, rate, limits = _exponential_moments, _exponential_rate, (-200.0, 1e3)
    k = _root(lambda k: moment / mass - np.divide(*moments(k)[::-1]), *limits)
    height = mass / moments(k)[0]
    bend = k * share / height
    if bend >= _STEEPEST:
        return float(height / share * rate(bend))
    # Below −1, g cannot hold the bunched rows, which chance alone may cause. The rate is concave,
    # so its tangent is a valid bound too, and has a standard error everywhere.
    slope = (rate(_STEEPEST + 1e-4) - rate(_STEEPEST - 1e-4)) / 2e-4
    return float(height / share * (rate(_STEEPEST) + slope * (bend - _STEEPEST)))
