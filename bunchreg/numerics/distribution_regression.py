"""Logistic regressions of 1(value ≤ threshold), for many thresholds at once."""

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.threads import single_threaded
from bunchreg.errors import EstimationError
from bunchreg.numerics.linear import blocks, gram

# Too small to move a probability in the tenth digit, yet it keeps separated fits finite.
_RIDGE = 1e-14
_STRIDE = 8
_BATCH_WIDTH = 40


class _Problem:
    def __init__(self, matrix: Floats, values: Floats, weights: Floats) -> None:
        self.matrix, self.values, self.share = matrix, values, weights / weights.sum()
        self.size = float(weights.sum())
        self.pairs = np.triu_indices(matrix.shape[1])

    def evaluate(self, thresholds: Floats, beta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each threshold's mean log-likelihood and its Newton step and decrement."""
        # On these small blocks BLAS's threads gain nothing, and they stall when cores are busy.
        with single_threaded():
            value, gradient, curvature = self.derivatives(thresholds, beta)
        step = np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
        return value, step, (step * gradient).sum(axis=1)

    def derivatives(self, thresholds: Floats, beta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each threshold's mean log-likelihood, its gradient, and minus its Hessian."""
        count, width = beta.shape
        batched = width <= _BATCH_WIDTH and 3 * count >= width
        value, gradient = -0.5 * _RIDGE * (beta**2).sum(axis=1), -_RIDGE * beta
        packed = np.zeros((count, len(self.pairs[0]) * batched))
        curvature = np.zeros((count, width, width))
        size = max(256, 30_000 // count)
        for start in range(0, len(self.values), size):
            rows = slice(start, start + size)
            matrix, share = self.matrix[rows], self.share[rows]
            sign = 2.0 * (self.values[rows] <= thresholds[:, None]) - 1
            margin = beta @ matrix.T
            margin *= sign
            # exp(-margin) overflows only far on the wrong side, where the loss is linear.
            wrong = np.maximum(-margin - 300, 0) @ share if margin.min() < -300 else 0
            odds = np.exp(-np.clip(margin, -300, 300, out=margin), out=margin)
            value -= np.log1p(odds) @ share + wrong
            right = 1 / (1 + odds)
            odds *= right
            odds *= share
            gradient += (odds * sign) @ matrix
            odds *= right
            if batched:  # every Hessian from one matrix product
                packed += odds @ (matrix[:, self.pairs[0]] * matrix[:, self.pairs[1]])
            else:
                curvature += [gram(matrix, variance) for variance in odds]
        if batched:
            curvature[:, self.pairs[0], self.pairs[1]] = curvature[
                :, self.pairs[1], self.pairs[0]
            ] = packed
        return value, gradient, curvature + _RIDGE * np.eye(width)

    def solve(self, thresholds: Floats, start: Floats, tolerance: float) -> Floats:
        most = max(1, min(128, 4_000_000 // start.shape[1] ** 2))
        pieces = [slice(first, first + most) for first in range(0, len(thresholds), most)]
        return np.vstack([self._newton(thresholds[p], start[p].copy(), tolerance) for p in pieces])

    def _newton(self, thresholds: Floats, beta: Floats, tolerance: float) -> Floats:
        value, step, decrement = self.evaluate(thresholds, beta)
        for count in range(500):
            # Near separation the maximum lies at the end of a long, flat valley. The fitted
            # probabilities settle long before the coefficients do, so the test is eased.
            eased = 10.0 ** (count // 60 - 4) / self.size if count >= 60 else 0.0
            active = np.flatnonzero(~(decrement < max(tolerance, min(eased, 0.1 / self.size))))
            if not len(active):
                # Under separation a last step can be long and untested, and gains nothing.
                return beta + step * (np.abs(step).max(axis=1, keepdims=True) < 0.05)
            longest = 2 + np.abs(beta[active]).max(axis=1, keepdims=True)
            step[active] /= np.maximum(np.abs(step[active]).max(axis=1, keepdims=True) / longest, 1)
            trial = self.evaluate(thresholds[active], beta[active] + step[active])
            better = trial[0] >= value[active] - 1e-15
            moved = active[better]
            beta[moved] += step[moved]
            for current, new in zip((value, step, decrement), trial, strict=True):
                current[moved] = new[better]
            step[active[~better]] /= 4
        raise EstimationError(
            "A distribution regression did not converge. Use fewer terms, or trim=."
        )


def distribution_regression(
    matrix: Floats, values: Floats, weights: Floats, thresholds: Floats, start: Floats | None = None
) -> Floats:
    """One row of coefficients for each ascending threshold. `start` is an earlier solution.

    `matrix` should be well conditioned, with a constant first column.
    """
    problem = _Problem(matrix, values, weights)
    if start is not None:
        return problem.solve(thresholds, start, 1e-3 / weights.sum())
    order = np.argsort(values)
    below = np.append(0, np.cumsum(problem.share[order]))[
        np.searchsorted(values[order], thresholds, side="right")
    ]
    odds = np.log(np.clip(below, 1e-12, 1) / np.clip(1 - below, 1e-12, 1)) / matrix[0, 0]
    beta = np.zeros((len(thresholds), matrix.shape[1]))
    beta[:, 0] = odds
    # A few thresholds are solved from nothing, and each of the rest starts from its neighbour.
    leaders = np.arange(min(_STRIDE // 2, len(thresholds) - 1), len(thresholds), _STRIDE)
    solved = problem.solve(thresholds[leaders], beta[leaders], 1e-6)
    nearest = np.minimum(np.arange(len(thresholds)) // _STRIDE, len(leaders) - 1)
    moved = (solved - beta[leaders])[nearest]
    beta += moved * (np.abs(moved).max(axis=1, keepdims=True) < 30)  # unless it separated
    return problem.solve(thresholds, beta, 1e-13)


def _single(values: Floats) -> Floats:
    """Single precision is twice as fast, and ample for a draw's small step."""
    return np.ascontiguousarray(values, dtype=np.float32)


class Linearised:
    """First-order changes in fitted distribution regressions, for many draws at once.

    `slope` is the derivative of each row of `matrix` in a regressor that was itself estimated.
    """

    def __init__(
        self,
        matrix: Floats,
        values: Floats,
        weights: Floats,
        thresholds: Floats,
        beta: Floats,
        slope: Floats | None = None,
    ) -> None:
        self.matrix, self.values, self.weights, self.slope = matrix, values, weights, slope
        self.thresholds, self.beta = thresholds, beta
        with single_threaded():
            curvature = _Problem(matrix, values, weights).derivatives(thresholds, beta)[2]
        # Near separation the curvature vanishes, and a first-order step would be wild. This
        # ridge, worth two rows, holds those steps to about one logit and barely touches the rest.
        ridge = 0.5 * gram(matrix, weights / weights.sum())
        self.inverse = np.linalg.inv(curvature * weights.sum() + ridge)

    def moved(self, weights: Floats, shifts: Floats | None = None) -> Floats:
        """The coefficients for each row of other `weights`, and of `shifts` in that regressor."""
        count, width = len(weights), self.beta.shape[1]
        total, beta = np.zeros((count * width, len(self.beta))), _single(self.beta.T)
        for rows in blocks(len(self.values), count * width):
            matrix, own = _single(self.matrix[rows].T), self.weights[rows]
            fitted = 0.5 + 0.5 * np.tanh(0.5 * matrix.T @ beta)
            pulls = _single(weights[:, rows] - own)[:, None] * matrix
            if shifts is not None and self.slope is not None:
                slope, pushed = _single(self.slope[rows].T), _single(shifts[:, rows] * own)[:, None]
                pulls += pushed * slope
                rates = fitted * (1 - fitted) * (slope.T @ beta)
                total -= (pushed * matrix).reshape(len(total), -1) @ rates
            residuals = (self.values[rows, None] <= self.thresholds) - fitted
            total += pulls.reshape(len(total), -1) @ residuals
        return self.beta + np.einsum("tjk,bkt->btj", self.inverse, total.reshape(count, width, -1))
