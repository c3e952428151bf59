"""W: flexible functions of the controls, which the instruments and the ranks are made net of."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints
from bunchreg.numerics.linear import orthonormalise
from bunchreg.numerics.weighted import Ranking

_ROWS_PER_PRODUCT = 20
_MOST_PRODUCTS, _MOST_ENTRIES = 300, 30_000_000
# Squared t statistics. The best of all cuts in a smooth control passes the first about 1% of the
# time, and the second is asked of an instrument when the outcome has a clear step there.
_CLEAR, _SUSPECT = 16.0, 4.0
_MOST_STEPS, _LEAST_BESIDE = 8, 10


@dataclass(frozen=True)
class ControlSieve:
    """Orthonormal columns under weights that sum to one."""

    matrix: Floats
    share: Floats
    steps: int = 0

    def net(self, columns: Floats) -> Floats:
        """Residuals on the sieve."""
        return columns - self.matrix @ (self.matrix.T @ (self.share * columns.T).T)


def build_sieve(
    controls: Floats, weights: Floats, instruments: Floats, outcome: Floats
) -> ControlSieve:
    """A constant, the controls, their normal scores, and those scores' squares and products.

    No polynomial can follow a step that the instruments share with the outcome, so any such step
    is searched for and added.
    """
    rankings = [Ranking.of(column, weights) for column in controls.T]
    many = [place for place, ranking in enumerate(rankings) if len(ranking.mass) > 2]
    scores = [special.ndtri(ranking.middles)[ranking.codes] for ranking in rankings]
    pairs = _pairs(many, len(rankings), weights)
    matrix = np.empty((len(weights), 1 + len(scores) + len(many) + len(pairs)), order="F")
    columns = itertools.chain(
        [1.0], controls.T, (scores[p] for p in many), (scores[a] * scores[b] for a, b in pairs)
    )
    for place, column in enumerate(columns):
        matrix[:, place] = column
    sieve = ControlSieve(orthonormalise(matrix, weights).apply(matrix), weights / weights.sum())
    cuts = [_Cuts(rankings[place].codes, sieve, weights.sum()) for place in many]
    targets = np.column_stack([outcome, instruments])
    while cuts and sieve.steps < _MOST_STEPS:
        net = sieve.net(targets)
        strength, step = max((cut.best(net) for cut in cuts), key=lambda found: found[0])
        if not strength > 0:
            break
        added = sieve.net(step)
        added /= np.sqrt(sieve.share @ added**2)
        sieve = ControlSieve(np.column_stack([sieve.matrix, added]), sieve.share, sieve.steps + 1)
        for cut in cuts:
            cut.allow_for(added)
    return sieve


def _pairs(many: list[int], count: int, weights: Floats) -> list[tuple[int, int]]:
    """All squares and products if the sample can bear them, and otherwise ever fewer."""
    room = min(weights.sum() / _ROWS_PER_PRODUCT, _MOST_PRODUCTS, _MOST_ENTRIES / len(weights))
    squares = [(place, place) for place in many]
    for among in (range(count), many, ()):
        if len(squares) + len(among) * (len(among) - 1) / 2 <= room:
            return [*squares, *itertools.combinations(among, 2)]
    return []


class _Cuts:
    """Every dummy 1(control ≤ value), net of the sieve, tested by running sums."""

    def __init__(self, codes: Ints, sieve: ControlSieve, size: float) -> None:
        self.codes, self.share, self.size = codes, sieve.share, size
        below = np.cumsum(np.bincount(codes, sieve.share))
        self.usable = np.minimum(below, 1 - below) * size >= _LEAST_BESIDE
        self.left = below  # each dummy's mean square, less what the sieve explains
        for column in sieve.matrix.T:
            self.allow_for(column)

    def _sums(self, column: Floats) -> Floats:
        return np.cumsum(np.bincount(self.codes, self.share * column))

    def allow_for(self, column: Floats) -> None:
        """Take account of one more orthonormal column of the sieve."""
        self.left = self.left - self._sums(column) ** 2

    def best(self, net: Floats) -> tuple[float, Floats]:
        """The strongest step in an instrument, or 0 for none. `net` has the outcome first."""
        scale = self.size * (self.usable & (self.left > 1e-9)) / np.maximum(self.left, 1e-9)
        outcome, *others = (
            scale * self._sums(c) ** 2 / (self.share @ c**2 + 1e-300) for c in net.T
        )
        strongest = np.max(others, axis=0)
        is_step = (strongest > _CLEAR) | ((strongest > _SUSPECT) & (outcome > _CLEAR))
        strength = np.where(is_step, strongest + outcome, 0)
        cut = int(np.argmax(strength))
        return float(strength[cut]), 1.0 * (self.codes <= cut)
