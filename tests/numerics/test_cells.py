"""Ward's clustering, against SciPy."""

import numpy as np

from bunchreg.numerics.cells import WardTree


def test_ward_with_counts_equals_scipy_on_repeated_rows():
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist

    rng = np.random.default_rng(1)
    points, counts = rng.normal(size=(150, 3)), rng.integers(1, 6, 150)
    repeated = np.repeat(points / np.ptp(points, axis=0), counts, axis=0)
    theirs = fcluster(linkage(np.sqrt(pdist(repeated, "cityblock")), "ward"), 7, "maxclust")
    ours = np.repeat(WardTree(list(points.T), [False] * 3, counts.astype(float)).cut(7), counts)
    assert len(set(zip(ours, theirs, strict=True))) == 7


def test_many_distinct_rows_are_compressed_without_mixing_clear_groups():
    rng = np.random.default_rng(2)
    groups = rng.integers(0, 4, 30_000)
    columns = [
        10.0 * (groups // 2) + rng.normal(size=30_000) / 2,
        10.0 * (groups % 2) + rng.normal(size=30_000) / 2,
    ]
    tree = WardTree(columns, [False, False], np.ones(30_000))
    assert tree.compressed
    assert len(set(zip(tree.cut(4), groups, strict=True))) == 4
