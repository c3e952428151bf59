"""Bounds on ψ from the bunched share F, and the density f and its slope at the point."""

import numpy as np

from bunchreg.core.arrays import Floats


def concavity_margin(share: Floats, density: Floats, slope: Floats) -> Floats:
    """f² − 2f′F, which a concave density keeps at zero or above (Proposition 4.2)."""
    return density**2 - 2 * slope * share


def uniform_bound(share: Floats, density: Floats) -> Floats:
    """The mean of a flat density at height f. Proposition 4.1 misprints it as −F²/f."""
    return -share / (2 * density)


def triangle_bound(share: Floats, density: Floats) -> Floats:
    """The mean of a density that falls in a straight line from f to zero."""
    return -2 * share / (3 * density)


def tangent_bound(share: Floats, density: Floats, slope: Floats) -> Floats:
    """The mean of the tangent at the point, cut where it holds F. Real for any sign of f′."""
    slope = np.minimum(slope, density**2 / (2 * share))
    length = 2 * share / (density + np.sqrt(np.maximum(concavity_margin(share, density, slope), 0)))
    return (slope * length**3 / 3 - density * length**2 / 2) / share
