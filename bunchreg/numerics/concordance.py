"""Kernel-weighted Kendall sums over all pairs of rows, exact and in near n·log n time."""

import numpy as np
from numpy.polynomial import polynomial

from bunchreg.core.arrays import Floats, Ints

# Epanechnikov's kernel and its higher orders, scaled to be 1 at zero.
KERNELS = {
    order: tuple(polynomial.polymul([1.0, 0, -1], factor).tolist())
    for order, factor in {2: [1.0], 4: [1.0, 0.0, -7 / 3], 6: [1.0, 0.0, -6.0, 0.0, 33 / 5]}.items()
}


def ranks(values: Floats) -> Ints:
    return np.unique(values, return_inverse=True)[1].astype(np.int64)


class MatchedPairs:
    """Pairs in the same group whose `positions`, in bandwidths, differ by less than one.

    Sorting and the outcome's ranks are done once, as a search tries many indices on them.
    """

    def __init__(
        self,
        outcome: Floats,
        groups: Ints,
        positions: list[Floats],
        weights: Floats,
        order: int = 2,
    ) -> None:
        live = np.flatnonzero(weights > 0)
        self.kernel = KERNELS[order] if positions else (1.0,)
        keys = groups[live].astype(np.int64)
        self.several = len(positions) > 1
        if self.several:
            strips = np.floor(positions[1][live] - positions[1][live].min()).astype(np.int64)
            keys = keys * (strips.max() + 2) + strips
        arranged = np.argsort(positions[0][live]) if positions else np.arange(len(live))
        if keys.any():
            arranged = arranged[
                np.argsort(keys[arranged].astype(np.min_scalar_type(keys.max())), kind="stable")
            ]
        self.rows, keys = live[arranged], keys[arranged]
        self.starts = np.concatenate([[0], np.flatnonzero(np.diff(keys)) + 1, [len(keys)]])
        self.strips = keys.astype(np.min_scalar_type(keys.max()))
        self.adjoins = np.append(np.diff(keys[self.starts[:-1]]) == 1, False)
        self.positions = np.column_stack(
            [p[self.rows] for p in positions or [np.zeros(len(weights))]]
        )
        self.weights = weights[self.rows].astype(float)
        self.outcome = outcome[self.rows].astype(np.int64)

    def _boxes(self, index: Floats) -> tuple[float, float]:
        from bunchreg.numerics import pair_sums

        return pair_sums.sums_in_boxes(
            self.starts,
            self.adjoins,
            self.outcome,
            index.astype(float),
            self.positions,
            self.weights,
            self.kernel,
        )

    def concordance(self, index: Floats) -> float:
        """The sum over pairs of weight × sgn(Δoutcome) × sgn(Δindex). The outcome is a rank."""
        from bunchreg.numerics import pair_sums

        if self.several:
            return self._boxes(index[self.rows])[0]
        index = index[self.rows]
        order, a, b = np.argsort(index), self.outcome, np.empty(len(index), dtype=np.int64)
        b[order] = np.cumsum(np.diff(index[order], prepend=index[order[0]]) > 0)
        if b[order[-1]] < a.max():  # the work grows with the bits of a
            a, b, order = b, a, np.argsort(a)
        if len(self.starts) > 2:
            order = order[np.argsort(self.strips[order], kind="stable")]
        return pair_sums.concordance_in_window(
            self.starts, order, a, b, self.positions.ravel(), self.weights, self.kernel
        )

    def total(self) -> float:
        """The sum of the pairs' weights."""
        from bunchreg.numerics import pair_sums

        if self.several:
            return self._boxes(np.zeros(len(self.rows)))[1]
        return pair_sums.weight_in_window(
            self.starts, self.positions.ravel(), self.weights, self.kernel
        )
