"""The transformation W = log(1 + kX)/k, which turns a skewed X into a normal W.

k > 0 is a long right tail, k < 0 a long left one, and k = 0 leaves X as it is.
"""

import numpy as np

from bunchreg.core.arrays import Floats

_EDGE = 1e-6  # of 1 + kX, which is zero at the end of X's support


def straighten(values: Floats, skew: float) -> Floats:
    """W. It goes on in a steep line past the support's end, where a row to predict may lie."""
    if not skew:
        return values
    product = skew * values
    inside = np.maximum(product, _EDGE - 1)
    return (np.log1p(inside) + (product - inside) / _EDGE) / skew


def bend(values: Floats, skew: float) -> Floats:
    """X, from W."""
    return np.expm1(skew * values) / skew if skew else values


def log_slope(values: Floats, skew: float) -> Floats:
    """log dW/dX, which turns the log density of W into that of X."""
    return -np.log1p(np.maximum(skew * values, _EDGE - 1))


def by_skew(values: Floats, skew: float) -> Floats:
    """dW/dk."""
    product = np.maximum(skew * values, _EDGE - 1)
    # Near kX = 0 the closed form cancels, and its series takes over.
    is_small = np.abs(product) < 1e-3
    safe = np.where(is_small, 1.0, product)
    closed = (safe / (1 + safe) - np.log1p(safe)) / safe**2
    series = -1 / 2 + product * (2 / 3 + product * (-3 / 4 + product * 4 / 5))
    return values**2 * np.where(is_small, series, closed)
