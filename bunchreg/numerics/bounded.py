"""Uniform and exponential latent doses whose two parameters are indices in the controls.

Their supports depend on the parameters, so the likelihood is maximised under the constraint
that each row's support covers its dose. A logarithmic barrier enforces it.
"""

from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.errors import EstimationError
from bunchreg.numerics.families import UNIFORM, Family
from bunchreg.numerics.linear import gram
from bunchreg.numerics.newton import Objective, maximise
from bunchreg.numerics.sparse import Matrix

_COLLAPSED = 1e-13  # a scale at which the likelihood is rising without limit


def _row_terms(
    family: Family, low: Floats, scale: Floats, dose: Floats, barrier: float
) -> tuple[Floats, ...] | None:
    """Each row's objective, then its derivatives in (low, scale): l, s, ll, ls, ss."""
    at = dose == 0
    room = dose - low
    if room.min() <= 0 or scale.min() <= 0:
        return None
    if family is UNIFORM:
        headroom = low + scale - dose
        if headroom.min() <= 0:
            return None
        pull = np.where(at, 1.0, barrier)
        value = pull * np.log(room) + barrier * np.log(headroom) - np.log(scale)
        push, stiff = barrier / headroom, -barrier / headroom**2
        return (
            value,
            push - pull / room,
            push - 1 / scale,
            stiff - pull / room**2,
            stiff,
            stiff + 1 / scale**2,
        )
    t = room / scale
    odds = 1 / np.expm1(t)
    first, second = np.where(at, odds, -1.0), np.where(at, -odds * (1 + odds), 0.0)
    # A bunched row's likelihood levels off as its scale shrinks, so the scale needs a barrier.
    own, wall = np.where(at, -barrier, 1.0), barrier * ~at
    value = np.where(at, np.log(-np.expm1(-t)), -t) - own * np.log(scale) + wall * np.log(room)
    return (
        value,
        -first / scale - wall / room,
        -(first * t + own) / scale,
        second / scale**2 - wall / room**2,
        (second * t + first) / scale**2,
        (second * t * t + 2 * first * t + own) / scale**2,
    )


def _objective(
    family: Family, matrix: Matrix, dose: Floats, share: Floats, barrier: float
) -> Objective:
    def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
        low, scale = (matrix @ theta.reshape(2, -1).T).T
        terms = _row_terms(family, low, scale, dose, barrier)
        if terms is None:
            return -np.inf, theta, lambda: theta

        def information() -> Floats:
            if scale.min() < _COLLAPSED:
                raise EstimationError(
                    f"The {family.name} model of the treatment did not converge: its spread "
                    "shrinks to zero for some rows. Merge rare levels or use fewer terms."
                )
            first, cross, second = (gram(matrix, -share * part) for part in terms[3:])
            return np.block([[first, cross], [cross, second]])

        gradient = np.concatenate([(share * part) @ matrix for part in terms[1:3]])
        return float(share @ terms[0]), gradient, information

    return evaluate


def fit_bounded(family: Family, matrix: Matrix, dose: Floats, weights: Floats) -> Floats:
    """Coefficients of the lower end and of the scale, in two rows.

    `matrix` is orthonormal with a constant first column, and `dose` is of order one.
    """
    live = weights > 0
    matrix, dose, share = matrix[live], dose[live], weights[live] / weights.sum()
    bunched = share @ (dose == 0)
    low, scale = family.from_moments(bunched, share @ dose / (1 - bunched))
    if family is UNIFORM:
        scale = 1.05 * dose.max() - low
    theta: Floats = np.zeros(2 * matrix.shape[1])
    theta[:: matrix.shape[1]] = np.array([low, scale]) / matrix[:1, 0]
    for barrier in 10.0 ** -np.arange(1, 8):
        objective = _objective(family, matrix, dose, share, barrier)
        what = f"The {family.name} model of the treatment"
        theta = maximise(objective, theta, what, tolerance=1e-6 * barrier, most=500)
    return theta.reshape(2, -1)
