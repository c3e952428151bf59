"""Each row's rank among its neighbours, exactly and in n·log n time. This imports numba."""

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.numerics.compiled import compiled


@compiled
def _add(tree: Floats, rank: int, u: float, weight: float) -> None:
    """Put a row's weight, and its first two moments in u, into a Fenwick tree over the ranks."""
    rank += 1
    while rank < len(tree):
        tree[rank, 0] += weight
        tree[rank, 1] += weight * u
        tree[rank, 2] += weight * u * u
        rank += rank & -rank


@compiled
def _kernel_mass(tree: Floats, ranks: int, u: float) -> float:
    """The sum of weight × (1 − (u − uⱼ)²) over the rows in the lowest `ranks` ranks."""
    zeroth = first = second = 0.0
    while ranks > 0:
        zeroth += tree[ranks, 0]
        first += tree[ranks, 1]
        second += tree[ranks, 2]
        ranks -= ranks & -ranks
    return zeroth * (1 - u * u) + 2 * u * first - second


@compiled
def _signed_shares(position: Floats, outcome: Ints, weights: Floats) -> Floats:
    levels, count = outcome.max() + 1, len(position)
    tree, found = np.zeros((levels + 1, 3)), np.empty(count)
    start = stop = 0
    for row in range(count):
        u = position[row]
        while stop < count and position[stop] < u + 1:
            _add(tree, outcome[stop], position[stop], weights[stop])
            stop += 1
        while position[start] <= u - 1:
            _add(tree, outcome[start], position[start], -weights[start])
            start += 1
        below = _kernel_mass(tree, outcome[row], u)
        through = _kernel_mass(tree, outcome[row] + 1, u)
        found[row] = (below + through) / _kernel_mass(tree, levels, u) - 1
    return found


def local_ranks(position: Floats, outcome: Ints, weights: Floats, order: Ints) -> Floats:
    """Σⱼ wⱼKᵢⱼ·sgn(yᵢ − yⱼ) / Σⱼ wⱼKᵢⱼ, with Kᵢⱼ = max(0, 1 − (positionᵢ − positionⱼ)²).

    `outcome` holds ranks from zero, and `order` sorts the positions.
    """
    found = np.empty(len(order))
    centred = position[order] - position[order[len(order) // 2]]
    found[order] = _signed_shares(centred, outcome[order], weights[order])
    return found
