"""The linear index of a regression: its columns, and perhaps levels that never become columns.

Both steps of the correction, least squares and the jumps use only this interface.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.numerics.absorb import Effects
from bunchreg.numerics.sparse import Matrix, SparseMatrix, product, with_columns


class Projection(Protocol):
    """Weighted least squares on an index's levels. What goes in as an array comes out as one."""

    @property
    def dummies(self) -> csr_array:
        """A column for each level."""

    def regress(self, columns: Matrix, factors: Floats | None = None) -> tuple[Floats, Floats]:
        """Each level's sum of some columns times `factors`, and its coefficient in their fits."""

    def coefficients(self, sums: Floats) -> Floats:
        """The same coefficients, from the sums alone."""

    def fit(self, weighted: Any) -> Any:
        """The fits of some columns, which are given times their weights."""

    def residuals(self, columns: Any) -> Any:
        """The columns less their fits."""


@dataclass(frozen=True)
class _OnNothing:
    count: int  # of rows

    @property
    def dummies(self) -> csr_array:
        return csr_array((self.count, 0))

    def regress(self, columns: Matrix, factors: Floats | None = None) -> tuple[Floats, Floats]:
        nothing = np.empty((0, *columns.shape[1:]))
        return nothing, nothing

    def coefficients(self, sums: Floats) -> Floats:
        return sums

    def fit(self, weighted: Any) -> Any:
        if isinstance(weighted, SparseMatrix):
            return product(np.empty((len(weighted), 0)), weighted.mix[:0])
        return np.zeros(weighted.shape)

    def residuals(self, columns: Any) -> Any:
        return columns


@dataclass(frozen=True, eq=False)
class Index:
    """An index that is all in `matrix`. If it has a constant, that is the first column."""

    matrix: Matrix

    @property
    def levels(self) -> Sequence[Ints]:
        """Each row's level in each set that is not in the matrix, the largest set first."""
        return ()

    @property
    def free(self) -> slice:
        """The columns that have a coefficient beside the levels."""
        return slice(None)

    def projection(self, weights: Floats) -> Projection:
        """The regression on the levels alone."""
        return _OnNothing(len(weights))

    def net(self, weights: Floats, *parts: Matrix) -> list[Any]:
        """Each part less its fit on the levels."""
        return list(parts)

    def identified(self, weights: Floats) -> Mask:
        """The rows whose levels have a fit under these weights."""
        return np.ones(len(weights), dtype=bool)

    def without_levels_in(self, weights: Floats, corners: Sequence[Mask]) -> Floats:
        """The weights without levels that lie wholly at one corner, whose effects are infinite."""
        while True:
            lost = np.zeros(len(weights), dtype=bool)
            for codes in self.levels:
                for corner in corners:
                    lost |= (np.bincount(codes, weights * ~corner) == 0)[codes]
            if not weights[lost].any():
                return weights
            weights = weights * ~lost

    def within(self, weights: Floats, *parts: Matrix) -> list[Any]:
        """The matrix and then each part, net of the levels, as a regression needs them."""
        return self.net(weights, self.matrix, *parts)


@dataclass(frozen=True, eq=False)
class AbsorbedIndex(Index):
    """An index with fixed effects, which span its constant."""

    effects: Effects

    @property
    def levels(self) -> Sequence[Ints]:
        return self.effects.codes

    @property
    def free(self) -> slice:
        return slice(1, None)

    def projection(self, weights: Floats) -> Projection:
        return self.effects.weighted(weights)

    def net(self, weights: Floats, *parts: Matrix) -> list[Any]:
        projection, found = self.projection(weights), []
        for part in parts:
            found.append(projection.residuals(part))
            # A constant stays, so that the matrix keeps its rank.
            if isinstance(part, SparseMatrix):
                if np.ptp(first := part[:, 0]) <= 1e-9 * abs(first[0]):
                    found[-1] = with_columns(found[-1], [0], first[:, None])
            elif part.ndim > 1 and part[0, 0] == part[-1, 0] and not np.ptp(part[:, 0]):
                found[-1][:, 0] = part[0, 0]
        return found

    def identified(self, weights: Floats) -> Mask:
        random = np.random.default_rng(0)
        trial = np.sum([random.uniform(1, 2, c.max() + 1)[c] for c in self.levels], axis=0)
        return np.abs(self.projection(weights).residuals(trial)) < 1e-6
