"""The density of the dose, and its slope, just beyond the bunching point.

Each function takes the distinct positive doses in order and their shares of all rows.
"""

import numpy as np

from bunchreg.arrays import Floats
from bunchreg.numerics.local import local_fit


def local_polynomial_density(
    doses: Floats, shares: Floats, bandwidth: float, derivative: int = 0
) -> float:
    """Cattaneo, Jansson and Ma (2020): a local polynomial through the distribution function."""
    fit = local_fit(doses, np.cumsum(shares), shares, 0.0, bandwidth, derivative + 2, "triangular")
    return float(fit[derivative + 1] * (derivative + 1))
