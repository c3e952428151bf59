"""Least squares on any number of sets of dummies, without making them.

The set with most levels is eliminated exactly. What is left is a system with one unknown for each
other level, solved directly when small and otherwise by conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.errors import EstimationError
from bunchreg.numerics.linear import conjugate_gradients, gram
from bunchreg.numerics.sparse import Matrix, SparseMatrix, by_level, mixed_rows, scaled_rows

_DIRECT = 600  # unknowns
_TOLERANCE = 1e-13


class Effects:
    """Each set as the rows' level codes, numbered from zero."""

    def __init__(self, codes: Sequence[Ints]) -> None:
        self.codes = sorted(codes, key=lambda levels: -levels.max())
        self.sizes = [int(levels.max()) + 1 for levels in self.codes]
        starts = np.cumsum([0, *self.sizes[1:]])
        self.rest = [c + start for c, start in zip(self.codes[1:], starts, strict=False)]
        self.width = int(starts[-1])

    @cached_property
    def dummies(self) -> csr_array:
        """A column for each level of each set."""
        sets = zip(self.codes, self.sizes, strict=True)
        return hstack([by_level(c, size, np.ones(len(c))) for c, size in sets], format="csr")

    def weighted(self, weights: Floats) -> "Demeaner":
        """The projection on the dummies under these weights."""
        return Demeaner(self, weights)


def _table(rows: Ints, columns: Ints, weights: Floats, shape: tuple[int, int]) -> csr_array:
    """The weight on each pair of levels."""
    if shape[0] * shape[1] > 4 * len(weights):
        return csr_array((weights, (rows, columns)), shape=shape)
    cells = np.bincount(rows * shape[1] + columns, weights, shape[0] * shape[1])
    return csr_array(cells.reshape(shape))


def _sums_of_squares(columns: Matrix, weights: Floats) -> Floats:
    if isinstance(columns, SparseMatrix):
        return np.abs(gram(columns, weights).diagonal())
    return np.atleast_1d(np.einsum("i,i...,i...->...", weights, columns, columns))


class Demeaner:
    """Fitted values of least squares on the dummies. A row with no weight still gets one."""

    def __init__(self, effects: Effects, weights: Floats) -> None:
        self.effects, self.weights = effects, weights
        first, rest, width = effects.codes[0], effects.rest, effects.width
        mass = np.bincount(first, weights, effects.sizes[0])
        self.inverse = np.divide(1, mass, out=np.zeros(len(mass)), where=mass > 0)[:, None]
        if not rest:
            return
        tables = [_table(first, codes, weights, (len(mass), width)) for codes in rest]
        self.crossed = sum(tables[1:], tables[0])
        self.scaled = csr_array(self.crossed.multiply(self.inverse))
        self.mass = np.sum([np.bincount(codes, weights, width) for codes in rest], axis=0)
        self.own = csr_array((self.mass, (np.arange(width),) * 2))
        for place, codes in enumerate(rest):
            for other in rest[:place]:
                table = _table(codes, other, weights, (width, width))
                self.own = self.own + table + table.T
        self.solver = None
        if width <= _DIRECT:
            unit = 1 / np.sqrt(np.where(self.mass > 0, self.mass, np.inf))
            system = (self.own - self.crossed.T @ self.scaled).toarray() * np.outer(unit, unit)
            values, vectors = np.linalg.eigh(system)
            root = unit[:, None] * vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])
            self.solver = root @ root.T

    @property
    def dummies(self) -> csr_array:
        """A column for each level."""
        return self.effects.dummies

    def regress(self, columns: Matrix, factors: Floats | None = None) -> tuple[Floats, Floats]:
        """Each level's sum of some columns times `factors`, and its coefficient in their fits.

        That product must be the columns times their weights. Rows after its end count as zero.
        """
        dummies = self.dummies
        dummies = dummies if len(columns) == dummies.shape[0] else dummies[: len(columns)]
        dummies = dummies if factors is None else scaled_rows(dummies, factors)
        sums = np.asarray(mixed_rows(dummies.T, columns))
        if not self.effects.rest or self.solver is not None:
            return sums, self.coefficients(sums)
        weights = np.ones(len(columns)) if factors is None else factors**2
        squares = _sums_of_squares(columns, weights) / self.weights.mean()
        return sums, self.coefficients(sums, squares)

    def coefficients(self, sums: Floats, squares: Floats | None = None) -> Floats:
        """Each level's coefficient, from its weighted sums of some columns.

        `squares` is about each column's weighted sum of squares; by default, that between levels.
        """
        totals, others = np.split(sums.reshape(len(sums), -1), self.effects.sizes[:1])
        first = totals * self.inverse
        if self.effects.rest:
            others = others - self.crossed.T @ first
            if self.solver is None:
                squares = (totals * first).sum(axis=0) if squares is None else squares
                others = self._iterated(others, squares)
            else:
                others = self.solver @ others
            first = first - self.scaled @ others
        return np.vstack([first, others]).reshape(sums.shape)

    def _spread(self, coefficients: Floats) -> Floats:
        """Each row's sum of its levels' coefficients."""
        effects, columns = self.effects, coefficients.reshape(len(coefficients), -1).T.copy()
        found = np.empty((len(columns), len(self.weights)))
        for row, own in zip(found, columns, strict=True):
            np.take(own, effects.codes[0], out=row, mode="clip")
            for codes in effects.rest:
                row += own[effects.sizes[0] :].take(codes, mode="clip")
        return found.T.reshape(len(self.weights), *coefficients.shape[1:])

    def fit(self, weighted: Any) -> Any:
        """The fits of some columns, which are given times their weights."""
        coefficients = self.regress(weighted)[1]
        if isinstance(weighted, SparseMatrix):
            return SparseMatrix(weighted.dense[:, :0], self.dummies, coefficients)
        return self._spread(coefficients)

    def residuals(self, columns: Any) -> Any:
        """The columns less their fits."""
        if isinstance(columns, SparseMatrix):
            levels = SparseMatrix(columns.dense[:, :0], columns.sparse, columns.sparse_mix)
            dense = self.residuals(columns.dense) if columns.dense.size else columns.dense
            return replace(columns, dense=dense) - self.fit(levels * self.weights[:, None])
        found = self._spread(self.regress(columns, self.weights)[1])
        return np.subtract(columns, found, out=found)

    def _iterated(self, target: Floats, squares: Floats) -> Floats:
        diagonal = self.mass - self.crossed.multiply(self.scaled).sum(axis=0)
        scale = 1 / np.where(diagonal > 1e-10 * self.mass, diagonal, np.inf)[:, None]
        transposed = csr_array(self.crossed.T)
        # The target of a column that is already demeaned is rounding error, which has no solution.
        # So what is left is judged against the column itself too.
        solution = conjugate_gradients(
            lambda moves: self.own @ moves - transposed @ (self.scaled @ moves),
            lambda rest: scale * rest,
            target,
            _TOLERANCE,
            squares,
        )
        if solution is None:
            raise EstimationError(
                "The fixed effects did not converge: their levels are barely linked by shared "
                "rows. Drop one set, or merge its rare levels."
            )
        return solution


def without_explained(net: Matrix, raw: Matrix, rows: slice) -> Matrix:
    """`net`, changed to zero where all that the effects leave in these rows is rounding error."""
    if isinstance(net, SparseMatrix) and isinstance(raw, SparseMatrix):
        left, ones = net[rows], np.ones(len(raw))
        # A dummy's sum of squares is its sum. What is left of it is known to half the digits.
        is_lost = raw.is_dummy & (gram(left, ones[rows]).diagonal() <= 1e-10 * (ones @ raw))
        for place in np.flatnonzero(~raw.is_dummy)[1:]:
            is_lost[place] = _is_noise(left[:, place], raw[:, place])
        net.mix[:, is_lost] = 0
        return net
    net, raw, probe = np.asarray(net), np.asarray(raw), slice(None, None, max(1, len(raw) // 2_000))
    for place in np.flatnonzero(_is_noise(net[rows][probe], raw[probe])):
        if place and _is_noise(net[rows, place], raw[:, place]):
            net[:, place] = 0
    return net


def _is_noise(net: Floats, raw: Floats) -> Mask:
    return net.std(axis=0) <= 1e-7 * raw.std(axis=0) + 1e-12 * np.abs(raw[0])
