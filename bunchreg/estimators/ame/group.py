"""The estimator of section 5 on one group of rows, as a function of their weights."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from bunchreg.core import literals
from bunchreg.core.arrays import Floats
from bunchreg.estimators.ame.deconvolution import Deconvolution, Evidence, Moments
from bunchreg.estimators.ame.problems import HIDDEN, NO_JUMP, TOO_NARROW, TOO_WIDE, Problem
from bunchreg.estimators.ame.tuning import KERNEL, Tuning
from bunchreg.numerics.deconvolution import Characteristic, inversion_frequencies, invert
from bunchreg.numerics.density import lattice_density, log_density_slope, pinkse_schurter
from bunchreg.numerics.families import mills
from bunchreg.numerics.local import local_fit, local_weights, spanning
from bunchreg.numerics.one_sided import OneSidedFit, Sieve

# What a group's estimate holds, before one regression slope for each bandwidth.
FIELDS = ("selection", "curvature", "published", "jump", "density", "share", "limit", "size")
SELECTION, CURVATURE, PUBLISHED, JUMP, DENSITY, SHARE, LIMIT, SIZE = range(len(FIELDS))
_MOST_DISPERSION = 2.0  # the standard deviation of S over its mean
_LEAST_DISPERSION = 0.55  # a uniform has 0.577


@dataclass(frozen=True)
class Calibration:
    """The GMM weights of the one-sided fit, and its solution on the sample."""

    whitener: Floats
    fit: OneSidedFit | None = None


class Group:
    def __init__(
        self,
        dose: Floats,
        y: Floats,
        tuning: Tuning,
        method: Deconvolution,
        noise: literals.Noise | None,
    ) -> None:
        """`dose` has its zeros first."""
        self.tuning, self.method = tuning, method
        self.empirical = noise == "empirical" or (noise is None and method.fits_shapes)
        self.published_empirical = noise == "empirical"
        self.n_at = n_at = int(np.count_nonzero(dose == 0))
        self.y0, self.y1 = y[:n_at] - tuning.centre, y[n_at:] - tuning.centre
        self.doses, self.entry = np.unique(dose[n_at:], return_inverse=True)
        self.window = np.flatnonzero(dose[n_at:] < tuning.noise)
        self.near = dose[n_at:][self.window]
        self.residuals = y[n_at:][self.window] - np.interp(self.near, *tuning.curve)
        self.unit = max(abs(tuning.jump), tuning.jump_error)
        self.calibration: Calibration | None = None

    def __getstate__(self) -> dict[str, object]:
        """Without the tables of waves, which are large and quick to make again."""
        tables = ("_inversion", "_matching", "sieve")
        return {key: value for key, value in vars(self).items() if key not in tables}

    @cached_property
    def _inversion(self) -> tuple[Characteristic, Characteristic | None]:
        frequencies = inversion_frequencies(self.tuning.deconvolution)
        return self._transforms(frequencies, self.published_empirical)

    def _transforms(
        self, frequencies: Floats, empirical: bool
    ) -> tuple[Characteristic, Characteristic | None]:
        noise = Characteristic(self.residuals, frequencies) if empirical else None
        return Characteristic(self.y0, frequencies), noise

    @cached_property
    def _matching(self) -> tuple[Characteristic, Characteristic | None]:
        return self._transforms(self.tuning.frequencies, self.empirical)

    @cached_property
    def sieve(self) -> Sieve:
        tuning = self.tuning
        dispersion = np.sqrt(max(tuning.scale**2 - tuning.noise_sd**2, 0)) / self.unit
        return Sieve(
            tuning.frequencies * self.unit, 1 + 12 * np.clip(dispersion, 0.6, _MOST_DISPERSION)
        )

    def moments(self, weights: Floats) -> Moments:
        w0, w1 = weights[: self.n_at], weights[self.n_at :]
        mass = np.bincount(self.entry, w1)
        means = np.bincount(self.entry, w1 * self.y1) / np.where(mass > 0, mass, 1)
        limit = local_fit(self.doses, means, mass, 0.0, self.tuning.level, 1, KERNEL)[0]
        noise = local_weights(self.near, w1[self.window], self.tuning.noise, 1, KERNEL)[0]
        bunched = w0 / w0.sum()
        mean, noise_mean = bunched @ self.y0, noise @ self.residuals
        variance = max(noise @ self.residuals**2 - noise_mean**2, 0.0)
        excess = bunched @ self.y0**2 - mean**2 - variance
        jump = limit - mean
        share = w0.sum() / weights.sum()
        return Moments(
            mass, means, bunched, noise, limit, jump, share, noise_mean, variance, excess
        )

    @staticmethod
    def _observed(
        transforms: tuple[Characteristic, Characteristic | None], at: Moments
    ) -> tuple[Floats, Floats]:
        """The characteristic functions of S + ε and of ε."""
        outcome, noise = transforms
        t = outcome.frequencies
        total = outcome(at.bunched) * np.exp(-1j * t * at.limit)
        if noise is None:
            return total, np.exp(-0.5 * at.noise_variance * t * t)
        return total, noise(at.noise) * np.exp(-1j * t * at.noise_mean)

    def inverted(self, at: Moments, values: Floats) -> tuple[Floats, Floats]:
        """The published estimate of the density of S, and of its slope."""
        total, noise = self._observed(self._inversion, at)
        return invert(total / noise, self.tuning.deconvolution, values)

    def why_shapeless(self, at: Moments) -> Problem | None:
        """Why the data cannot tell the shape of S, or None if they can."""
        if abs(at.jump) < 2 * self.tuning.jump_error:
            return NO_JUMP
        if at.excess < 2 * self.tuning.excess_error:
            return HIDDEN
        if self._is_narrow(at):
            return TOO_NARROW
        return TOO_WIDE if at.excess > (_MOST_DISPERSION * at.jump) ** 2 else None

    def _is_narrow(self, at: Moments) -> bool:
        """Whether S varies less than any likely shape would, which makes g(0) collapse.

        A density that falls away from zero has at least a uniform's dispersion. One that rises at
        first, as when most rows are bunched, is allowed somewhat less than a normal latent has.
        """
        t = special.ndtri(at.share)
        depth = mills(t) + t
        least = min(_LEAST_DISPERSION, np.sqrt(1 - mills(t) * depth) / depth - 0.1)
        error = np.hypot(self.tuning.excess_error, 2 * least**2 * at.jump * self.tuning.jump_error)
        return bool(at.excess + error < (least * at.jump) ** 2)

    def noise_drift(self) -> float:
        """How far off the variance of S is, if the noise's trend goes on past the point."""
        tuning, t = self.tuning, special.ndtri(self.tuning.share)
        depth = tuning.mean_dose * (mills(t) + t) / (mills(-t) - t)  # under a normal latent
        excess = max(tuning.scale**2 - tuning.noise_sd**2, (_LEAST_DISPERSION * tuning.jump) ** 2)
        return float(abs(tuning.noise_slope) * depth / excess)

    def one_sided(self, at: Moments, ratio: float, on_sample: bool = False) -> OneSidedFit:
        """The sieve's fit, given f/F. That of the sample is kept from `calibrate`."""
        assert self.calibration is not None
        if on_sample and self.calibration.fit is not None:
            return self.calibration.fit
        total, noise = self._observed(self._matching, at)
        whitener, earlier = self.calibration.whitener, self.calibration.fit
        if at.jump > 0:  # S is negative, and conjugating turns it into |S|
            total, noise = total.conj(), noise.conj()
            whitener = whitener * np.repeat([1, -1], len(total))
        rounding = (self.tuning.step or 0) * ratio / 2
        start = None if earlier is None else earlier.parameters
        return self.sieve.fit(total, noise, whitener, rounding, start, self.tuning.gap * ratio)

    def calibrate(self, weights: Floats) -> None:
        """Weight the moments by their errors: in both transforms, and in the limit's location."""
        at, (outcome, noise) = self.moments(weights), self._matching
        t, w0, w1 = outcome.frequencies, weights[: self.n_at], weights[self.n_at :][self.window]
        total, blur = self._observed(self._matching, at)

        def stacked(values: Floats) -> Floats:
            return np.concatenate([values.real, values.imag])

        def rotated(covariance: Floats, factor: Floats) -> Floats:
            a, b = np.diag(factor.real), np.diag(factor.imag)
            rotation = np.block([[a, -b], [b, a]])
            return rotation @ covariance @ rotation.T

        ratio = total / blur
        ratio /= np.maximum(np.abs(ratio), 1)
        of_outcome = outcome.covariance(at.bunched**2 / w0, outcome(at.bunched))
        covariance = rotated(of_outcome, np.exp(-1j * t * at.limit))
        if noise is None:
            shift = stacked(0.5 * t * t * total) * self.tuning.excess_error
            covariance += np.outer(shift, shift)
        else:
            # Centring the residuals removes their mean's part in the error.
            of_noise = noise.covariance(at.noise**2 / w1, blur, slope=1j * t * blur)
            covariance += rotated(of_noise, ratio)
        shift = stacked(1j * t * total) * self.tuning.level_error
        # The ridge keeps nearly equal frequencies from turning into high moments of the far tail.
        covariance += np.outer(shift, shift) + 1e-3 / w0.sum() * np.eye(len(shift))
        self.calibration = Calibration(np.linalg.inv(np.linalg.cholesky(covariance)))
        if self.why_shapeless(at) is None:
            fit = self.one_sided(at, self._density(at, weights.sum(), True)[0] / at.share)
            self.calibration = Calibration(self.calibration.whitener, fit)

    def _density(self, at: Moments, size: float, on_lattice: bool) -> tuple[float, float]:
        step, bandwidth = self.tuning.step, self.tuning.density
        doses = self.doses - self.tuning.gap
        if on_lattice and step is not None:
            return lattice_density(doses, at.mass / size, step, bandwidth)
        return pinkse_schurter(doses, at.mass / size, bandwidth)

    def estimate(self, weights: Floats, on_sample: bool = False) -> Floats:
        """`FIELDS`, and then the regression slopes."""
        at, size, method = self.moments(weights), weights.sum(), self.method
        sign = np.sign(at.jump)
        paper_density = self._density(at, size, on_lattice=False)
        density, log_slope = paper_density if method.is_published else self._density(at, size, True)
        if not method.is_published:
            better = log_density_slope(
                self.doses - self.tuning.gap, at.mass, self.tuning.step, 6 * self.tuning.density
            )
            log_slope = log_slope if better is None else better
        (half,), (half_slope,) = self.inverted(at, np.zeros(1))
        published = sign * paper_density[0] / at.share / half if half > 0 else np.nan

        ratio = density / at.share
        tests = partial(self.why_shapeless, at), partial(self.one_sided, at, ratio, on_sample)
        found = method.at_zero(Evidence(at, self.unit, *tests, (half, half_slope)))
        selection = sign * ratio * found.inverse
        curvature = selection * (log_slope - sign * ratio * found.bend)
        slopes = [
            local_fit(self.doses, at.means, at.mass, 0.0, h, self.tuning.slope_degree, KERNEL)[1]
            for h in self.tuning.slopes
        ]
        return np.array(
            [selection, curvature, published, at.jump, density, at.share, at.limit, size, *slopes]
        )

    def reach(self, weights: Floats, doses: Floats, bandwidth: float | None) -> Floats:
        """A bandwidth for E[Y|X] at each dose: the level's, widened where doses are sparse."""
        mass = np.bincount(self.entry, weights[self.n_at :])
        level = self.tuning.level
        widths = [bandwidth or max(level, spanning(self.doses - x, mass, 3, 30)) for x in doses]
        return np.array(widths)

    def regression(self, weights: Floats, doses: Floats, reach: Floats, width: float) -> Floats:
        """E[Y|X] at each dose, and the weight of the rows within `width` of it."""
        at = self.moments(weights)
        means = [
            local_fit(self.doses, at.means, at.mass, x, h, 1, KERNEL)[0]
            for x, h in zip(doses, reach, strict=True)
        ]
        return np.array([means, [at.mass[np.abs(self.doses - x) < width].sum() for x in doses]])
