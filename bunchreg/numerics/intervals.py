"""A normal or logistic variable that is known only to lie in an interval."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.numerics.families import Family
from bunchreg.numerics.linear import gram
from bunchreg.numerics.newton import Objective
from bunchreg.numerics.sparse import Matrix

_FAR = 50.0  # scales; an end this far beyond the other holds no mass


@dataclass(frozen=True)
class RowTerms:
    """Each row's log-likelihood in its index z'b/σ and in the precision 1/σ.

    The second derivatives have their signs reversed, as in an information matrix.
    """

    value: Floats
    by_index: Floats
    by_precision: Floats
    index_index: Floats
    index_precision: Floats
    precision_precision: Floats


class Intervals:
    """X* = (index + U)/precision between `low` and `high`, either of which may be infinite."""

    def __init__(
        self,
        family: Family,
        index: Floats,
        precision: Floats | float,
        low: Floats | float,
        high: Floats | float,
    ) -> None:
        assert family.tail is not None
        self.family, self.index, self.precision = family, index, precision
        self._limits = low, high
        self.low, self.high = (np.where(np.isfinite(end), end, 0.0) for end in (low, high))
        start, stop = precision * low - index, precision * high - index
        # By symmetry every interval is read in the left tail, where log F is accurate.
        self.flipped = start + stop > 0
        self.near = np.where(self.flipped, -start, stop)
        self.far = np.maximum(np.where(self.flipped, -stop, start), np.minimum(self.near, 0) - _FAR)
        (log_near, *self._near), (log_far, *self._far) = map(family.tail, (self.near, self.far))
        self.inside = -np.expm1(log_far - log_near)
        self.outside = np.exp(log_far - log_near)
        self.log_mass = log_near + np.log(self.inside)
        self.at_low, self.at_high = self._ends(self._far[0], self._near[0])

    def _ends(self, far: Floats, near: Floats) -> tuple[Floats, Floats]:
        """Values over F at each end, as values over the interval's mass at the low and high end."""
        far, near = far * self.outside / self.inside, near / self.inside
        return np.where(self.flipped, near, far), np.where(self.flipped, far, near)

    @cached_property
    def _standard_mean(self) -> Floats:
        below = self.family.mean_below
        mean = (below(self.near) - self.outside * below(self.far)) / self.inside
        return np.where(self.flipped, -mean, mean)

    @property
    def mean(self) -> Floats:
        """E[X* | the interval]."""
        return (self.index + self._standard_mean) / self.precision

    def mean_slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of `mean` in the index and in the precision."""
        mean = self.mean
        by_low = self.at_low * self.precision * (mean - self.low)
        by_high = self.at_high * self.precision * (self.high - mean)
        by_precision = by_low * self.low + by_high * self.high - mean
        return (1 - by_low - by_high) / self.precision, by_precision / self.precision

    def _tilted(self, skew: float) -> tuple["Intervals", Floats]:
        """A normal law times exp(kW) is the same law moved by kσ². That, and log E[exp(kW)]."""
        shift = skew / self.precision
        moved = Intervals(self.family, self.index + shift, self.precision, *self._limits)
        return moved, shift * (self.index + shift / 2) + moved.log_mass - self.log_mass

    def bent_mean(self, skew: float) -> Floats:
        """E[(exp(kW) − 1)/k | the interval], where the variable W is normal."""
        return np.expm1(self._tilted(skew)[1]) / skew

    def bent_mean_slopes(self, skew: float) -> tuple[Floats, Floats]:
        """The derivatives of `bent_mean` in the index and in the precision."""
        (moved, log_mean), shift = self._tilted(skew), skew / self.precision
        (old_index, old_precision), (new_index, new_precision) = self._slopes(), moved._slopes()
        by_index = shift + new_index - old_index
        by_shift = self.index + shift + new_index
        by_precision = new_precision - old_precision - by_shift * shift / self.precision
        factor = np.exp(log_mean) / skew
        return factor * by_index, factor * by_precision

    def _slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of `log_mass` in the index and in the precision."""
        return self.at_low - self.at_high, self.at_high * self.high - self.at_low * self.low

    def terms(self) -> RowTerms:
        """The log of each interval's mass, and its derivatives."""
        low, high, at_low, at_high = self.low, self.high, self.at_low, self.at_high
        # f′/F is (f/F)² less minus the curvature of log F.
        tilt_low, tilt_high = self._ends(
            -(self._far[0] ** 2 - self._far[1]), self._near[0] ** 2 - self._near[1]
        )
        lows, highs, mixed = at_low**2 - tilt_low, at_high**2 - tilt_high, -at_low * at_high
        return RowTerms(
            self.log_mass,
            *self._slopes(),
            lows + 2 * mixed + highs,
            -(lows * low + mixed * (low + high) + highs * high),
            lows * low**2 + 2 * mixed * low * high + highs * high**2,
        )


def index_objective(
    matrix: Matrix, weights: Floats, terms: Callable[[Floats, float], RowTerms]
) -> Objective:
    """The mean log-likelihood in θ = (b/σ, 1/σ), from each row's `terms`."""
    share = weights / weights.sum()

    def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
        if not theta[-1] > 0:
            return -np.inf, theta, lambda: theta
        rows = terms(matrix @ theta[:-1], theta[-1])

        def information() -> Floats:
            border = (share * rows.index_precision) @ matrix
            corner = share @ rows.precision_precision
            return np.block(
                [[gram(matrix, share * rows.index_index), border[:, None]], [border, corner]]
            )

        gradient = np.append((share * rows.by_index) @ matrix, share @ rows.by_precision)
        return float(share @ rows.value), gradient, information

    return evaluate
