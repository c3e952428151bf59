"""Local polynomial regression, and its bandwidth at a boundary."""

import math
from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.errors import EstimationError
from bunchreg.numerics.weighted import quantiles, tabulate

KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "epanechnikov": lambda u: np.maximum(1 - u * u, 0),
    "triangular": lambda u: np.maximum(1 - np.abs(u), 0),
    "biweight": lambda u: np.maximum(1 - u * u, 0) ** 2,
    "uniform": lambda u: (np.abs(u) < 1).astype(float),
    "rectangular": lambda u: (np.abs(u) < 1).astype(float),
}


def local_weights(
    distance: Floats, weights: Floats, bandwidth: float, degree: int, kernel: str
) -> Floats:
    """Row j, times the outcome, is the coefficient on distance**j in a local fit."""
    u = distance / bandwidth
    powers = np.vander(u, degree + 1, increasing=True).T
    weighted = powers * (weights * KERNELS[kernel](u))
    products = weighted @ powers.T
    sizes = np.linalg.eigvalsh(products)
    if not sizes[0] > 1e-13 * sizes[-1]:
        raise EstimationError(
            f"A bandwidth of {bandwidth:g} spans fewer than {degree + 1} distinct treatment "
            "values. Widen it."
        )
    return np.linalg.inv(products) @ weighted / bandwidth ** np.arange(degree + 1)[:, None]


def local_fit(
    x: Floats, y: Floats, weights: Floats, at: float, bandwidth: float, degree: int, kernel: str
) -> Floats:
    """The local coefficients at a point, for `x` in ascending order."""
    window = slice(*np.searchsorted(x, [at - bandwidth, at + bandwidth]))
    return local_weights(x[window] - at, weights[window], bandwidth, degree, kernel) @ y[window]


def spanning(distance: Floats, weights: Floats, distinct: int, least: float = 0.0) -> float:
    """A bandwidth with that many distinct values, and `least` weight, well inside it."""
    values, mass = tabulate(np.abs(distance), weights)
    # Neighbours on either side are equally far, whatever rounding says.
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-11 * values[-1])
    values, mass = values[firsts], np.add.reduceat(mass, firsts)
    count = max(distinct, int(np.searchsorted(np.cumsum(mass), least * (1 - 1e-12))) + 1)
    if count < len(values):
        return float(values[count])
    return float(values[-1] * (1 + 1 / len(values)))


def boundary_constants(kernel: str, degree: int) -> tuple[Floats, Floats]:
    """The bias and variance constants of each coefficient of a one-sided local fit."""
    nodes, spacing = np.polynomial.legendre.leggauss(40)
    u, spacing = (nodes + 1) / 2, spacing / 2
    equivalent = local_weights(u, spacing, 1.0, degree, kernel)
    return equivalent @ u ** (degree + 1), (equivalent**2 / spacing).sum(axis=1)


def plug_in_bandwidth(
    dose: Floats, y: Floats, weights: Floats, degree: int, kernel: str, derivative: int = 0
) -> float:
    """The bandwidth that minimises the mean squared error at the boundary, as a rule of thumb.

    A pilot polynomial gives the curvature. Its variance is added, as by Imbens and
    Kalyanaraman (2012), so that a curvature near zero does not send the bandwidth to infinity.
    """
    order = degree + 1
    reach = max(float(quantiles(dose, weights, 0.75)) * 1.0001, spanning(dose, weights, order + 2))
    inside = dose < reach
    u, y, weights = dose[inside] / reach, y[inside], weights[inside]
    distinct = len(np.unique(u))
    if distinct <= order:
        return reach
    pilot_degree = min(order + 1, distinct - 1)
    pilot = local_weights(u, weights, 1.0, pilot_degree, "uniform")
    coefficients = pilot @ y
    residuals = y - np.polynomial.polynomial.polyval(u, coefficients)
    curvature = coefficients[order] ** 2 + (pilot[order] * residuals) ** 2 @ (1 / weights)
    edge = spanning(u, weights, 2, weights.sum() / 3)
    near = u < edge
    noise = np.average(residuals[near] ** 2, weights=weights[near])
    rows_per_unit = weights[near].sum() / edge
    bias, variance = (part[derivative] for part in boundary_constants(kernel, degree))
    ratio = (2 * derivative + 1) * variance * noise / (2 * (order - derivative) * bias**2)
    best = (ratio / (curvature * rows_per_unit)) ** (1 / (2 * order + 1))
    return reach * (min(best, 1.0) if math.isfinite(best) else 1.0)


def undersmoothed_bandwidth(
    dose: Floats, y: Floats, weights: Floats, degree: int, kernel: str, derivative: int = 0
) -> float:
    """The plug-in rule times n^(-1/20), so that bias vanishes faster than the standard error."""
    best = plug_in_bandwidth(dose, y, weights, degree, kernel, derivative)
    floor = spanning(dose, weights, degree + 2, 20 * (degree + 1))
    return max(best * weights.sum() ** -0.05, floor)
