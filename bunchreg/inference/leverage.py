"""Clustered errors for a regression that leans on few clusters.

Such clusters pull the fit to themselves, so their residuals run small. Bell and McCaffrey (2002)
scale them back up, and take the degrees of freedom from how unevenly the clusters count.
"""

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.inference.bootstrap import Sample
from bunchreg.numerics.linear import gram
from bunchreg.numerics.sparse import Matrix, SparseMatrix

MOST_LEVERAGE = 0.9
_MOST_ENTRIES = 5_000_000  # in the clusters' Gram matrices
_ROWS_EACH = 500  # from which it is faster to take the clusters one at a time


def adjusted_loadings(matrix: Matrix, weights: Floats, contrast: Floats, clusters: Ints) -> Floats:
    """Each row's loading on `contrast @ coefficients` for a unit of weight and of residual."""
    sizes, directions = np.linalg.eigh(gram(matrix, weights))
    root = directions / np.sqrt(np.maximum(sizes, 1e-13 * sizes[-1]))
    aim = contrast @ root
    codes, width = np.unique(clusters, return_inverse=True)[1], matrix.shape[1]
    if (codes.max() + 1) * width**2 > _MOST_ENTRIES:
        return matrix @ (root @ aim)  # among so many clusters, none has much leverage
    if isinstance(matrix, SparseMatrix) or len(codes) > _ROWS_EACH * (codes.max() + 1):
        members = np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1])
        found = np.empty(len(codes))
        for rows in members:
            share = root.T @ gram(matrix[rows], weights[rows]) @ root
            found[rows] = matrix[rows] @ (root @ _stretched(share[None], aim)[0])
        return found
    white, own = matrix @ root, np.empty((codes.max() + 1, width, width))
    for row, column in zip(*np.triu_indices(width), strict=True):
        products = np.bincount(codes, weights * white[:, row] * white[:, column])
        own[:, row, column] = own[:, column, row] = products
    return np.einsum("ij,ij->i", white, _stretched(own, aim)[codes])


def _stretched(own: Floats, aim: Floats) -> Floats:
    """For each cluster's share of the Gram matrix: the contrast, lengthened for its leverage."""
    leverage, axes = np.linalg.eigh(own)
    stretched = (aim @ axes) / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE))
    return np.einsum("gij,gj->gi", axes, stretched)


def _sums(values: Floats, sample: Sample) -> tuple[Floats, Floats]:
    """In each cluster: the square of the weighted sum, and the sum of the rows' squares."""
    assert sample.clusters is not None
    own = sample.weighted(values[:, None])[:, 0]
    together = np.bincount(sample.clusters, sample.weights * values)
    return together**2, np.bincount(sample.clusters, own**2)


def cluster_correlation(residuals: Floats, sample: Sample) -> float:
    """The correlation of two residuals in one cluster, between 0 and 1."""
    pairs, together = (
        np.sum(np.subtract(*_sums(values, sample)))
        for values in (np.ones(len(residuals)), residuals)
    )
    variance = np.average(residuals**2, weights=sample.weights)
    has_pairs = pairs > 1e-9 * sample.squares.sum() and variance > 0
    return float(np.clip(together / pairs / variance, 0, 1)) if has_pairs else 0.0


def effective_clusters(loadings: Floats, sample: Sample, correlation: float) -> float:
    """Satterthwaite's count of clusters, for a weighted sum of loadings times errors."""
    together, apart = _sums(loadings, sample)
    parts = correlation * together + (1 - correlation) * apart
    return float(parts.sum() ** 2 / (parts @ parts))
