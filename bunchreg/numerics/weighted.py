"""Summaries of weighted data, and the grouping of equal rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats, Ints


def spread(values: Floats, weights: Floats) -> float:
    """The weighted standard deviation."""
    centred = values - np.average(values, weights=weights)
    return float(np.sqrt(np.average(centred**2, weights=weights)))


def quantiles(values: Floats, weights: Floats, levels: Floats | float) -> Floats:
    """The smallest values whose weighted distribution function reaches `levels`."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    places = np.searchsorted(cumulative, np.asarray(levels) * cumulative[-1] * (1 - 1e-12))
    return values[order[np.minimum(places, len(order) - 1)]]


def tabulate(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The distinct values in order, and the weight on each."""
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct, np.bincount(codes, weights)


def group_rows(columns: Iterable[np.ndarray], length: int) -> tuple[Ints, Ints]:
    """Each row's group of equal rows, and one row of each. Groups are in sorted order."""
    groups, count = np.zeros(length, dtype=np.int64), 1
    for column in columns:
        if count == length:
            break
        distinct, codes = np.unique(column, return_inverse=True)
        if len(distinct) > 1:
            keys, groups = np.unique(groups * len(distinct) + codes, return_inverse=True)
            count = len(keys)
    members = np.empty(count, dtype=np.int64)
    members[groups] = np.arange(length)
    return groups, members


def renumbered(codes: Ints) -> Ints:
    """Codes that are not negative, as 0, 1, 2, ... in the same order."""
    if not len(codes) or codes.max() > 4 * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def mean_by(groups: Ints, values: Floats, weights: Floats, count: int = 0) -> Floats:
    """The weighted mean in each group; NaN where a group has no weight."""
    total = np.bincount(groups, weights, count)
    sums = np.bincount(groups, weights * values, count)
    return np.divide(sums, total, out=np.full(len(total), np.nan), where=total > 0)


def bin_codes(values: Floats, weights: Floats, most: int) -> Ints:
    """Each distinct value as a bin if there are few, and otherwise bins of equal weight."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= most:
        return codes
    edges = quantiles(values, weights, np.arange(1, most) / most)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


@dataclass(frozen=True)
class Ranking:
    """The distinct values of a variable in order: each row's `codes`, and their weights."""

    codes: Ints
    mass: Floats
    order: Ints  # sorts the rows

    @classmethod
    def of(cls, values: Floats, weights: Floats, tolerance: float = 0.0) -> "Ranking":
        """Neighbours within `tolerance` of one another are tied."""
        order, codes = np.argsort(values), np.empty(len(values), dtype=np.int64)
        codes[order] = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > tolerance)
        return cls(codes, np.bincount(codes, weights), order)

    @property
    def middles(self) -> Floats:
        """The mid-rank of each distinct value, between 0 and 1."""
        return (np.cumsum(self.mass) - self.mass / 2) / self.mass.sum()


def midranks(values: Floats, weights: Floats) -> Floats:
    """Each row's mid-rank, between 0 and 1."""
    ranking = Ranking.of(values, weights)
    return ranking.middles[ranking.codes]
