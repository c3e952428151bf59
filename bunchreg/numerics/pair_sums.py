"""Compiled sums over pairs of rows. Importing this module imports numba.

Every function takes rows sorted by group and then by `position`, which is in bandwidths, and
a kernel as the coefficients of an even polynomial on (-1, 1). Each pair is counted once.
"""

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.numerics.compiled import compiled

_FEW_NEIGHBOURS = 12  # to a bandwidth, below which visiting the pairs is faster than a tree

Kernel = tuple[float, ...]  # a tuple, so that loops over its terms are unrolled


@compiled
def _kernel_at(kernel: Kernel, u: float) -> float:
    value = 0.0
    for power in range(len(kernel) - 1, -1, -1):
        value = value * u + kernel[power]
    return value


@compiled
def _shift(kernel: Kernel, u: float, out: Floats) -> None:
    """The coefficients in v of kernel(v − u), by repeated synthetic division."""
    for power in range(len(kernel)):
        out[power] = kernel[power]
    for start in range(len(kernel) - 1):
        for power in range(len(kernel) - 2, start - 1, -1):
            out[power] -= u * out[power + 1]


@compiled
def _blocks(rows: Ints, position: Floats) -> Ints:
    """Where each block starts. Rows of one block are all within a bandwidth of one another."""
    starts, count = np.empty(len(rows) + 1, dtype=np.int64), 0
    for place in range(len(rows)):
        if not count or position[rows[place]] - position[rows[starts[count - 1]]] >= 1:
            starts[count] = place
            count += 1
    starts[count] = len(rows)
    return starts[: count + 1]


@compiled
def _rank_in_blocks(rows: Ints, by_b: Ints, starts: Ints, b: Ints, local: Ints) -> Ints:
    """Rank b among each block and the one before it, so that the trees stay small.

    `local` gets each row's rank as a member, its rank as a predecessor, and its block.
    """
    for block in range(len(starts) - 1):
        for place in range(starts[block], starts[block + 1]):
            local[rows[place], 2] = block
    sizes, last = np.zeros(len(starts), dtype=np.int64), np.full(len(starts), -1)
    for row in by_b:
        for ahead in range(2):
            block = local[row, 2] + ahead
            sizes[block] += b[row] != last[block]
            last[block], local[row, ahead] = b[row], sizes[block]
    return sizes


@compiled
def _across(
    rows: Ints,
    by_b: Ints,
    a: Ints,
    bit: int,
    b: Ints,
    position: Floats,
    weights: Floats,
    kernel: Kernel,
    local: Ints,
) -> float:
    """The signed sum over the pairs of `rows` that differ in this bit of `a`.

    Each side has a Fenwick tree of moments over the ranks of b. Moments are taken about the
    block's start, so no power of a large number is ever formed.
    """
    starts, terms = _blocks(rows, position), len(kernel)
    sizes = _rank_in_blocks(rows, by_b, starts, b, local)
    # Slot 0 of `tree` holds the totals, and `tied` holds each rank's own moments.
    tree, tied = np.zeros((2, sizes.max() + 1, terms)), np.zeros((2, sizes.max() + 1, terms))
    total, factors, moments = 0.0, np.empty(terms), np.empty(terms)
    for block in range(len(starts) - 1):
        size, origin = sizes[block], position[rows[starts[block]]]
        place, reached, floor = starts[block + 1] - 1, starts[block] - 1, starts[max(block - 1, 0)]
        # From the top down, each row meets those above it and a growing part of the block before.
        while place >= starts[block]:
            is_earlier = reached >= floor and position[rows[place]] - position[rows[reached]] < 1
            row = rows[reached if is_earlier else place]
            u, side, rank = position[row] - origin, (a[row] >> bit) & 1, local[row, int(is_earlier)]
            if is_earlier:
                reached -= 1
            else:
                place -= 1
                for power in range(terms):
                    moments[power] = (tied[1 - side, rank, power] - tree[1 - side, 0, power]) / 2
                _shift(kernel, u, factors)
                node = rank - 1
                while node:
                    for power in range(terms):
                        moments[power] += tree[1 - side, node, power]
                    node &= node - 1
                for power in range(terms):  # below less above is twice below, plus tied, less all
                    total += (4 * side - 2) * weights[row] * factors[power] * moments[power]
            term = weights[row]
            for power in range(terms):
                moments[power] = term
                tree[side, 0, power] += term
                tied[side, rank, power] += term
                term *= u
            while rank <= size:
                for power in range(terms):
                    tree[side, rank, power] += moments[power]
                rank += rank & -rank
        for side in range(2):
            for node in range(size + 1):
                for power in range(terms):
                    tree[side, node, power] = tied[side, node, power] = 0.0
    return total


@compiled
def _partition(rows: Ints, a: Ints, bit: int, spare: Ints) -> int:
    """Move the rows without this bit to the front, keeping their order, and count them."""
    low = high = 0
    for place in range(len(rows)):
        row = rows[place]
        is_high = (a[row] >> bit) & 1
        rows[low], spare[high] = row, row
        low, high = low + 1 - is_high, high + is_high
    for place in range(high):
        rows[low + place] = spare[place]
    return low


@compiled
def concordance_in_window(
    starts: Ints, by_b: Ints, a: Ints, b: Ints, position: Floats, weights: Floats, kernel: Kernel
) -> float:
    """Sum of w·w·kernel·sgn(Δa)·sgn(Δb) for ranks a and b, halving on the bits of a.

    `by_b` lists the rows by group and then by b, and is overwritten.
    """
    rows, spare = np.arange(len(a)), np.empty(len(a), dtype=np.int64)
    local, top, total = np.empty((len(a), 3), dtype=np.int32), 0, 0.0
    while a.max() >> (top + 1):
        top += 1
    pending = [(starts[group], starts[group + 1], top) for group in range(len(starts) - 1)]
    while pending:
        start, end, bit = pending.pop()
        spanned = position[rows[end - 1]] - position[rows[start]] if end > start else 0.0
        if end - start <= _FEW_NEIGHBOURS * max(spanned, 1.0):
            part, visited = _visit(rows[start:end], a, b, position, weights, kernel)
            if visited:
                total += part
                continue
        total += _across(
            rows[start:end], by_b[start:end], a, bit, b, position, weights, kernel, local
        )
        if bit:
            _partition(by_b[start:end], a, bit, spare)
            middle = start + _partition(rows[start:end], a, bit, spare)
            pending.append((start, middle, bit - 1))
            pending.append((middle, end, bit - 1))
    return total


@compiled
def _visit(
    rows: Ints, a: Ints, b: Ints, position: Floats, weights: Floats, kernel: Kernel
) -> tuple[float, bool]:
    """The signed sum by visiting each pair in the window, unless there are too many."""
    pairs = reach = 0
    for i in range(len(rows)):
        while reach < len(rows) and position[rows[reach]] - position[rows[i]] < 1:
            reach += 1
        pairs += reach - i
    if pairs > 2 * _FEW_NEIGHBOURS * len(rows):
        return 0.0, False
    total = 0.0
    for i in range(len(rows)):
        p = rows[i]
        for j in range(i + 1, len(rows)):
            q = rows[j]
            if position[q] - position[p] >= 1:
                break
            agreement = ((a[p] > a[q]) - (a[p] < a[q])) * ((b[p] > b[q]) - (b[p] < b[q]))
            total += (
                agreement * weights[p] * weights[q] * _kernel_at(kernel, position[q] - position[p])
            )
    return total, True


@compiled
def weight_in_window(starts: Ints, position: Floats, weights: Floats, kernel: Kernel) -> float:
    """Sum of w·w·kernel, by the same blocks and their moments."""
    terms, total = len(kernel), 0.0
    factors, moments = np.empty(terms), np.empty(terms)
    for group in range(len(starts) - 1):
        edges = starts[group] + _blocks(np.arange(starts[group], starts[group + 1]), position)
        for block in range(len(edges) - 1):
            place, reached, floor = edges[block + 1] - 1, edges[block] - 1, edges[max(block - 1, 0)]
            moments[:] = 0.0
            while place >= edges[block]:
                is_earlier = reached >= floor and position[place] - position[reached] < 1
                row = reached if is_earlier else place
                u, term = position[row] - position[edges[block]], weights[row]
                reached, place = reached - is_earlier, place - (not is_earlier)
                _shift(kernel, u, factors)
                for power in range(terms):
                    total += (not is_earlier) * weights[row] * factors[power] * moments[power]
                    moments[power] += term
                    term *= u
    return total


@compiled
def sums_in_boxes(
    starts: Ints,
    adjoins: Ints,
    a: Floats,
    b: Floats,
    positions: Floats,
    weights: Floats,
    kernel: Kernel,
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
