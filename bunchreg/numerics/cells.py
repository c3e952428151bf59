"""Cells of similar controls: Ward's method on Gower's dissimilarity."""

from collections.abc import Sequence

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.numerics.weighted import group_rows

MAX_EXACT = 8_000  # distinct rows; their dissimilarities take 256 MB
_CENTRES, _ROUNDS = 1_000, 6


def compress(embed: "RowEmbedding", count: int, centres: int) -> Ints:
    """The nearest of a few k-means centres for each of `count` rows, in linear memory."""
    from scipy.cluster.vq import vq

    random = np.random.default_rng(0)  # cells must not depend on the user's seed
    sample = embed(np.sort(random.permutation(count)[: 10 * centres]))
    found = sample[random.permutation(len(sample))[:centres]].astype(float)
    # SciPy's kmeans2 would warn of an empty centre, which is harmless here: no row joins it.
    for _ in range(_ROUNDS):
        codes, sums = vq(sample, found)[0], np.zeros(found.shape)
        np.add.at(sums, codes, sample)
        sizes = np.bincount(codes, minlength=len(found))[:, None]
        np.divide(sums, sizes, out=found, where=sizes > 0)
    offsets = 0.5 * (found**2).sum(axis=1)
    nearest = np.empty(count, dtype=np.int64)
    for first in range(0, count, 256):
        rows = np.arange(first, min(first + 256, count))
        scores = embed(rows) @ found.T
        scores -= offsets
        nearest[rows] = scores.argmax(axis=1)
    return np.unique(nearest, return_inverse=True)[1]


class RowEmbedding:
    """Coordinates of distinct rows, made on demand so that all are never held at once.

    A category becomes a column for each level, of height `dummy`. At one half, a mismatch has
    the city-block distance of one that Gower gives it.
    """

    def __init__(
        self, columns: Sequence[np.ndarray], categorical: Sequence[bool], dummy: float = 0.5
    ) -> None:
        self.columns, self.dummy = columns, dummy
        self.groups, self.members = group_rows(columns, len(columns[0]))
        self.levels = [
            np.arange(column.max() + 1) if is_category else None
            for column, is_category in zip(columns, categorical, strict=True)
        ]

    def __call__(self, distinct: Ints) -> Floats:
        rows = self.members[distinct]
        parts = []
        for column, levels in zip(self.columns, self.levels, strict=True):
            values = column[rows, None]
            parts.append(values if levels is None else self.dummy * (values == levels))
        return np.hstack(parts)

    def summarise(self, weights: Floats, most: int, centres: int) -> tuple[Ints, Floats, Floats]:
        """Each row's point, the points, and their weights: distinct rows, or k-means centres."""
        from scipy.sparse import csr_array

        count = len(self.members)
        mass = np.bincount(self.groups, weights)
        if count <= most:
            return self.groups, self(np.arange(count)), mass
        nearest = compress(self, count, centres)
        total = np.bincount(nearest, mass)
        points = np.zeros((len(total), self(np.arange(1)).shape[1]))
        for first in range(0, count, 8192):
            rows = np.arange(first, min(first + 8192, count))
            shares = (mass[rows] / total[nearest[rows]], (nearest[rows], rows - first))
            points += csr_array(shares, shape=(len(total), len(rows))) @ self(rows)
        return nearest[self.groups], points, total


class WardTree:
    """The hierarchy of cells, which can be cut at any number."""

    def __init__(
        self, columns: Sequence[np.ndarray], categorical: Sequence[bool], weights: Floats
    ) -> None:
        # Rounding keeps a change of units from breaking ties differently.
        scaled = [
            column if is_category else np.round((column - column.min()) / (np.ptp(column) or 1), 11)
            for column, is_category in zip(columns, categorical, strict=True)
        ]
        embedding = RowEmbedding(scaled, categorical)
        self.compressed = len(embedding.members) > MAX_EXACT
        self.leaves, points, sizes = embedding.summarise(weights, MAX_EXACT, _CENTRES)
        self.size = len(points)
        self.merges = _ward(points, sizes / sizes.mean())

    def cut(self, count: int) -> Ints:
        """Each row's cell, numbered from 0."""
        parent = np.arange(self.size)
        for _, kept, absorbed in self.merges[: max(self.size - count, 0)]:
            parent[absorbed] = kept
        while not np.array_equal(parent[parent], parent):
            parent = parent[parent]
        return np.unique(parent, return_inverse=True)[1][self.leaves]


def _ward(points: Floats, sizes: Floats) -> list[tuple[float, int, int]]:
    """Merges by height, from nearest-neighbour chains. SciPy's linkage takes no weights.

    The Lance-Williams update runs on the dissimilarity itself, as Stata's and R's ward.D do.
    """
    from scipy.spatial.distance import pdist

    count, sizes = len(points), sizes.copy()
    distances = pdist(points, "cityblock")
    everyone = np.arange(count)
    offsets = everyone * count - everyone * (everyone + 1) // 2 - everyone - 1
    for row in range(count - 1):
        later = sizes[row + 1 :]
        span = slice(offsets[row] + row + 1, offsets[row] + count)
        distances[span] *= 2 * sizes[row] * later / (sizes[row] + later)

    def places(row: int, others: Ints) -> Ints:
        return np.where(others < row, offsets[others] + row, offsets[row] + others)

    active, merges = everyone, []
    chain: list[int] = []
    while len(active) > 1:
        chain = chain or [int(active[0])]
        row = chain[-1]
        others = active[active != row]
        to_row = distances[places(row, others)]
        height = to_row.min()
        tied = others[to_row <= height * (1 + 1e-9)]
        if len(chain) == 1 or chain[-2] not in tied:
            chain.append(int(tied[0]))
            continue
        partner, chain = chain[-2], chain[:-2]
        rest, to_row = others[others != partner], to_row[others != partner]
        targets, size = places(partner, rest), sizes[rest]
        distances[targets] = (
            (sizes[row] + size) * to_row
            + (sizes[partner] + size) * distances[targets]
            - size * height
        ) / (sizes[row] + sizes[partner] + size)
        sizes[partner] += sizes[row]
        active = others
        merges.append((float(f"{height:.9e}"), partner, row))
    return sorted(merges, key=lambda merge: merge[0])
