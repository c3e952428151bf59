"""Distributions for the latent dose X*, and ψ = E[X* | X* ≤ 0] under each.

`location` and `scale` are the mean and scale of the normal and the logistic, the lower end
and the width of the uniform, and the lower end and the mean excess of the exponential.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats


def mills(t: Floats) -> Floats:
    """φ(t)/Φ(t), accurate in both tails."""
    return np.sqrt(2 / np.pi) / special.erfcx(-t / np.sqrt(2))


def _normal_tail(t: Floats) -> tuple[Floats, Floats, Floats]:
    # log_ndtr takes three times as long, and is needed only where Φ underflows.
    log_cdf = special.log_ndtr(t) if t.min(initial=0) < -35 else np.log(special.ndtr(t))
    ratio = np.exp(-0.5 * t * t - 0.5 * np.log(2 * np.pi) - log_cdf)
    return log_cdf, ratio, ratio * (ratio + t)


def _logistic_tail(t: Floats) -> tuple[Floats, Floats, Floats]:
    upper = special.expit(-t)
    return special.log_expit(t), upper, upper * (1 - upper)


def _logistic_mean_below(t: Floats) -> Floats:
    # The paper's display omits this division by the mass below the point.
    t = np.maximum(t, -500.0)
    return t + special.log_expit(-t) / special.expit(t)


@dataclass(frozen=True)
class Family:
    """A location-scale family, through its standard member U."""

    name: str
    deviation: float  # of U
    cdf: Callable[[Floats], Floats]
    quantile: Callable[[Floats], Floats]
    log_density: Callable[[Floats], Floats]
    mean_below: Callable[[Floats], Floats]  # E[U | U ≤ t]
    mean_above: Callable[[Floats], Floats]  # E[U | U > t]
    tail: Callable[[Floats], tuple[Floats, Floats, Floats]] | None = None  # log F, (log F)', -''

    def __reduce__(self) -> str:
        # By name, so that `family is NORMAL` still holds in a worker process.
        return self.name.upper()

    def psi(self, location: Floats, scale: Floats) -> Floats:
        """E[X* | X* ≤ 0]."""
        return location + scale * self.mean_below(-location / scale)

    def from_moments(self, share: Floats, mean_positive: Floats) -> tuple[Floats, Floats]:
        """Location and scale, given P(X = 0) and E[X | X > 0] (Models 4.2.2 and 4.2.6-8)."""
        t = self.quantile(share)
        scale = mean_positive / (self.mean_above(t) - t)
        return -t * scale, scale


NORMAL = Family(
    "normal",
    1.0,
    special.ndtr,
    special.ndtri,
    lambda t: -0.5 * (t * t + np.log(2 * np.pi)),
    lambda t: -mills(t),
    lambda t: mills(-t),
    _normal_tail,
)
LOGISTIC = Family(
    "logistic",
    np.pi / np.sqrt(3),
    special.expit,
    special.logit,
    lambda t: 2 * special.log_expit(t) - t,
    _logistic_mean_below,
    lambda t: -_logistic_mean_below(-t),
    _logistic_tail,
)
UNIFORM = Family(
    "uniform",
    1 / np.sqrt(12),
    lambda t: np.clip(t, 0, 1),
    lambda p: p,
    lambda t: np.where((t >= 0) & (t <= 1 + 1e-9), 0.0, -np.inf),
    lambda t: t / 2,
    lambda t: (1 + t) / 2,
)
EXPONENTIAL = Family(
    "exponential",
    1.0,
    lambda t: -np.expm1(-np.maximum(t, 0)),
    lambda p: -np.log1p(-p),
    lambda t: np.where(t >= 0, -t, -np.inf),
    lambda t: 1 - 1 / special.exprel(t),
    lambda t: 1 + t,
)
