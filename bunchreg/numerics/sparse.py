"""Matrices whose many dummies are never written out.

An orthonormal basis of dummies is dense, and so are dummies net of fixed effects, and the scores of
their coefficients. But each is a small matrix away from something sparse, and is held as those two
factors. The functions here take a plain array as well, so that an estimator is written once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse as sp

from bunchreg.core.arrays import Floats, Ints, Mask

FEW_COLUMNS = 30  # up to this many dummies are faster as an array
_LARGEST_GAIN = 100.0  # by which `mix` may magnify rounding error; a Gram matrix feels its square


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The columns of `dense` and of `sparse`, times `mix`. `np.asarray` writes it out."""

    dense: Floats
    sparse: sp.csr_array
    mix: Floats

    ndim = 2
    __array_ufunc__ = None  # so that NumPy leaves `array @ self` and the like to this class

    @classmethod
    def of(cls, matrix: "Matrix | sp.sparray") -> "SparseMatrix":
        """Any matrix in this form."""
        if isinstance(matrix, SparseMatrix):
            return matrix
        count, width = matrix.shape
        if sp.issparse(matrix):
            return cls(np.empty((count, 0)), sp.csr_array(matrix), np.eye(width))
        return cls(np.asarray(matrix, dtype=float), sp.csr_array((count, 0)), np.eye(width))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.mix.shape[1]

    @property
    def dense_mix(self) -> Floats:
        return self.mix[: self.dense.shape[1]]

    @property
    def sparse_mix(self) -> Floats:
        return self.mix[self.dense.shape[1] :]

    @property
    def is_dummy(self) -> Mask:
        """The columns that come from `sparse` alone."""
        return np.count_nonzero(self.dense_mix, axis=0) == 0

    def __len__(self) -> int:
        return len(self.dense)

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        return self @ np.eye(self.shape[1])

    def __getitem__(self, key: Any) -> Any:
        """Some rows, or some rows and columns. One column alone is a vector."""
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        part = self
        if not (isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1)):
            part = SparseMatrix(self.dense[rows], self.sparse[rows], self.mix)
        if isinstance(columns, int | np.integer):
            return part @ np.eye(1, self.shape[1], int(columns))[0]
        return replace(part, mix=self.mix[:, columns])

    def __matmul__(self, right: Floats) -> Floats:
        found = self.sparse @ (self.sparse_mix @ right)
        found += self.dense @ (self.dense_mix @ right)
        return found

    def __rmatmul__(self, left: Floats) -> Floats:
        return left @ self.dense @ self.dense_mix + (self.sparse.T @ left.T).T @ self.sparse_mix

    def __mul__(self, factors: Floats) -> "SparseMatrix":
        """Each row times its entry in a column of factors."""
        return SparseMatrix(self.dense * factors, scaled_rows(self.sparse, factors[:, 0]), self.mix)

    def __neg__(self) -> "SparseMatrix":
        return replace(self, mix=-self.mix)

    def __add__(self, other: "Matrix") -> "Matrix":
        if not isinstance(other, SparseMatrix):
            return np.asarray(self) + other
        return _stacked([self, other], [self.mix, other.mix])

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self + -other

    def __rsub__(self, other: Floats) -> "Matrix":
        return -self + other

    __rmul__, __radd__ = __mul__, __add__

    def stabilised(self) -> "SparseMatrix":
        """The same matrix, with the few directions in which its parts nearly cancel written out.

        Those are what a year and its square, or a very rare baseline level, give rise to.
        """
        sums = np.bincount(self.sparse.indices, self.sparse.data**2, self.sparse.shape[1])
        squares = np.append(np.einsum("ij,ij->j", self.dense, self.dense), sums) / len(self)
        gains, directions = np.linalg.eigh((self.mix.T * squares) @ self.mix)
        steep = directions[:, gains > _LARGEST_GAIN**2]
        if not steep.size:
            return self
        rest = replace(self, mix=self.mix - self.mix @ steep @ steep.T)
        written = SparseMatrix.of(self @ steep)
        return _stacked([rest, written], [rest.mix, steep.T])


Matrix: TypeAlias = Floats | SparseMatrix


def _stacked(parts: Sequence[SparseMatrix], mixes: Sequence[Floats]) -> SparseMatrix:
    """The sum of the parts, each with another mix."""
    halves = [np.split(mix, [p.dense.shape[1]]) for p, mix in zip(parts, mixes, strict=True)]
    blocks = [part.sparse for part in parts if part.sparse.shape[1]] or [parts[0].sparse]
    return SparseMatrix(
        np.hstack([part.dense for part in parts]),
        blocks[0] if len(blocks) == 1 else sp.hstack(blocks, format="csr"),
        np.vstack([half[side] for side in (0, 1) for half in halves]),
    )


def scaled_rows(matrix: sp.csr_array, factors: Floats) -> sp.csr_array:
    """Each row times its factor."""
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def by_level(codes: Ints, count: int, *values: Floats) -> sp.csr_array:
    """For each vector of `values`, `count` columns: each row's value in the column of its level."""
    columns = codes[:, None] + count * np.arange(len(values))
    starts = np.arange(len(codes) + 1) * len(values)
    entries = np.column_stack(values).ravel(), columns.ravel(), starts
    return sp.csr_array(entries, (len(codes), count * len(values)))


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    """The columns of all the parts."""
    if not any(isinstance(part, SparseMatrix) for part in parts):
        return np.vstack([np.transpose(part) for part in parts]).T
    held = [SparseMatrix.of(part) for part in parts]
    ends = np.cumsum([part.shape[1] for part in held])
    mixes = [
        np.pad(part.mix, ((0, 0), (end - part.shape[1], ends[-1] - end)))
        for part, end in zip(held, ends, strict=True)
    ]
    return _stacked(held, mixes)


def one_above_other(upper: Matrix, lower: Matrix) -> Matrix:
    """The rows of both."""
    if not isinstance(upper, SparseMatrix):
        return np.vstack([upper, np.asarray(lower)])
    count = len(upper) + len(lower)
    top = mixed_rows(sp.eye_array(count, len(upper)), upper)
    return top + mixed_rows(sp.eye_array(count, len(lower), k=-len(upper)), SparseMatrix.of(lower))


def with_columns(matrix: Matrix, places: Sequence[int] | Ints, values: Floats) -> Matrix:
    """A copy in which these columns have other values."""
    if not isinstance(matrix, SparseMatrix):
        found = matrix.copy()
        found[:, places] = values
        return found
    mix, own = matrix.mix.copy(), np.zeros((len(places), matrix.shape[1]))
    mix[:, places], own[range(len(places)), places] = 0, 1
    return _stacked([matrix, SparseMatrix.of(values)], [mix, own])


def product(left: Matrix | sp.csr_array, right: Floats) -> Matrix:
    """left @ right, which is not written out if it is wide and `left` is sparse or narrow."""
    is_wide = right.ndim > 1 and right.shape[1] > FEW_COLUMNS
    if isinstance(left, np.ndarray):
        if not is_wide or left.shape[1] >= right.shape[1] - 1:
            return (right.T @ left.T).T
        return SparseMatrix(left, sp.csr_array((len(left), 0)), right)
    if not is_wide:
        return left @ right
    if isinstance(left, SparseMatrix):
        return replace(left, mix=left.mix @ right)
    return SparseMatrix(np.empty((left.shape[0], 0)), left, right)


def mixed_rows(combinations: sp.sparray, matrix: Matrix) -> Matrix:
    """Sums of a few rows each, such as the sum in each cluster."""
    if not isinstance(matrix, SparseMatrix):
        return combinations @ matrix
    rows = sp.csr_array(combinations)
    return SparseMatrix(rows @ matrix.dense, rows @ matrix.sparse, matrix.mix)


def sparse_cross(left: sp.csr_array, right: sp.csr_array, weights: Floats) -> Any:
    """left' diag(weights) right, as an array or as a sparse one."""
    pairs = left.nnz * right.nnz / max(len(weights), 1)
    # With many factors SciPy's product is ten times slower than a plain loop over their pairs.
    if pairs > max(2e6, left.shape[1] * right.shape[1]):
        from bunchreg.numerics.sparse_loops import add_products

        total = np.zeros((left.shape[1], right.shape[1]))
        first, second = ((m.indptr, m.indices, m.data) for m in (left, right))
        add_products(
            first, second, np.ascontiguousarray(weights, dtype=float), left is right, total
        )
        return total + total.T - np.diag(total.diagonal()) if left is right else total
    return scaled_rows(left, weights).T @ right
