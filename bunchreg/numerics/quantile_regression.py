"""Exact weighted quantile regression: Frisch-Newton with Portnoy and Koenker's preprocessing."""

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.errors import EstimationError
from bunchreg.numerics.linear import blocks, gram, least_squares, solve_normal

_DIRECT = 6_000  # rows below which preprocessing does not pay


def _loss(residuals: Floats, level: float) -> float:
    return float(residuals @ (level - (residuals < 0)))


def _longest(*pairs: tuple[Floats, Floats]) -> float:
    """The longest step, up to one, that keeps each vector positive."""
    steepest = max(float(-(change / values).min()) for values, change in pairs)
    return min(1.0, 0.99995 / steepest) if steepest > 0 else 1.0


def _frisch_newton(matrix: Floats, y: Floats, level: float, tolerance: float) -> Floats:
    """Mehrotra's predictor-corrector on the dual: max y'a with X'a = (1 − level)X'1, 0 ≤ a ≤ 1."""
    count = len(y)
    a, slack = np.full(count, 1 - level), np.full(count, level)
    target = a @ matrix
    beta = least_squares(matrix, y, 1 / (1e-300 + np.einsum("ij,ij->i", matrix, matrix)))[0]
    residuals = y - matrix @ beta
    typical = float(np.median(np.abs(residuals))) or float(np.abs(residuals).mean())
    if typical == 0:
        return beta
    over = np.maximum(residuals, 0) + 0.1 * typical
    under = np.maximum(-residuals, 0) + 0.1 * typical
    for _ in range(200):
        gap = a @ under + slack @ over
        if gap < tolerance * typical * count:
            return beta
        q = 1 / (over / slack + under / a)
        products, missed = gram(matrix, q), a @ matrix - target
        scale = np.sqrt(products.diagonal()) + 1e-300
        inverse = np.linalg.inv(
            products / np.outer(scale, scale) + 1e-14 * np.eye(len(scale))
        ) / np.outer(scale, scale)
        low, high = -under, -over
        for corrector in (False, True):
            pull = low - high
            d_beta = inverse @ ((q * pull) @ matrix + missed)
            d_a = q * (pull - matrix @ d_beta)
            d_under, d_over = low - under / a * d_a, high + over / slack * d_a
            primal = _longest((a, d_a), (slack, -d_a))
            dual = _longest((under, d_under), (over, d_over))
            if not corrector:
                reached = (a + primal * d_a) @ (under + dual * d_under) + (slack - primal * d_a) @ (
                    over + dual * d_over
                )
                centre = (reached / gap) ** 3 * gap / (2 * count)
                low = (centre - d_a * d_under) / a - under
                high = (centre + d_a * d_over) / slack - over
        a, slack, beta = a + primal * d_a, slack - primal * d_a, beta + dual * d_beta
        under, over = under + dual * d_under, over + dual * d_over
    raise EstimationError("A quantile regression did not converge. Use fewer terms.")


def _exactly(matrix: Floats, y: Floats, level: float) -> Floats:
    """The interior solution, moved to the vertex beside it if that is at least as good."""
    beta = _frisch_newton(matrix, y, level, 1e-11)
    residuals = y - matrix @ beta
    basis = np.argsort(np.abs(residuals))[: matrix.shape[1]]
    vertex = beta + np.linalg.lstsq(matrix[basis], residuals[basis], rcond=None)[0]
    is_close = np.abs(vertex - beta).max() < 1e-5 * (np.abs(beta).max() + 1e-300)
    if is_close and _loss(y - matrix @ vertex, level) <= _loss(residuals, level):
        return vertex
    return beta


def quantile_regression(matrix: Floats, y: Floats, weights: Floats, level: float) -> Floats:
    """Weighted quantile regression coefficients at one level."""
    count, width = matrix.shape
    weights = weights / weights.mean()

    def rows(chosen: Floats) -> tuple[Floats, Floats]:
        return matrix[chosen] * weights[chosen, None], y[chosen] * weights[chosen]

    live = np.flatnonzero(weights > 0)
    size = int(np.sqrt(width) * len(live) ** (2 / 3))
    while len(live) > _DIRECT and 2 * size < len(live):
        # A subsample says which rows lie surely above or below the fit. Each such group is summed
        # into one row, and the answer stands only if no row turns out to be in the wrong group.
        pilot = rows(np.random.default_rng(0).choice(live, size, replace=False))
        beta = _frisch_newton(*pilot, level, 1e-4)
        inverse = solve_normal(pilot[0].T @ pilot[0] + 1e-3 * np.eye(width), np.eye(width))[0]
        leverage = np.concatenate(
            [((matrix[b] @ inverse) * matrix[b]).sum(axis=1) for b in blocks(count, width)]
        )
        score = (y - matrix @ beta) / np.sqrt(leverage + 1e-300)
        middle, half = np.mean(score[live] < 0), 0.5 * size / len(live)
        low, high = np.quantile(score[live], np.clip([middle - half, middle + half], 0, 1))
        side = ((score > high).astype(int) - (score < low)) * (weights > 0)
        for _ in range(4):
            near_matrix, near_y = rows(np.flatnonzero((side == 0) & (weights > 0)))
            sums = np.array([weights * (side == s) for s in (-1, 1) if (side == s).any()]).reshape(
                -1, count
            )
            beta = _exactly(
                np.vstack([near_matrix, sums @ matrix]), np.append(near_y, sums @ y), level
            )
            wrong = side * (y - matrix @ beta) < 0
            if not wrong.any():
                return beta
            if wrong.sum() > 0.1 * size:
                break
            side[wrong] = 0
        size *= 2
    return _exactly(*rows(live), level)
