"""Quick score tests of a fitted distribution of the dose, in one pass over the rows.

Each dose is turned into the normal score z that it has under its own law. If the laws are right,
the Hermite polynomials of z have mean zero: the second measures the spread, the third the skewness
and the fourth the weight of the tails. A censored row contributes their means over its tail.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints
from bunchreg.numerics.families import NORMAL, mills
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.linear import Basis, blocks, solve_normal
from bunchreg.numerics.sparse import Matrix

_FARTHEST, _SPACING = 6.0, 0.01  # of the grid of normal scores on which moments are tabulated


@dataclass(frozen=True)
class Misfit:
    """`statistic` tests the shape, as a χ² on about five degrees of freedom."""

    statistic: float
    by_spread: Floats  # each row's weighted score for log σ, net of that for the mean
    variance: float  # of that score, for each unit of weight
    weights: Floats

    def along(self, matrix: Matrix, basis: Basis, groups: list[list[int]]) -> list[float]:
        """For each group of columns, the χ² for a spread that varies with them.

        The `basis` of the matrix tells their covariances, which saves a pass over the rows.
        """
        total, root = self.weights.sum(), np.linalg.inv(basis.rotation)
        means = (self.weights @ matrix)[basis.kept] / total
        sums = (self.by_spread @ matrix)[basis.kept] - means * self.by_spread.sum()
        shift, found = means - basis.centre, []
        covariances = total * (root.T @ root - np.outer(shift, shift))
        for group in groups:
            own = np.flatnonzero(np.isin(basis.kept, group))
            products = covariances[np.ix_(own, own)]
            size = np.sqrt(np.abs(products.diagonal()))
            size[size <= 1e-9 * np.abs(means[own])] = np.inf
            solved = solve_normal(products / np.outer(size, size), sums[own] / size)[0]
            found.append(float(sums[own] / size @ solved / self.variance))
        return found

    def between(self, codes: Ints) -> float:
        """The χ² for a spread that differs between these levels."""
        sums, sizes = (np.bincount(codes, part) for part in (self.by_spread, self.weights))
        return float(np.sum(sums[sizes > 0] ** 2 / sizes[sizes > 0]) / self.variance)


def _normal_scores(laws: Laws, doses: Floats) -> Floats:
    standard = laws.standard(doses)
    scores = standard if laws.family is NORMAL else special.ndtri(laws.family.cdf(standard))
    return np.clip(scores, -_FARTHEST, _FARTHEST)


def _hermite(z: Floats) -> Floats:
    """The polynomials of degrees 0 to 4, one to a row."""
    found = np.empty((5, len(z)))
    found[0], found[1] = 1, z
    for degree in range(1, 4):
        np.multiply(z, found[degree], out=found[degree + 1])
        found[degree + 1] -= degree * found[degree - 1]
    return found


def _beyond(z: Floats, side: int) -> Floats:
    """The means of the polynomials of degrees 1 to 4 over the tail below z (side -1) or above."""
    return _hermite(z)[:4] * (side * mills(-side * z))


def _moments(laws: Laws, doses: Floats, step: float, top: float | None) -> Floats:
    """The polynomials in rows off the point. A rounded dose stands at its own value."""
    found = _hermite(_normal_scores(laws, doses))[1:]
    if top is not None:
        rows = np.flatnonzero(doses == top)
        found[:, rows] = _beyond(_normal_scores(laws.take(rows), doses[rows] - step / 2), 1)
    return found


@cache
def _tables() -> tuple[Floats, Floats, Floats]:
    """A grid of scores, and for a row censored at each: its moments if hidden, their covariance."""
    grid = np.linspace(-_FARTHEST, _FARTHEST, round(2 * _FARTHEST / _SPACING) + 1)
    seen, hidden = _hermite(grid)[1:], _beyond(grid, -1)
    pieces = np.einsum("g,ig,jg->gij", np.exp(NORMAL.log_density(grid)) * _SPACING, seen, seen)
    above = np.cumsum(pieces[::-1], axis=0)[::-1] - pieces / 2
    return grid, hidden, above + np.einsum("g,ig,jg->gij", special.ndtr(grid), hidden, hidden)


def measure_misfit(
    laws: Laws, doses: Floats, weights: Floats, n_at: int, step: float, top: float | None
) -> Misfit:
    """The tests for these laws, one for each row. Rows whose law is NaN do not count.

    The variances are those that the laws imply, which no outlier can inflate. They leave out the
    censoring at `top`, so with one the tests are too cautious.
    """
    grid, hidden, variances = _tables()
    if not np.isfinite(laws.location.sum()):
        weights = weights * np.isfinite(laws.location)
        location, scale = np.nan_to_num([laws.location, laws.scale], nan=1)
        laws = replace(laws, location=location, scale=scale)
    # Where each row's law is censored, as a place on the grid.
    places = np.empty(len(doses), dtype=np.intp)
    for block in blocks(len(doses), 8):
        edges = _normal_scores(laws.take(block), np.full(1, step / 2))
        places[block] = edges / _SPACING + (_FARTHEST / _SPACING + 0.5)
    powers = np.vander(grid, 3, increasing=True)
    bunched, others = (
        np.bincount(places[rows], weights[rows], len(grid))
        for rows in (slice(n_at), slice(n_at, None))
    )
    products = np.einsum("gij,g,ga,gb->iajb", variances, bunched + others, powers, powers)
    slope = products[0, 0, 1, 0] / products[0, 0, 0, 0]
    variance = (products[1, 0, 1, 0] - slope * products[0, 0, 1, 0]) / weights.sum()

    sums, by_spread = hidden * bunched @ powers, np.empty(len(doses))
    by_spread[:n_at] = (hidden[1] - slope * hidden[0])[places[:n_at]] * weights[:n_at]
    for part in blocks(len(doses) - n_at, 8):
        block = slice(n_at + part.start, n_at + part.stop)
        moments = _moments(laws.take(block), doses[block], step, top) * weights[block]
        by_spread[block] = moments[1] - slope * moments[0]
        sums += moments @ powers.take(places[block], axis=0)
    # The mean and the spread may also be wrong in a way that follows the index, so those two are
    # tested times each power of the place where the law is censored.
    used = [0, 1, 2, 3, 4, 5, 6, 9]
    products, sums = products.reshape(12, 12)[np.ix_(used, used)], sums.ravel()[used]
    statistic = float(sums @ solve_normal(products, sums)[0])
    return Misfit(statistic, by_spread, float(variance), weights)
