"""The linear index of a regression: dense columns, and perhaps levels that never become columns.

Both steps of the correction, least squares and the jumps use only this interface. Another way to
hold levels, such as sparse categories, is another subclass, which `Design.index_on` chooses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.numerics.absorb import Effects


class Projection(Protocol):
    """Weighted least squares on an index's levels."""

    def fit(self, weighted: Floats) -> Floats:
        """The fits of some columns, which are given times their weights."""

    def residuals(self, columns: Floats) -> Floats:
        """The columns less their fits."""


class _OnNothing:
    def fit(self, weighted: Floats) -> Floats:
        return np.zeros(weighted.shape)

    def residuals(self, columns: Floats) -> Floats:
        return columns


@dataclass(frozen=True, eq=False)
class Index:
    """An index that is all in `matrix`. If it has a constant, that is the first column."""

    matrix: Floats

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
        return _OnNothing()

    def net(self, weights: Floats, *parts: Floats) -> list[Floats]:
        """Each part less its fit on the levels."""
        return list(parts)

    def identified(self, weights: Floats) -> Mask:
        """The rows whose levels have a fit under these weights."""
        return np.ones(len(weights), dtype=bool)

    def within(self, weights: Floats, *parts: Floats) -> list[Floats]:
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

    def net(self, weights: Floats, *parts: Floats) -> list[Floats]:
        projection, found = self.projection(weights), []
        for part in parts:
            found.append(projection.residuals(part))
            if part.ndim > 1 and part[0, 0] == part[-1, 0] and not np.ptp(part[:, 0]):
                found[-1][:, 0] = part[0, 0]  # a constant stays, so that the matrix keeps its rank
        return found

    def identified(self, weights: Floats) -> Mask:
        random = np.random.default_rng(0)
        trial = np.sum([random.uniform(1, 2, c.max() + 1)[c] for c in self.levels], axis=0)
        return np.abs(self.projection(weights).residuals(trial)) < 1e-6
