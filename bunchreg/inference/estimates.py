"""Named estimates with their uncertainty, however that was measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.errors import EstimationError, OptionError

_SIMULATED = 20_000  # draws of a largest t statistic


def normal_draws(cov: Floats, count: int, random: np.random.Generator) -> Floats:
    """Draws with mean zero and this covariance, whose terms may differ greatly in size."""
    errors = np.sqrt(np.maximum(cov.diagonal(), 0))
    scale = np.where(errors > 0, errors, 1.0)
    sizes, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(sizes, 0))) @ vectors.T * errors
    return random.standard_normal((count, len(scale))) @ root


def draw_covariance(draws: Floats) -> Floats:
    """The covariance over draws, each pair of terms using the draws that have both."""
    seen = np.isfinite(draws)
    count = seen.sum(axis=0)
    centred = np.where(seen, draws - np.where(seen, draws, 0).sum(axis=0) / np.maximum(count, 1), 0)
    pairs = seen.T.astype(float) @ seen
    return np.where(pairs > 1, centred.T @ centred / np.maximum(pairs - 1, 1), np.nan)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Values with their covariance or draws, and how those were made."""

    names: tuple[str, ...]
    values: Floats
    cov: Floats | None = None
    draws: Floats | None = None
    df: int | None = None  # of the t distribution; None for the normal
    method: str = "none"  # a word, for tables
    description: str = "not computed (vcov='none')"
    percentile: bool = True
    alternative: str = "two-sided"
    warnings: tuple[Finding, ...] = ()
    failed: int = 0

    def __post_init__(self) -> None:
        if lost := [n for n, v in zip(self.names, self.values, strict=True) if not np.isfinite(v)]:
            raise EstimationError(
                f"The data do not identify {listing(lost)}. Use fewer terms, fewer cells "
                "or a wider bandwidth."
            )

    @property
    def errors(self) -> Floats:
        if self.cov is None:
            return np.full(len(self.values), np.nan)
        return np.sqrt(np.maximum(self.cov.diagonal(), 0))

    @property
    def statistics(self) -> Floats:
        errors = self.errors
        return np.divide(self.values, errors, out=np.full(len(errors), np.nan), where=errors > 0)

    @property
    def pvalues(self) -> Floats:
        z = self.statistics
        tail = {"two-sided": -np.abs(z), "greater": -z, "less": z}[self.alternative]
        return self.cumulative(tail) * (2 if self.alternative == "two-sided" else 1)

    def critical(self, probability: float) -> float:
        """A quantile of the t or normal distribution that the intervals use."""
        if self.df is None:
            return float(special.ndtri(probability))
        return float(special.stdtrit(self.df, probability))

    def cumulative(self, ratio: Floats | float) -> Floats:
        """The distribution function that `critical` inverts."""
        return special.ndtr(ratio) if self.df is None else special.stdtr(self.df, ratio)

    def interval(self, level: float) -> Floats:
        """Pointwise limits, one row for each term."""
        if self.draws is not None and self.uses_percentiles:
            ends = [(1 - level) / 2, (1 + level) / 2]
            limits = np.full((len(self.values), 2), np.nan)
            for place, column in enumerate(self.draws.T):
                if (seen := np.isfinite(column)).sum() > 1:
                    # Ranks (B + 1)p, which keep the coverage with few draws.
                    limits[place] = np.quantile(column[seen], ends, method="weibull")
            return limits
        return self._around(self.critical((1 + level) / 2))

    def band(self, level: float) -> Floats:
        """Limits that cover all the terms at once (the sup-t band)."""
        return self._band(self._band_ratios(), level)

    def band_pvalue(self) -> float:
        """One less the level at which the band first leaves out zero somewhere."""
        ratios, low, high = self._band_ratios(), 0.0, 1.0
        for _ in range(40):
            lower, upper = self._band(ratios, 1 - (middle := (low + high) / 2)).T
            low, high = (low, middle) if (lower > 0).any() or (upper < 0).any() else (middle, high)
        return max(high, 1 / (1 + len(ratios)))

    def _band_ratios(self) -> Floats:
        self.require_errors("A uniform band")
        self.require_joint()
        live = self.errors > 1e-12 * self.errors.max()
        return self.largest_ratios(live) if live.any() else np.zeros(_SIMULATED)

    def _band(self, ratios: Floats, level: float) -> Floats:
        band = self._around(float(np.quantile(ratios, level, method="weibull")))
        # Chance in the draws must not leave the band inside a pointwise interval.
        low, high = self.interval(level).T
        return np.column_stack([np.fmin(band[:, 0], low), np.fmax(band[:, 1], high)])

    @property
    def uses_percentiles(self) -> bool:
        """Whether intervals are percentiles of the draws, which have no degrees of freedom."""
        return self.draws is not None and self.percentile

    def largest_ratios(self, live: Mask) -> Floats:
        """Draws of the largest absolute t statistic among the `live` terms, about the estimates."""
        assert self.cov is not None
        random = np.random.default_rng(0)
        if self.draws is None:
            deviations = normal_draws(self.cov, _SIMULATED, random)
        else:
            deviations = self.draws[np.isfinite(self.draws).all(axis=1)] - self.values
        ratios = np.abs(deviations[:, live] / self.errors[live]).max(axis=1)
        if self.df is None or self.uses_percentiles:
            return ratios
        # As in the pointwise t, the standard errors are themselves estimated.
        ratios = np.tile(ratios, -(-_SIMULATED // max(len(ratios), 1)))
        return ratios / np.sqrt(random.chisquare(self.df, len(ratios)) / self.df)

    def _around(self, multiple: float) -> Floats:
        return self.values[:, None] + multiple * self.errors[:, None] * np.array([-1, 1])

    def require_errors(self, what: str) -> None:
        if self.cov is None:
            raise OptionError(f"{what} needs standard errors. Fit again without vcov='none'.")

    def require_joint(self) -> None:
        """Refuse estimates from separate fits, which have variances and no covariances."""
        if self.cov is not None and self.draws is None and np.isnan(self.cov).any():
            raise OptionError(
                "These estimates come from separate fits, and how they vary together is unknown. "
                "Use conf_int(), or test one at a time."
            )

    def take(self, places: Sequence[int] | Ints, names: Sequence[str] | None = None) -> "Estimates":
        """Some of the terms, in this order."""
        places = np.asarray(places, dtype=int)
        return replace(
            self,
            names=tuple(names or (self.names[place] for place in places)),
            values=self.values[places],
            cov=None if self.cov is None else self.cov[np.ix_(places, places)],
            draws=None if self.draws is None else self.draws[:, places],
        )

    def linear(self, rows: Floats, names: Sequence[str]) -> "Estimates":
        """Linear combinations, untouched by gaps in terms that they do not use."""
        used = np.flatnonzero(np.abs(rows).sum(axis=0) > 0)
        part, rows = self.take(used), rows[:, used]
        return replace(
            part,
            names=tuple(names),
            values=rows @ part.values,
            cov=None if part.cov is None else rows @ part.cov @ rows.T,
            draws=None if part.draws is None else part.draws @ rows.T,
        )


class EstimatesWithGaps(Estimates):
    """Estimates from separate fits, some of which may be missing."""

    def __post_init__(self) -> None:
        pass
