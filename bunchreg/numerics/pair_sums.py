"""Compiled sums over pairs of rows. Importing this module imports numba.

Every function takes rows sorted by group and then by `position`, which is in bandwidths, and
a kernel as the coefficients of an even polynomial on (-1, 1). Each pair is counted once.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from bunchreg.arrays import Floats, Ints

_SMALL = 48  # rows below which a double loop is faster than a tree


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(nogil=True)(function)


@_compiled
def _kernel_at(kernel: Floats, u: float) -> float:
    value = 0.0
    for power in range(len(kernel) - 1, -1, -1):
        value = value * u + kernel[power]
    return value


@_compiled
def _shifted(kernel: Floats, u: float, out: Floats) -> None:
    """The coefficients in v of kernel(v − u), by repeated synthetic division."""
    size = len(kernel)
    for power in range(size):
        out[power] = kernel[power]
    for start in range(size - 1):
        for power in range(size - 2, start - 1, -1):
            out[power] -= u * out[power + 1]


@_compiled
def _insert(tree: Floats, side: int, rank: int, weight: float, v: float) -> None:
    """Add a row's moments to a Fenwick tree, whose unused slot 0 keeps the totals."""
    node = 0
    while node < tree.shape[1]:
        term = weight
        for power in range(tree.shape[2]):
            tree[side, node, power] += term
            term *= v
        node = node + (node & -node) if node else rank + 1


@_compiled
def _erase(tree: Floats, side: int, rank: int) -> None:
    node = 0
    while node < tree.shape[1]:
        for power in range(tree.shape[2]):
            tree[side, node, power] = 0.0
        node = node + (node & -node) if node else rank + 1


@_compiled
def _balance(tree: Floats, side: int, rank: int, factors: Floats) -> float:
    """The kernel weight of the rows below `rank`, less that of the rows above it."""
    total = 0.0
    for power in range(len(factors)):
        total -= factors[power] * tree[side, 0, power]
    for first in (rank, rank + 1):
        node = first
        while node:
            for power in range(len(factors)):
                total += factors[power] * tree[side, node, power]
            node -= node & -node
    return total


@_compiled
def _across(
    rows: Ints,
    a: Ints,
    bit: int,
    b: Ints,
    position: Floats,
    weights: Floats,
    kernel: Floats,
    tree: Floats,
) -> float:
    """The signed sum over the pairs of `rows` that differ in this bit of `a`.

    Rows are cut into blocks one bandwidth wide, and moments are taken about each block's start,
    so that no power of a large number is ever formed.
    """
    total, factors = 0.0, np.empty(len(kernel))
    previous = start = 0
    while start < len(rows):
        origin, end = position[rows[start]], start
        while end < len(rows) and position[rows[end]] - origin < 1:
            end += 1
        # From the top down, each row meets those above it and a growing part of the block before.
        reached = start
        for place in range(end - 1, start - 1, -1):
            row = rows[place]
            u, side = position[row] - origin, (a[row] >> bit) & 1
            while reached > previous and position[row] - position[rows[reached - 1]] < 1:
                reached -= 1
                other = rows[reached]
                _insert(
                    tree, (a[other] >> bit) & 1, b[other], weights[other], position[other] - origin
                )
            _shifted(kernel, u, factors)
            total += (2 * side - 1) * weights[row] * _balance(tree, 1 - side, b[row], factors)
            _insert(tree, side, b[row], weights[row], u)
        if 12 * (end - reached) > tree.shape[1]:
            tree[:] = 0.0
        else:
            for row in rows[reached:end]:
                _erase(tree, (a[row] >> bit) & 1, b[row])
        previous, start = start, end
    return total


@_compiled
def concordance_in_window(
    starts: Ints, a: Ints, b: Ints, position: Floats, weights: Floats, kernel: Floats
) -> float:
    """Sum of w·w·kernel·sgn(Δa)·sgn(Δb) for ranks a and b, halving on the bits of a."""
    tree = np.zeros((2, b.max() + 2, len(kernel)))
    rows, spare = np.arange(len(a)), np.empty(len(a), dtype=np.int64)
    top = 0
    while a.max() >> (top + 1):
        top += 1
    pending = [(starts[group], starts[group + 1], top) for group in range(len(starts) - 1)]
    total = 0.0
    while pending:
        start, end, bit = pending.pop()
        if end - start <= _SMALL:
            for i in range(start, end):
                for j in range(i + 1, end):
                    p, q = rows[i], rows[j]
                    if position[q] - position[p] >= 1:
                        break
                    agreement = np.sign(a[p] - a[q]) * np.sign(b[p] - b[q])
                    total += (
                        agreement
                        * weights[p]
                        * weights[q]
                        * _kernel_at(kernel, position[q] - position[p])
                    )
            continue
        total += _across(rows[start:end], a, bit, b, position, weights, kernel, tree)
        if bit:
            middle, high = start, 0
            for place in range(start, end):
                row = rows[place]
                if (a[row] >> bit) & 1:
                    spare[high] = row
                    high += 1
                else:
                    rows[middle] = row
                    middle += 1
            for place in range(high):
                rows[middle + place] = spare[place]
            pending.append((start, middle, bit - 1))
            pending.append((middle, end, bit - 1))
    return total


@_compiled
def weight_in_window(starts: Ints, position: Floats, weights: Floats, kernel: Floats) -> float:
    """Sum of w·w·kernel, by the same blocks."""
    total, factors, moments = 0.0, np.empty(len(kernel)), np.zeros((1, 1, len(kernel)))
    for group in range(len(starts) - 1):
        previous = start = starts[group]
        while start < starts[group + 1]:
            origin, end, reached = position[start], start, start
            while end < starts[group + 1] and position[end] - origin < 1:
                end += 1
            moments[:] = 0.0
            for row in range(end - 1, start - 1, -1):
                while reached > previous and position[row] - position[reached - 1] < 1:
                    reached -= 1
                    _insert(moments, 0, 0, weights[reached], position[reached] - origin)
                _shifted(kernel, position[row] - origin, factors)
                for power in range(len(kernel)):
                    total += weights[row] * factors[power] * moments[0, 0, power]
                _insert(moments, 0, 0, weights[row], position[row] - origin)
            previous, start = start, end
    return total


@_compiled
def sums_in_boxes(
    starts: Ints,
    adjoins: Ints,
    a: Floats,
    b: Floats,
    positions: Floats,
    weights: Floats,
    kernel: Floats,
) -> tuple[float, float]:
    """Both sums with several indices. Groups are strips one bandwidth wide in the second index."""
    signed = plain = 0.0
    for strip in range(len(starts) - 1):
        end = starts[strip + 1]
        beside, last = end, starts[strip + 2] if adjoins[strip] else end
        for i in range(starts[strip], end):
            while beside < last and positions[i, 0] - positions[beside, 0] >= 1:
                beside += 1
            for first, stop in ((i + 1, end), (beside, last)):
                for j in range(first, stop):
                    if positions[j, 0] - positions[i, 0] >= 1:
                        break
                    weight = weights[i] * weights[j]
                    for index in range(positions.shape[1]):
                        u = positions[j, index] - positions[i, index]
                        weight *= _kernel_at(kernel, u) if abs(u) < 1 else 0.0
                    plain += weight
                    signed += weight * np.sign(a[i] - a[j]) * np.sign(b[i] - b[j])
    return signed, plain
