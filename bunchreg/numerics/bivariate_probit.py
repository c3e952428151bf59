"""Two probits with correlated errors."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.numerics.newton import maximise


def bivariate_cdf(a: Floats, b: Floats, rho: Floats) -> Floats:
    """The standard bivariate normal distribution function, by Owen's (1956) identity."""
    a, b, root = np.where(a == 0, 1e-12, a), np.where(b == 0, 1e-12, b), np.sqrt(1 - rho**2)
    corners = special.owens_t(a, (b - rho * a) / (a * root)) + special.owens_t(
        b, (a - rho * b) / (b * root)
    )
    return np.maximum((special.ndtr(a) + special.ndtr(b) - (a * b < 0)) / 2 - corners, 1e-15)


class BivariateProbit:
    """θ holds both equations' coefficients and then artanh ρ."""

    def __init__(self, matrices: tuple[Floats, Floats], outcomes: tuple[Floats, Floats]) -> None:
        self.matrices, self.signs = matrices, [2 * outcome - 1 for outcome in outcomes]

    def rows(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each row's log-likelihood and score."""
        (first, second), (p, q) = self.matrices, self.signs
        split = first.shape[1]
        a = p * (first @ theta[:split])
        b = q * (second @ theta[split:-1])
        rho = p * q * np.tanh(np.clip(theta[-1], -8, 8))
        root, chance = np.sqrt(1 - rho**2), bivariate_cdf(a, b, rho)
        by_a, by_b = (
            np.exp(-u * u / 2) / np.sqrt(2 * np.pi) * special.ndtr((v - rho * u) / root)
            for u, v in ((a, b), (b, a))
        )
        by_angle = (
            p * q * root / (2 * np.pi) * np.exp((2 * rho * a * b - a * a - b * b) / (2 * root**2))
        )
        return np.log(chance), np.column_stack(
            [first * (p * by_a)[:, None], second * (q * by_b)[:, None], by_angle]
        ) / chance[:, None]

    def information(self, theta: Floats, weights: Floats) -> Floats:
        """Minus the Hessian of the weighted sum, by differences of the exact scores."""
        base = weights @ self.rows(theta)[1]
        steps = 1e-6 * np.eye(len(theta))
        slopes = np.array([base - weights @ self.rows(theta + step)[1] for step in steps]) / 1e-6
        return (slopes + slopes.T) / 2

    def fit(self, weights: Floats, start: Floats) -> Floats:
        share = weights / weights.sum()

        def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
            values, scores = self.rows(theta)
            return share @ values, share @ scores, lambda: self.information(theta, share)

        return maximise(evaluate, start, "The bivariate probit", tolerance=1e-12)
