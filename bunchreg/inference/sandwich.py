"""Robust and clustered variances from influence functions, a block of rows at a time."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from bunchreg.arrays import Floats
from bunchreg.inference.bootstrap import Sample
from bunchreg.numerics.linear import blocks

Scores = Callable[[slice], Floats]  # each row's contribution, before its weight


def outer_sum(scores: Scores, width: int, sample: Sample, fitted: int = 1) -> Floats:
    """The variance of the weighted sum of scores, with Stata's small-sample factors."""
    count, groups = sample.size, sample.n_clusters
    total = np.zeros((groups or width, width))
    for block in blocks(len(sample.weights), width):
        part = scores(block) * sample.weights[block, None]
        if sample.clusters is None:
            if sample.copies is not None:
                part /= np.sqrt(sample.copies[block, None])
            total += part.T @ part
        else:
            present, codes = np.unique(sample.clusters[block], return_inverse=True)
            members = csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
            total[present] += members @ part
    if groups is None:
        return total * count / (count - fitted)
    return total.T @ total * groups / (groups - 1) * (count - 1) / (count - fitted)


def sandwich(products: Floats, scores: Scores, sample: Sample, fitted: int | None = None) -> Floats:
    """The variance of the solution of moment conditions whose derivative is -`products`.

    The small-sample factor allows for every coefficient, as in least squares, or for `fitted`.
    """
    bread = np.linalg.inv(products)
    return bread @ outer_sum(scores, len(products), sample, fitted or len(products)) @ bread.T
