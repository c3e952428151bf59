"""Weighted least squares in a well-conditioned basis.

Estimators work on orthonormalised columns, so the normal equations are safe and a bootstrap
draw costs one Gram matrix. Long products run in blocks that fit the cache.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bunchreg.core.arrays import Floats, Mask
from bunchreg.core.threads import single_threaded

RANK_TOLERANCE = 1e-7  # of a column's spread, as in R's lm


def blocks(length: int, width: int = 1) -> Iterator[slice]:
    """Slices of rows. On narrow blocks BLAS's threads cost more than they save, so it gets one."""
    size = max(1024, 110_000 // max(width, 1))
    with single_threaded() if length > 4 * size and width < 100 else contextlib.nullcontext():
        for start in range(0, length, size):
            yield slice(start, min(start + size, length))


def cross(left: Floats, right: Floats, weights: Floats) -> Floats:
    """left' diag(weights) right."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for block in blocks(*left.shape):
        total += (left[block].T * weights[block]) @ right[block]
    return total


def joint_gram(parts: Sequence[Floats], weights: Floats) -> Floats:
    """The Gram matrix of several matrices side by side, for weights that are not negative."""
    ends = list(itertools.accumulate(part.shape[1] for part in parts))
    total, root = np.zeros((ends[-1], ends[-1])), np.sqrt(weights)
    for block in blocks(len(weights), ends[-1]):
        scaled = np.empty((ends[-1], block.stop - block.start))
        for part, end in zip(parts, ends, strict=True):
            np.multiply(part[block].T, root[block], out=scaled[end - part.shape[1] : end])
        total += scaled @ scaled.T
    return total


def gram(matrix: Floats, weights: Floats) -> Floats:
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
        result = np.empty((len(matrix), len(self.kept)), order="F")
        for block in blocks(*matrix.shape):
            piece = matrix[block].T[self.kept]
            piece -= self.centre[:, None]
            np.matmul(self.rotation.T, piece, out=result[block].T)
        return result

    @property
    def back(self) -> Floats:
        """Maps coefficients on the new columns to coefficients on the kept ones."""
        back = self.rotation.copy()
        back[:1] -= self.centre @ self.rotation
        return back


def orthonormalise(matrix: Floats, weights: Floats, order: Sequence[int] | None = None) -> Basis:
    """A basis for the columns in `order`, without those that earlier ones already span."""
    columns = list(range(matrix.shape[1]) if order is None else order)
    width = len(columns)
    share = weights / weights.sum()
    centre = np.zeros(width)
    if width and len(matrix) and (matrix[:, columns[0]] == 1).all():
        centre[1:] = (share @ matrix)[columns[1:]]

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
    triangle, failed = lapack.dpotrf(products / np.outer(scale, scale)) if width else (products, 0)
    kept = list(range(width))
    if failed or (width and np.diag(triangle).min() < 1e-3):
        # The Gram matrix has lost half the digits, so the rank is settled by QR.
        triangle = np.zeros((0, width))
        for piece in pieces():
            triangle = _upper_factor(np.vstack([triangle, piece / scale]))
        kept = _independent(triangle)
        triangle = _upper_factor(triangle[:, kept])
        triangle *= np.sign(np.diag(triangle))[:, None]
    inverse = np.linalg.inv(triangle)
    return Basis([columns[place] for place in kept], centre[kept], inverse / scale[kept, None])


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
    triangle, failed = lapack.dpotrf(products)
    if not failed and triangle.diagonal().min() ** 2 > 1e-11 * products.diagonal().max():
        return lapack.dpotrs(triangle, moments)[0], None
    values, vectors = np.linalg.eigh(products)
    live = values > 1e-11 * values[-1]
    inverse = (vectors[:, live] / values[live]) @ vectors[:, live].T
    return inverse @ moments, vectors[:, ~live]


def unidentified(combinations: Floats, null: Floats) -> Mask:
    """Which linear combinations of the coefficients move along the null space."""
    return np.linalg.norm(combinations @ null, axis=1) > 1e-6 * np.linalg.norm(combinations, axis=1)


def estimable(combinations: Floats, solution: Floats, null: Floats | None) -> Floats:
    """Combinations of the coefficients, NaN where a draw has lost the rows that identify them."""
    values = combinations @ solution
    return values if null is None else np.where(unidentified(combinations, null), np.nan, values)


def least_squares(matrix: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats | None]:
    """`solve_normal` for a regression on well-conditioned columns."""
    return solve_normal(gram(matrix, weights), matrix.T @ (weights * y.T).T)
