"""The four ways to find g(0), the density at zero of the selection term S among the bunched."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.core.literals import Deconvolution as Name
from bunchreg.errors import EstimationError
from bunchreg.estimators.ame.problems import Problem
from bunchreg.numerics.families import mills
from bunchreg.numerics.one_sided import OneSidedFit


@dataclass(frozen=True)
class Moments:
    """What the weights say near the point."""

    mass: Floats
    means: Floats
    bunched: Floats  # weights of the bunched rows, summing to one
    noise: Floats  # loadings that carry the other rows' residuals to the point
    limit: float
    jump: float
    share: float
    noise_mean: float
    noise_variance: float
    excess: float  # the variance of S


@dataclass(frozen=True)
class AtZero:
    """1/g(0), and g′(0)/g(0)²."""

    inverse: float
    bend: float


@dataclass(frozen=True)
class Evidence:
    """What a group's weights say, for a method to read g(0) from."""

    at: Moments
    unit: float  # of the outcome, in the sieve
    why_shapeless: Callable[[], Problem | None]
    one_sided: Callable[[], OneSidedFit]
    inverted: tuple[float, float]  # Fourier inversion's density at zero, and its slope


class Deconvolution(ABC):
    """One choice of `deconvolution=`."""

    label: str  # of its column in the summary
    suffix: str  # of the method's name in a table
    description: str
    fits_shapes = False  # whether it calibrates the one-sided sieve, with empirical noise
    needs_normal_noise = False
    is_published = False  # whether it also takes the paper's density of the dose
    overstates = False

    @abstractmethod
    def at_zero(self, evidence: Evidence) -> AtZero:
        """The density of S at zero."""


class OneSided(Deconvolution):
    """A density on the half line, or a plain shape where the data cannot tell it."""

    label, suffix, description = "One-sided", "", "fitting a density that lies on one side of zero"
    fits_shapes = True

    def at_zero(self, evidence: Evidence) -> AtZero:
        """From the sieve's average; otherwise as for a normal latent dose, or an exponential S."""
        at = evidence.at
        sign, problem = np.sign(at.jump), evidence.why_shapeless()
        if problem is None:
            fit = evidence.one_sided()
            return AtZero(evidence.unit / fit.at_zero, -sign * fit.log_slope / fit.at_zero)
        if not problem.suggests_normal:
            return AtZero(abs(at.jump), sign)
        t = special.ndtri(at.share)
        return AtZero(abs(at.jump) / (mills(t) * (mills(t) + t)), -sign * t / mills(t))


class Published(Deconvolution):
    """Section 5, which finds the middle of the jump in g."""

    label, suffix, description = "Published", ", published", "Fourier inversion, as published"
    is_published = overstates = True
    part = 1.0  # of g(0) that inversion is taken to find

    def at_zero(self, evidence: Evidence) -> AtZero:
        """By Fourier inversion (Lemma 2)."""
        density, slope = evidence.inverted
        if not density > 0:
            raise EstimationError(
                "The deconvolved density is not positive at zero. Use the default "
                "deconvolution='one_sided', or a wider deconvolution bandwidth."
            )
        return AtZero(self.part / density, self.part / density * slope / density)


class Kernel(Published):
    """The same, doubled."""

    label, suffix = "Kernel", ", kernel"
    description = "Fourier inversion, doubled for the jump at zero"
    is_published = overstates = False
    part = 0.5


class Normal(Deconvolution):
    """Remark 5.2."""

    label, suffix, description = "Normal", ", normal", "a normal density (Remark 5.2)"
    needs_normal_noise = overstates = True

    def at_zero(self, evidence: Evidence) -> AtZero:
        """From the mean and the variance of S."""
        at = evidence.at
        if not at.excess > 0:
            raise EstimationError(
                "The outcome varies no more at the bunching point than beside it, so Remark 5.2 "
                "has no variance for the selection term. Use the default "
                "deconvolution='one_sided'."
            )
        inverse = np.sqrt(2 * np.pi * at.excess) * np.exp(at.jump**2 / (2 * at.excess))
        return AtZero(inverse, -inverse * at.jump / at.excess)


METHODS: dict[Name, Deconvolution] = {
    "one_sided": OneSided(),
    "kernel": Kernel(),
    "published": Published(),
    "normal": Normal(),
}
