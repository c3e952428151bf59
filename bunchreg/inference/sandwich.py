"""Robust and clustered variances from influence functions, a block of rows at a time."""

from collections.abc import Callable, Sequence

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.inference.bootstrap import Sample
from bunchreg.numerics.linear import blocks, blocks_of, inner
from bunchreg.numerics.sparse import Matrix, SparseMatrix, by_level, mixed_rows
from bunchreg.numerics.weighted import renumbered

Scores = Callable[[slice], Matrix]  # each row's contribution, before its weight


def outer_sum(scores: Scores, width: int, sample: Sample, fitted: int = 1) -> Floats:
    """The variance of the weighted sum of scores, with Stata's small-sample factors.

    With two ways of clustering it is that of Cameron, Gelbach and Miller (2011), and as in fixest
    every part takes the factor of the way with fewer clusters.
    """
    count, first = sample.size, scores(slice(2))
    if sample.clusters is None:
        total = np.zeros((width, width))
        for block in blocks_of(first, len(sample.weights)):
            part = sample.weighted(scores(block), block)
            total += inner(part, part)
        return total * count / (count - fitted)
    ways = ways_of(sample)
    if isinstance(first, SparseMatrix):
        every = scores(slice(None))
        sums = [mixed_rows(by_level(c, c.max() + 1, sample.weights).T, every) for c in ways]
    else:
        sums = _cluster_sums(scores, width, sample.weights, ways)
    return clustered_sum(sums, sample, fitted)


def ways_of(sample: Sample) -> list[Ints]:
    """Each row's cluster; and with two ways, its second cluster and its pair of the two."""
    assert sample.clusters is not None
    if (second := sample.second_clusters) is None:
        return [sample.clusters]
    return [sample.clusters, second, renumbered(sample.clusters * (second.max() + 1) + second)]


def clustered_sum(sums: Sequence[Matrix], sample: Sample, fitted: int = 1) -> Floats:
    """`outer_sum`, from the weighted sum of the scores in each cluster of each of `ways_of`."""
    count, groups = sample.size, len(sums[0])
    total = np.sum([sign * inner(s, s) for sign, s in zip((1, 1, -1), sums, strict=False)], axis=0)
    return total * groups / (groups - 1) * (count - 1) / (count - fitted)


def _cluster_sums(scores: Scores, width: int, weights: Floats, ways: list[Ints]) -> list[Matrix]:
    """For each way of clustering, the weighted sum of the scores in each cluster."""
    sums = [np.zeros((width, codes.max() + 1)) for codes in ways]
    for block in blocks(len(weights), width):
        part = np.transpose(scores(block)) * weights[block]
        for by_cluster, codes in zip(sums, ways, strict=True):
            for own, column in zip(by_cluster, part, strict=True):
                np.add.at(own, codes[block], column)
    return [by_cluster.T for by_cluster in sums]


def repaired(cov: Floats) -> Floats | None:
    """A positive semi-definite matrix near `cov`, or None if it is one already.

    Negative eigenvalues are set to zero, and then each variance that was positive is put back.
    """
    scale = np.sqrt(np.abs(cov.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    if values[0] > -1e-9:
        return None
    near = (vectors * np.maximum(values, 0)) @ vectors.T
    restored = scale / np.sqrt(np.maximum(near.diagonal(), 1e-300))
    scale = np.where(cov.diagonal() > 0, restored, scale)
    return near * np.outer(scale, scale)


def variance_of_sum(scores: Floats, sample: Sample) -> float:
    """`outer_sum` for one score in each row."""
    return float(outer_sum(lambda rows: scores[rows, None], 1, sample)[0, 0])


def sandwich(products: Floats, scores: Scores, sample: Sample, fitted: int | None = None) -> Floats:
    """The variance of the solution of moment conditions whose derivative is -`products`.

    The small-sample factor allows for every coefficient, as in least squares, or for `fitted`.
    """
    bread = np.linalg.inv(products)
    meat = outer_sum(scores, len(products), sample, fitted or len(products) + sample.absorbed)
    return bread @ meat @ bread.T
