"""Fitted distributions of the latent dose: one for each row, cell or point of a kernel."""

from dataclasses import dataclass, replace

import numpy as np

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.numerics.families import Family
from bunchreg.numerics.intervals import Intervals
from bunchreg.numerics.skew import bend, log_slope, straighten

_MOST_LAWS = 4_000
_LEAST_LOG = -700.0  # stands for the log of zero, so that sums stay finite


@dataclass(frozen=True)
class Laws:
    """log(1 + kX*)/k = location + scale·U, where U follows the family and k is the `skew`."""

    family: Family
    location: Floats
    scale: Floats
    skew: float = 0.0

    def take(self, places: Ints | Mask | slice) -> "Laws":
        """Some of the laws."""
        return replace(self, location=self.location[places], scale=self.scale[places])

    def upright(self) -> "Laws":
        """The laws as a column, so that a row of doses or levels gives a row for each law."""
        return replace(self, location=self.location[:, None], scale=self.scale[:, None])

    def standard(self, doses: Floats | float) -> Floats:
        """The U at these doses."""
        return (straighten(np.asarray(doses), self.skew) - self.location) / self.scale

    def cdf(self, doses: Floats | float) -> Floats:
        """P(X* ≤ dose)."""
        return self.family.cdf(self.standard(doses))

    def below(self, edge: float, levels: Floats) -> Floats:
        """Quantiles of X* given that it is at most `edge`."""
        standard = self.family.quantile(np.maximum(self.cdf(edge), 1e-200) * levels)
        return np.minimum(bend(self.location + self.scale * standard, self.skew), edge)

    def above(self, edge: float, levels: Floats) -> Floats:
        """Upper quantiles of X* given that it is at least `edge`, for a symmetric family."""
        share = np.maximum(self.family.cdf(-self.standard(edge)), 1e-200)
        straight = self.location - self.scale * self.family.quantile(share * levels)
        return np.maximum(bend(straight, self.skew), edge)

    def log_density(self, doses: Floats) -> Floats:
        """The log of the density of X*."""
        found = self.family.log_density(self.standard(doses)) - np.log(self.scale)
        return found + log_slope(doses, self.skew)

    def log_likelihood(self, doses: Floats, step: float, top: float | None) -> Floats:
        """Of each law's own dose, which is censored at zero and at `top`, and rounded to `step`."""
        found, at = np.empty(len(doses)), doses == 0
        edges, tail = self.take(at).standard(step / 2), self.family.tail
        found[at] = np.log(self.family.cdf(edges)) if tail is None else tail(edges)[0]
        found[~at] = self.take(~at).log_density(doses[~at])
        hidden = np.flatnonzero(~at & ((doses == top) | (step > 0)))
        own, laws = doses[hidden], self.take(hidden)
        low = laws.standard(own - step / 2)
        high = np.where(own == top, np.inf, laws.standard(own + step / 2))
        if tail is None:
            found[hidden] = np.log(self.family.cdf(high) - self.family.cdf(low))
        else:
            found[hidden] = Intervals(self.family, np.zeros(len(own)), 1.0, low, high).log_mass
        return np.fmax(found, _LEAST_LOG)


@dataclass(frozen=True)
class Mixture:
    """The distribution of X* over all the `rows` that have a law, from a few of those laws."""

    laws: Laws  # upright
    shares: Floats
    rows: Ints

    @classmethod
    def of(cls, laws: Laws, weights: Floats, count: int) -> "Mixture":
        """From a law for each row. For a large `count` of rows, evenly spaced laws stand in."""
        rows = np.flatnonzero(np.isfinite(laws.location))
        chosen, shares = rows, weights[rows]
        if count > _MOST_LAWS:
            levels = (np.arange(_MOST_LAWS) + 0.5) / _MOST_LAWS
            order = rows[np.argsort(laws.location[rows])]
            cumulative = np.cumsum(weights[order])
            chosen = order[cumulative.searchsorted(levels * cumulative[-1])]
            shares = np.ones(_MOST_LAWS)
        return cls(laws.take(chosen).upright(), shares / shares.sum(), rows)

    def cdf(self, doses: Floats) -> Floats:
        """P(X* ≤ dose)."""
        return self.shares @ self.laws.cdf(doses)

    def density(self, doses: Floats) -> Floats:
        """The density of X*."""
        return self.shares @ np.exp(self.laws.log_density(doses))
