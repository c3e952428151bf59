"""Weighted least squares in a well-conditioned basis.

Estimators work on orthonormalised columns, so the normal equations are safe and a bootstrap
draw costs one Gram matrix. Long products run in blocks that fit the cache.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from bunchreg.core.arrays import Floats, Mask
from bunchreg.core.threads import single_threaded
from bunchreg.numerics.sparse import Matrix, SparseMatrix, side_by_side, sparse_cross

RANK_TOLERANCE = 1e-7  # of a column's spread, as in R's lm
_WEAK = 1e-4  # an eigenvalue of a correlation matrix, below which it has lost too many digits
_LEAST_SHARE = 1e-11  # of a dummy's mean square; a smaller variance is rounding error


def blocks(length: int, width: int = 1) -> Iterator[slice]:
    """Slices of rows. On narrow blocks BLAS's threads cost more than they save, so it gets one."""
    size = 2 * max(512, 55_000 // max(width, 1))  # even, so that no pair of stand-in rows is parted
    with single_threaded() if length > 4 * size and width < 100 else contextlib.nullcontext():
        for start in range(0, length, size):
            yield slice(start, min(start + size, length))


def blocks_of(like: Matrix, length: int) -> Iterator[slice]:
    """`blocks` for such a matrix. A sparse one gets long ones, as each costs a pass over `mix`."""
    if not isinstance(like, SparseMatrix):
        return blocks(length, like.shape[1])
    size = max(50_000, 10 * len(like.mix))
    return (slice(start, start + size) for start in range(0, length, size))


def _own_thread(width: int) -> contextlib.AbstractContextManager[None]:
    """SciPy and NumPy each bring a BLAS, whose threads get in each other's way at these sizes."""
    return single_threaded() if 50 < width < 2_000 else contextlib.nullcontext()


def cholesky(products: Floats) -> tuple[Floats, int]:
    """The upper triangular root of a matrix, and a number that is not zero if it has none."""
    with _own_thread(len(products)):
        return lapack.dpotrf(products)


def cholesky_solve(triangle: Floats, right: Floats) -> Floats:
    """The solution of the equations whose matrix has this root."""
    with _own_thread(len(triangle)):
        return lapack.dpotrs(triangle, right)[0]


def cross(left: Matrix, right: Matrix, weights: Floats) -> Floats:
    """left' diag(weights) right."""
    if isinstance(left, SparseMatrix):
        if not isinstance(right, SparseMatrix):
            return ((right.T * weights) @ left).T
        products = sparse_cross(left.sparse, right.sparse, weights) @ right.sparse_mix
        products += left.sparse.T @ (right.dense * weights[:, None]) @ right.dense_mix
        return left.dense_mix.T @ cross(left.dense, right, weights) + left.sparse_mix.T @ products
    if isinstance(right, SparseMatrix):
        return (left.T * weights) @ right
    total = np.zeros((left.shape[1], right.shape[1]))
    for block in blocks(*left.shape):
        total += (left[block].T * weights[block]) @ right[block]
    return total


def joint_gram(parts: Sequence[Matrix], weights: Floats) -> Floats:
    """The Gram matrix of several matrices side by side, for weights that are not negative."""
    if any(isinstance(part, SparseMatrix) for part in parts):
        return gram(side_by_side(parts), weights)
    ends = list(itertools.accumulate(part.shape[1] for part in parts))
    total, root = np.zeros((ends[-1], ends[-1])), np.sqrt(weights)
    for block in blocks(len(weights), ends[-1]):
        scaled = np.empty((ends[-1], block.stop - block.start))
        for part, end in zip(parts, ends, strict=True):
            np.multiply(part[block].T, root[block], out=scaled[end - part.shape[1] : end])
        total += scaled @ scaled.T
    return total


def inner(left: Matrix, right: Matrix) -> Floats:
    """left' right, where `right` may be a vector."""
    if isinstance(right, SparseMatrix):
        return cross(left, right, np.ones(len(right)))
    return (right.T @ left).T


def gram(matrix: Matrix, weights: Floats) -> Floats:
    """matrix' diag(weights) matrix."""
    return cross(matrix, matrix, weights)


@dataclass(frozen=True)
class Basis:
    """A triangular change of columns that makes their weighted mean products the identity.

    Triangular means that the first j new columns span the first j kept columns.
    """

    kept: list[int]
    centre: Floats
    rotation: Floats

    def apply(self, matrix: Floats) -> Floats:
        """The new columns of an array."""
        result = np.empty((len(matrix), len(self.kept)), order="F")
        for block in blocks(*matrix.shape):
            piece = matrix[block].T[self.kept]
            piece -= self.centre[:, None]
            np.matmul(self.rotation.T, piece, out=result[block].T)
        return result

    def transform(self, matrix: Matrix) -> Matrix:
        """`apply` for either kind of matrix. A sparse one stays sparse."""
        if not isinstance(matrix, SparseMatrix):
            return self.apply(matrix)
        centred = _centred(matrix[:, self.kept], self.centre)
        return replace(centred, mix=centred.mix @ self.rotation).stabilised()

    @property
    def back(self) -> Floats:
        """Maps coefficients on the new columns to coefficients on the kept ones."""
        back = self.rotation.copy()
        back[:1] -= self.centre @ self.rotation
        return back


def orthonormalise(matrix: Matrix, weights: Floats, order: Sequence[int] | None = None) -> Basis:
    """A basis for the columns in `order`, without those that earlier ones already span."""
    columns = list(range(matrix.shape[1]) if order is None else order)
    width = len(columns)
    share = weights / weights.sum()
    centre = np.zeros(width)
    if width and len(matrix) and (matrix[:, columns[0]] == 1).all():
        centre[1:] = (share @ matrix)[columns[1:]]
    if isinstance(matrix, SparseMatrix):
        kept, triangle, scale = _sparse_triangle(matrix[:, columns], centre, weights)
    else:
        kept, triangle, scale = _triangle(matrix, columns, centre, share)
    inverse = np.linalg.inv(triangle)
    return Basis([columns[place] for place in kept], centre[kept], inverse / scale[kept, None])


def _triangle(
    matrix: Floats, columns: list[int], centre: Floats, share: Floats
) -> tuple[list[int], Floats, Floats]:
    """The independent columns, the triangular root of their correlations, and every deviation."""
    width = len(columns)

    def pieces() -> Iterator[Floats]:
        for block in blocks(*matrix.shape):
            piece = matrix[block].T[columns].T
            piece -= centre
            piece *= np.sqrt(share[block])[:, None]
            yield piece

    products = sum((piece.T @ piece for piece in pieces()), np.zeros((width, width)))
    scale = np.sqrt(np.diag(products))
    # What is left of a constant after centring is rounding error, not variation.
    scale[scale <= 1e-12 * np.abs(centre)] = np.inf
    triangle, failed = cholesky(products / np.outer(scale, scale)) if width else (products, 0)
    if not width or (not failed and np.diag(triangle).min() >= 1e-3):
        return list(range(width)), triangle, scale
    # The Gram matrix has lost half the digits, so the rank is settled by QR.
    return *_by_qr(_upper_factor_of((piece / scale for piece in pieces()), width)), scale


def _sparse_triangle(
    matrix: SparseMatrix, centre: Floats, weights: Floats
) -> tuple[list[int], Floats, Floats]:
    """The same. Only the few directions that the Gram matrix measures badly are given to QR."""
    centred, total = _centred(matrix, centre), weights.sum()
    products = gram(centred, weights) / total
    scale = np.sqrt(np.abs(np.diag(products)))
    noise = np.where(matrix.is_dummy, np.sqrt(_LEAST_SHARE), 1e-12)
    scale[scale <= noise * np.abs(centre)] = np.inf
    live = np.isfinite(scale)
    sizes, found = np.linalg.eigh((products / np.outer(scale, scale))[np.ix_(live, live)])
    directions = np.zeros((len(scale), len(sizes)))
    directions[live] = found
    weak, strong = directions[:, sizes < _WEAK], directions[:, sizes >= _WEAK]
    written = replace(centred, mix=centred.mix @ (weak / scale[:, None]))
    pieces = (
        np.asarray(written[block]) * np.sqrt(weights[block] / total)[:, None]
        for block in blocks(len(weights) if weak.size else 0, weak.shape[1])
    )
    of_weak = _upper_factor_of(pieces, weak.shape[1]) @ weak.T
    root = np.vstack([(strong * np.sqrt(sizes[sizes >= _WEAK])).T, of_weak])
    return *_by_qr(root), scale


def _centred(matrix: SparseMatrix, centre: Floats) -> SparseMatrix:
    """The columns less their centres. Numbers lose theirs at once, as it may dwarf their spread."""
    numbers = np.flatnonzero(~matrix.is_dummy)
    dense = np.column_stack(
        [np.ones(len(matrix)), np.asarray(matrix[:, numbers]) - centre[numbers]]
    )
    mix = np.vstack([-centre, np.eye(len(centre))[numbers], matrix.sparse_mix])
    mix[0, numbers] = mix[dense.shape[1] :, numbers] = 0
    return SparseMatrix(dense, matrix.sparse, mix)


def _by_qr(root: Floats) -> tuple[list[int], Floats]:
    """The independent columns of a square root of the correlations, and their triangle."""
    triangle = _upper_factor(root)
    kept = list(range(root.shape[1]))
    if len(triangle) < len(kept) or np.abs(np.diag(triangle)).min(initial=1) <= RANK_TOLERANCE:
        kept = _independent(triangle)
        triangle = _upper_factor(triangle[:, kept])
    return kept, triangle * np.sign(np.diag(triangle))[:, None]


def _upper_factor_of(pieces: Iterator[Floats], width: int) -> Floats:
    triangle = np.zeros((0, width))
    for piece in pieces:
        triangle = _upper_factor(np.vstack([triangle, piece]))
    return triangle


def _upper_factor(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _independent(triangle: Floats) -> list[int]:
    found = np.zeros((triangle.shape[1], triangle.shape[0]))
    kept: list[int] = []
    for place, column in enumerate(triangle.T):
        earlier = found[: len(kept)]
        for _ in range(2):
            column = column - (earlier @ column) @ earlier
        if (norm := np.linalg.norm(column)) > RANK_TOLERANCE:
            found[len(kept)] = column / norm
            kept.append(place)
    return kept


def solve_normal(products: Floats, moments: Floats) -> tuple[Floats, Floats | None]:
    """Solve normal equations. If they are singular, also return their null space."""
    triangle, failed = cholesky(products)
    if not failed and triangle.diagonal().min() ** 2 > 1e-11 * products.diagonal().max():
        return cholesky_solve(triangle, moments), None
    values, vectors = np.linalg.eigh(products)
    live = values > 1e-11 * values[-1]
    inverse = (vectors[:, live] / values[live]) @ vectors[:, live].T
    return inverse @ moments, vectors[:, ~live]


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    roughly_solved: Callable[[Floats], Floats],
    target: Floats,
    tolerance: float,
    floor: Floats | float = 0.0,
) -> Floats | None:
    """Solve a symmetric system for each column of `target`; None if that does not converge.

    What is left of a column is judged against its first squared size, plus its `floor`.
    """
    solution, direction = np.zeros(target.shape), roughly_solved(target)
    left = (target * direction).sum(axis=0)
    enough = tolerance**2 * (left + floor)
    for _ in range(1_000 + 5 * len(target)):
        is_open = left > enough
        if not is_open.any():
            return solution
        moved = times(direction)
        length = is_open * left / np.where(is_open, (direction * moved).sum(axis=0), 1)
        solution += length * direction
        target = target - length * moved
        rough = roughly_solved(target)
        before, left = left, (target * rough).sum(axis=0)
        direction = rough + is_open * left / np.where(is_open, before, 1) * direction
    return None


def unidentified(combinations: Floats, null: Floats) -> Mask:
    """Which linear combinations of the coefficients move along the null space."""
    return np.linalg.norm(combinations @ null, axis=1) > 1e-6 * np.linalg.norm(combinations, axis=1)


def estimable(combinations: Floats, solution: Floats, null: Floats | None) -> Floats:
    """Combinations of the coefficients, NaN where a draw has lost the rows that identify them."""
    values = combinations @ solution
    return values if null is None else np.where(unidentified(combinations, null), np.nan, values)


def least_squares(matrix: Matrix, y: Floats, weights: Floats) -> tuple[Floats, Floats | None]:
    """`solve_normal` for a regression on well-conditioned columns."""
    return solve_normal(gram(matrix, weights), inner(matrix, (weights * y.T).T))
