"""A probit whose index has a latent regressor, which each row's probability is averaged over.

The coefficients θ are those of the other regressors, and last δ, that of the latent one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints

_BLOCK = 4_000  # rows, so that their nodes stay in the cache


@dataclass(frozen=True)
class Rule:
    """A quadrature rule for some rows."""

    rows: Ints
    latents: Floats  # a row of values for each
    spacing: Floats


@dataclass(frozen=True)
class Nodes:
    """A rule for every row. A row whose latent regressor is unknown has no weight."""

    rules: Sequence[Rule]
    weights: Floats

    @classmethod
    def of(cls, rules: Sequence[Rule], scale: float, weights: Floats) -> "Nodes":
        """With each value times `scale`."""
        weights = weights.copy()
        for rule in rules:
            weights[rule.rows[np.isnan(rule.latents[:, 0])]] = 0
        return cls([replace(r, latents=scale * np.nan_to_num(r.latents)) for r in rules], weights)

    def _blocks(self, is_used: Floats) -> Iterator[Rule]:
        for rule in self.rules:
            places = np.flatnonzero(is_used[rule.rows])
            for block in np.split(places, range(_BLOCK, len(places), _BLOCK)):
                yield Rule(rule.rows[block], rule.latents[block], rule.spacing)

    def chances(self, index: Floats, delta: float) -> Floats:
        """Each row's probability of a one. It is NaN where the index is."""
        found = np.full(len(index), np.nan)
        for own in self._blocks(np.isfinite(index)):
            found[own.rows] = (
                special.ndtr(index[own.rows, None] + delta * own.latents) @ own.spacing
            )
        return found

    def moments(self, index: Floats, delta: float, signs: Floats) -> Floats:
        """The mean of Φ(sign·index), its slopes in the index and δ, and its three second ones."""
        found = np.full((6, len(index)), np.nan)
        for own in self._blocks(np.isfinite(index)):
            x, sign = own.latents, signs[own.rows, None]
            t = sign * (index[own.rows, None] + delta * x)
            density = np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)
            first, second = sign * density, -t * density
            integrands = special.ndtr(t), first, first * x, second, second * x, second * x * x
            found[:, own.rows] = [part @ own.spacing for part in integrands]
        return found

    def moments_in(self, rows: Ints, matrix: Floats, theta: Floats) -> Floats:
        """`moments` of the probability of a one, for some rows with these regressors."""
        index = np.full(len(self.weights), np.nan)
        index[rows] = matrix @ theta[:-1]
        return self.moments(index, theta[-1], np.ones(len(index)))[:, rows]


@dataclass(frozen=True)
class Slope:
    """That of the probability in some rows, whose regressors `matrix` have slopes `moves`."""

    rows: Ints
    matrix: Floats
    moves: Floats

    def values(self, theta: Floats, nodes: Nodes) -> Floats:
        """In each of the rows."""
        return nodes.moments_in(self.rows, self.matrix, theta)[1] * (self.moves @ theta[:-1])

    def gradient(self, theta: Floats, nodes: Nodes, shares: Floats) -> Floats:
        """That of their mean, in θ."""
        _, first, _, second, mixed, _ = nodes.moments_in(self.rows, self.matrix, theta)
        slopes = shares * (self.moves @ theta[:-1])
        of_index = (shares * first) @ self.moves + (slopes * second) @ self.matrix
        return np.append(of_index, slopes @ mixed)


@dataclass(frozen=True)
class Change:
    """That in the probability, when some rows' regressors go from `before` to `after`."""

    rows: Ints
    before: Floats
    after: Floats

    def values(self, theta: Floats, nodes: Nodes) -> Floats:
        """In each of the rows."""
        before, after = (
            nodes.moments_in(self.rows, m, theta)[0] for m in (self.before, self.after)
        )
        return after - before

    def gradient(self, theta: Floats, nodes: Nodes, shares: Floats) -> Floats:
        """That of their mean, in θ."""
        ends = []
        for matrix in (self.before, self.after):
            _, by_index, by_delta, *_ = nodes.moments_in(self.rows, matrix, theta)
            ends.append(np.append((shares * by_index) @ matrix, shares @ by_delta))
        return ends[1] - ends[0]
