"""A flexible basis in the controls."""

import itertools

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.numerics.linear import orthonormalise
from bunchreg.numerics.weighted import quantiles

_MOST_FOR_PRODUCTS = 10


def spline_width(controls: Floats) -> int:
    """The most columns that `spline_basis` can make."""
    many = sum(len(np.unique(column[:5_000])) > 2 for column in controls.T)
    return 1 + controls.shape[1] + 12 * many + 45


def spline_basis(controls: Floats, weights: Floats) -> Floats:
    """Orthonormal columns: a constant, a cubic spline in each control, and pairwise products."""
    from scipy.interpolate import BSpline

    pieces = int(np.clip(round(weights.sum() ** 0.2), 2, 10))
    centred = controls - np.average(controls, axis=0, weights=weights)
    parts = [np.ones((len(controls), 1)), centred]
    for column in centred.T:
        distinct = np.unique(column)
        if len(distinct) <= 4:
            parts.append(column[:, None] == distinct[2:])
            continue
        inner = np.unique(quantiles(column, weights, np.arange(1, pieces) / pieces))
        inner = inner[(inner > distinct[0]) & (inner < distinct[-1])]
        knots = np.concatenate([[distinct[0]] * 4, inner, [distinct[-1]] * 4])
        parts.append(BSpline.design_matrix(column, knots, 3).toarray()[:, 2:])
    if controls.shape[1] <= _MOST_FOR_PRODUCTS:
        parts += [(a * b)[:, None] for a, b in itertools.combinations(centred.T, 2)]
    matrix = np.hstack(parts)
    return orthonormalise(matrix, weights).apply(matrix)
