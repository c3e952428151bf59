"""Quick score tests of a fitted distribution of the dose, in one pass over the rows.

Each dose is turned into the normal score z that it has under its own law. If the laws are right,
the Hermite polynomials of z have mean zero: the second measures the spread, the third the skewness
and the fourth the weight of the tails. A censored row contributes their means over its tail.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from bunchreg.arrays import Floats, Ints
from bunchreg.numerics.families import NORMAL, mills
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.linear import blocks, gram, solve_normal

_FARTHEST, _SPACING = 6.0, 0.02  # of the grid of normal scores on which variances are tabulated
_ENOUGH_ROWS = 20_000  # for a variance


@dataclass(frozen=True)
class Misfit:
    """`statistic` tests the shape, as a χ² on about five degrees of freedom."""

    statistic: float
    by_spread: Floats  # each row's weighted score for log σ, net of that for the mean
    variance: float  # of that score, for each unit of weight
    weights: Floats

    def along(self, matrix: Floats, groups: list[list[int]]) -> list[float]:
        """For each group of columns, the χ² for a spread that varies with them."""
        sums, few = self.by_spread @ matrix, _some(len(matrix))
        weights, found = self.weights[few], []
        for group in groups:
            columns = matrix[few, group]
            centre = np.average(columns, axis=0, weights=weights)
            products = gram(columns - centre, weights) * self.weights.sum() / weights.sum()
            own, size = sums[group] - centre * self.by_spread.sum(), np.sqrt(products.diagonal())
            size[size == 0] = np.inf
            solved = solve_normal(products / np.outer(size, size), own / size)[0]
            found.append(float(own / size @ solved / self.variance))
        return found

    def between(self, codes: Ints) -> float:
        """The χ² for a spread that differs between these levels."""
        sums, sizes = (np.bincount(codes, part) for part in (self.by_spread, self.weights))
        return float(np.sum(sums[sizes > 0] ** 2 / sizes[sizes > 0]) / self.variance)


def _some(count: int) -> slice:
    """Evenly spaced rows. An odd stride is less likely to keep step with a panel's waves."""
    return slice(None, None, count // _ENOUGH_ROWS | 1)


def _normal_scores(laws: Laws, doses: Floats) -> Floats:
    standard = laws.standard(doses)
    scores = standard if laws.family is NORMAL else special.ndtri(laws.family.cdf(standard))
    return np.clip(scores, -_FARTHEST, _FARTHEST)


def _hermite(z: Floats) -> Floats:
    """The polynomials of degrees 0 to 4, one to a row."""
    found = np.ones((5, len(z)))
    found[1] = z
    for degree in range(1, 4):
        found[degree + 1] = z * found[degree] - degree * found[degree - 1]
    return found


def _moments(laws: Laws, doses: Floats, step: float, top: float | None) -> Floats:
    """Each row's polynomials of degrees 1 to 4. A rounded dose stands at its own value."""
    at_zero, at_top = doses == 0, doses == top
    z = _normal_scores(laws, doses + step / 2 * at_zero - step / 2 * at_top if step else doses)
    found = _hermite(z)
    if at_zero.all():
        return found[:4] * -mills(z)
    for rows, side in ((at_zero, -1), (at_top, 1)):
        found[1:, rows] = found[:4, rows] * (side * mills(-side * z[rows]))
    return found[1:]


@cache
def _variances() -> tuple[Floats, Floats]:
    """A grid of normal scores, and the covariance of `_moments` in a row censored at each."""
    grid = np.linspace(-_FARTHEST, _FARTHEST, round(2 * _FARTHEST / _SPACING) + 1)
    polynomials = _hermite(grid).T
    seen, hidden = polynomials[:, 1:], polynomials[:, :4] * -mills(grid)[:, None]
    pieces = np.einsum("g,gi,gj->gij", np.exp(NORMAL.log_density(grid)) * _SPACING, seen, seen)
    above = np.cumsum(pieces[::-1], axis=0)[::-1] - pieces / 2
    return grid, above + np.einsum("g,gi,gj->gij", special.ndtr(grid), hidden, hidden)


def measure_misfit(
    laws: Laws, doses: Floats, weights: Floats, step: float, top: float | None
) -> Misfit:
    """The tests for these laws, one for each row. Rows whose law is NaN do not count.

    The variances are those that the laws imply, which no outlier can inflate. They leave out the
    censoring at `top`, so with one the tests are too cautious.
    """
    grid, variances = _variances()
    if not np.isfinite(laws.location.sum()):
        weights = weights * np.isfinite(laws.location)
        location, scale = np.nan_to_num([laws.location, laws.scale], nan=1)
        laws = replace(laws, location=location, scale=scale)
    weighted, sums, mass = np.empty((2, len(doses))), np.zeros((4, 3)), np.zeros(len(grid))
    for block in blocks(len(doses), 8):
        own = laws.take(block)
        moments = _moments(own, doses[block], step, top)
        moments *= weights[block]
        edge = _normal_scores(own, np.full(1, step / 2))
        places = ((edge + _FARTHEST) / _SPACING + 0.5).astype(np.intp)
        edge = grid[places]
        weighted[:, block] = moments[:2]
        sums += np.column_stack([moments.sum(axis=1), moments @ edge, moments @ edge**2])
        mass += np.bincount(places, weights[block], len(grid))
    powers = np.vander(grid, 3, increasing=True)
    products = np.einsum(
        "gij,gab->iajb", variances, np.einsum("g,ga,gb->gab", mass, powers, powers)
    )
    # The mean and the spread may also be wrong in a way that follows the index itself.
    used = [0, 1, 2, 3, 4, 5, 6, 9]
    products, sums = products.reshape(12, 12)[np.ix_(used, used)], sums.ravel()[used]
    slope = products[0, 3] / products[0, 0]
    variance = (products[3, 3] - slope * products[0, 3]) / mass.sum()
    statistic = float(sums @ solve_normal(products, sums)[0])
    return Misfit(statistic, weighted[1] - slope * weighted[0], float(variance), weights)
