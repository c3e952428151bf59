"""The density of the dose, and its slope, just beyond the bunching point.

Each function takes the distinct positive doses in order and their shares of all rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.errors import EstimationError
from bunchreg.numerics.local import local_fit, spanning
from bunchreg.numerics.newton import maximise
from bunchreg.numerics.weighted import quantiles


def local_polynomial_density(
    doses: Floats, shares: Floats, bandwidth: float, derivative: int = 0
) -> float:
    """Cattaneo, Jansson and Ma (2020): a local polynomial through the distribution function."""
    fit = local_fit(doses, np.cumsum(shares), shares, 0.0, bandwidth, derivative + 2, "triangular")
    return float(fit[derivative + 1] * (derivative + 1))


def epanechnikov_mass(a: float) -> float:
    """The integral of ¾(1 − v²)·exp(av) over [0, 1], which the AME paper misprints."""
    if abs(a) < 0.02:
        return 0.75 * (2 / 3 + a / 4 + a**2 / 15 + a**3 / 72 + a**4 / 420)
    return float(0.75 * (2 - a * a - np.exp(a) * (2 - 2 * a)) / a**3)


def pinkse_schurter(doses: Floats, shares: Floats, bandwidth: float) -> tuple[float, float]:
    """The density and the slope of its logarithm, by Pinkse and Schurter (2023)."""
    end = np.searchsorted(doses, bandwidth, side="right")
    u, shares = doses[:end] / bandwidth, shares[:end]
    a = float(-(shares @ (1 - 2 * u)) / (shares @ (u * (1 - u))))
    if not np.isfinite(a):
        raise EstimationError(
            f"No treatment value lies within {bandwidth:g} of the bunching point. Widen the "
            "bandwidth."
        )
    return 0.75 * float(shares @ (1 - u * u)) / bandwidth / epanechnikov_mass(a), a / bandwidth


def _log_polynomial(
    u: Floats, counts: Floats, kernel: Floats, degree: int
) -> tuple[Floats, Floats]:
    """A kernel-weighted Poisson regression of counts on powers of u, and its fitted values."""
    powers, unit = np.vander(u, degree + 1, increasing=True), counts.mean()

    def evaluate(beta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
        index = powers @ beta
        mean = np.exp(index)
        value = kernel @ (counts / unit * index - mean)
        gradient = (kernel * (counts / unit - mean)) @ powers
        return value, gradient, lambda: (powers.T * kernel * mean) @ powers

    beta = maximise(evaluate, np.zeros(degree + 1), "The density of the treatment")
    beta[0] += np.log(unit)
    return beta, np.exp(powers @ beta)


def lattice_counts(doses: Floats, shares: Floats, step: float, reach: float) -> Floats:
    """The shares at step, 2·step, ... short of `reach` and no further than the last dose."""
    count = int(min(np.ceil(reach / step - 1e-9) - 1, np.round(doses[-1] / step)))
    places = np.maximum(np.round(doses / step), 1).astype(int) - 1
    return np.bincount(places[places < count], shares[places < count], max(count, 1))


def lattice_density(
    doses: Floats, shares: Floats, step: float, bandwidth: float
) -> tuple[float, float]:
    """The same for doses on a grid: a log-linear density fitted to the counts.

    A dose of one step stands for latent values from half a step, so that is the boundary.
    """
    counts = lattice_counts(doses, shares, step, bandwidth)
    if np.count_nonzero(counts) < 2:
        raise EstimationError(
            f"A bandwidth of {bandwidth:g} spans fewer than two treatment values. Widen it."
        )
    u = (np.arange(len(counts)) + 0.5) * step / bandwidth
    level, slope = _log_polynomial(u, counts, 1 - u * u, 1)[0]
    half = slope * step / bandwidth / 2
    return float(np.exp(level + half) / step / special.exprel(2 * half)), slope / bandwidth


def _binned(
    doses: Floats, counts: Floats, step: float | None, reach: float
) -> tuple[Floats, float]:
    """Counts in equal bins from the boundary to about `reach`, and how far they extend."""
    if step is not None:
        bins = lattice_counts(doses, counts, step, reach)
        return bins, step * len(bins)
    end = np.searchsorted(doses, reach)
    return np.bincount((doses[:end] / reach * 20).astype(int), counts[:end], 20), reach


def log_density_slope(
    doses: Floats, shares: Floats, step: float | None, bandwidth: float
) -> float | None:
    """From a log-quadratic fit: a log-linear one gives the slope in mid-window, not at its edge."""
    bins, reach = _binned(doses, shares, step, min(bandwidth, doses[-1]))
    if np.count_nonzero(bins) < 4:
        return None
    u = (np.arange(len(bins)) + 0.5) / len(bins)
    return float(_log_polynomial(u, bins, 1 - u * u, 2)[0][1] / reach)


def density_bandwidth(doses: Floats, counts: Floats, step: float | None) -> float:
    """Pinkse and Schurter's rule (72 / (n f L″²))^(1/5), with a log-quadratic pilot."""
    floor = spanning(doses, counts, 3, 50)
    reach = max(float(quantiles(doses, counts, 0.75)) * 1.0001, spanning(doses, counts, 4))
    bins = _binned(doses, counts, step, reach)[0]
    if np.count_nonzero(bins) < 4:
        return floor
    u = (np.arange(len(bins)) + 0.5) / len(bins)
    beta, fitted = _log_polynomial(u, bins, np.ones(len(u)), 2)
    powers = np.vander(u, 3, increasing=True)
    noise = np.linalg.inv((powers.T * fitted) @ powers)[2, 2]
    best = (72 / (np.exp(beta[0]) * len(bins) * 4 * (beta[2] ** 2 + noise))) ** 0.2
    return float(max(reach * min(0.8 * best, 1.0), floor))
