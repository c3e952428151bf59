"""Empirical characteristic functions, and deconvolution by Fourier inversion."""

import numpy as np

from bunchreg.core.arrays import Floats

_NODES, _SPACING = np.polynomial.legendre.leggauss(48)
_NODES, _SPACING = (_NODES + 1) / 2, _SPACING / 2
_KERNEL = (1 - _NODES**2) ** 3  # the transform of the kernel in R's decon


class Characteristic:
    """The sum of weight·exp(it·value) at fixed frequencies, for any weights.

    Values are put in narrow bins and expanded about each bin's centre, so a new set of weights
    costs three passes and no trigonometry. The relative error is below 1e-7.
    """

    def __init__(self, values: Floats, frequencies: Floats) -> None:
        width = 0.04 / frequencies.max()
        centres, self.bins = np.unique(np.round(values / width), return_inverse=True)
        self.offsets = values - width * centres[self.bins]
        self.frequencies, self.centres = frequencies, width * centres
        self.waves = np.exp(1j * width * np.outer(centres, frequencies))

    def __call__(self, weights: Floats) -> Floats:
        moved = weights * self.offsets
        sums = np.array([np.bincount(self.bins, w) for w in (weights, moved, moved * self.offsets)])
        level, first, second = (sums @ self.waves.view(float)).view(complex)
        return level + 1j * self.frequencies * first - self.frequencies**2 / 2 * second

    def covariance(self, variances: Floats, mean: Floats, slope: Floats | float = 0.0) -> Floats:
        """Of the real and then the imaginary parts of exp(it·value) − mean − slope·value."""
        centred = self.waves - mean - slope * self.centres[:, None]
        parts = np.hstack([centred.real, centred.imag])
        return (parts.T * np.bincount(self.bins, variances)) @ parts


def inversion_frequencies(bandwidth: float) -> Floats:
    return _NODES / bandwidth


def invert(ratio: Floats, bandwidth: float, at: Floats) -> tuple[Floats, Floats]:
    """The kernel estimate of a density and its slope, from its transform at those frequencies."""
    t = inversion_frequencies(bandwidth)
    terms = np.exp(-1j * np.outer(at, t)) * (ratio * _KERNEL * _SPACING / (np.pi * bandwidth))
    return terms.real.sum(axis=1), (-1j * t * terms).real.sum(axis=1)


def rule_of_thumb(noise_sd: float, count: float) -> float:
    """Fan's (1991) bandwidth for normal noise, the default of R's decon."""
    return float(noise_sd / np.sqrt(np.log(count) / 2))


def mise_bandwidth(noise_sd: float, signal_sd: float, count: float) -> float:
    """The normal-reference bandwidth of Delaigle and Gijbels (2004)."""
    trials = rule_of_thumb(noise_sd, count) * np.geomspace(0.3, 5, 200) + signal_sd * np.geomspace(
        1e-3, 1, 200
    )
    inflation = np.exp(np.minimum((noise_sd * _NODES / trials[:, None]) ** 2, 600))
    variance = inflation @ (_KERNEL**2 * _SPACING) / (np.pi * count * trials)
    squared_bias = 9 * trials**4 * 3 / (8 * np.sqrt(np.pi) * signal_sd**5)
    return float(trials[np.argmin(variance + squared_bias)])
