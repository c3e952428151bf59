"""The density at zero of a positive variable that is seen only through noise.

Fourier inversion returns the middle of the jump at zero. Here the density is modelled on the
half line instead. Several shapes are each fitted to the characteristic function by GMM, and
averaged by how well they fit, with the truncated normal favoured where the data are silent.
The variable is measured in units of its mean.
"""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats


@dataclass(frozen=True)
class Shape:
    """log g(u) = a·u + a quadratic up to each of `knots` − (b·u)^`power`."""

    name: str
    penalty: float  # how much better than the truncated normal it must fit, in chi-squared
    power: float = 0.0
    knots: tuple[float, ...] = ()


SHAPES = (
    Shape("truncated normal", 0, power=2),
    Shape("cubic tail", 4, power=3),
    Shape("steep tail", 5, power=5),
    Shape("soft edge", 6, power=10),
    Shape("hard edge", 6, power=30),
    Shape("exponential tail", 4, knots=(2.5,)),
    Shape("log-spline, 3 terms", 8, knots=(1.2, 3.5)),
    Shape("log-spline, 4 terms", 13, knots=(0.7, 1.6, 3.5)),
)
_PENALTIES = np.array([shape.penalty for shape in SHAPES])
_POWERS = np.array([shape.power for shape in SHAPES])[:, None]
_WIDTH = 5  # a, three quadratics, and log b
# A faint pull toward the starting shape gives every fit an optimum, however little the data say.
_PULL = 0.1
# The true shape is none of these, so the runners-up count for more in the doubt than in the fit.
_TEMPERING = 0.55
_LEGENDRE = np.polynomial.legendre.leggauss(160)


@dataclass(frozen=True)
class OneSidedFit:
    at_zero: float
    log_slope: float
    density: Floats  # on the sieve's nodes
    shares: Floats  # of each shape in the average
    misfit: float  # the best shape's J statistic
    parameters: Floats
    shape_error: float  # how far log g(0) differs between the shapes that the data leave open


class Sieve:
    def __init__(self, frequencies: Floats, reach: float) -> None:
        self.frequencies = frequencies
        self.nodes, self.spacing = reach * (_LEGENDRE[0] + 1) / 2, reach * _LEGENDRE[1] / 2
        self.waves = np.exp(1j * np.outer(self.nodes, frequencies))
        self.terms = np.zeros((len(SHAPES), _WIDTH, len(self.nodes)))
        self.terms[:, 0] = self.nodes
        self.start = np.zeros((len(SHAPES), _WIDTH))
        for place, shape in enumerate(SHAPES):
            for term, knot in enumerate(shape.knots, start=1):
                self.terms[place, term] = self.nodes**2 - np.maximum(self.nodes - knot, 0) ** 2
            self.start[place, [0, -1]] = (-0.2, -0.8) if shape.power else (-1.0, 0.0)

    def _densities(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Each shape's mass on the nodes, its density at zero, and the terms of its score."""
        exponent = np.minimum(_POWERS * (parameters[:, -1:] + np.log(self.nodes)), 7.0)
        tail = np.exp(exponent) * (_POWERS > 0)
        log_density = (parameters[:, None] @ self.terms)[:, 0] - tail
        peak = log_density.max(axis=1, keepdims=True)
        mass = np.exp(log_density - peak) * self.spacing
        total = mass.sum(axis=1, keepdims=True)
        terms = self.terms.copy()
        terms[:, -1] = -_POWERS * tail
        return mass / total, (np.exp(-peak) / total)[:, 0], terms

    def _transform(self, parameters: Floats, rounding: float, gap: float) -> tuple[Floats, Floats]:
        """Each shape's characteristic function, and its derivatives in the parameters."""
        mass, at_zero, terms = self._densities(parameters)
        weighted = terms * mass[:, None]
        means = weighted.sum(axis=2, keepdims=True)
        value = (mass @ self.waves.view(float)).view(complex)
        slopes = (weighted @ self.waves.view(float)).view(complex) - means * value[:, None]
        if rounding or gap:
            # A rounded dose moves the edge by half a step of the selection slope, and adds that
            # much uniform noise to the unbunched rows. A gap moves the edge alone.
            angle = self.frequencies * (rounding / at_zero)[:, None]
            mild = np.minimum(angle, 2.0)
            shift, blur = angle + self.frequencies * (gap / at_zero)[:, None], np.sinc(mild / np.pi)
            factor = np.exp(-1j * shift) / blur
            elasticity = -1j * shift + (1 - np.cos(mild) / blur) * (angle < 2)
            slopes = factor[:, None] * (slopes + means * (value * elasticity)[:, None])
            value = value * factor
        return value, slopes

    def fit(
        self,
        target: Floats,
        noise: Floats,
        whitener: Floats,
        rounding: float,
        start: Floats | None,
        gap: float = 0.0,
    ) -> OneSidedFit:
        """Match target = transform × noise.

        `rounding` is half a step, and `gap` the stretch with no dose, each times f/F.
        """

        def whitened(values: Floats) -> Floats:
            return np.concatenate([values.real, values.imag], axis=-1) @ whitener.T

        pull = np.broadcast_to(_PULL * np.eye(_WIDTH), (len(SHAPES), _WIDTH, _WIDTH))

        def evaluate(parameters: Floats) -> tuple[Floats, Floats, Floats]:
            value, slopes = self._transform(parameters, rounding, gap)
            residuals = np.hstack(
                [whitened(target - value * noise), _PULL * (self.start - parameters)]
            )
            jacobian = np.concatenate([whitened(slopes * noise), pull], axis=2)
            return np.nan_to_num((residuals**2).sum(axis=1), nan=np.inf), residuals, jacobian

        # Levenberg-Marquardt on all shapes at once, which is several times faster than a loop.
        parameters = (self.start if start is None else start).copy()
        misfit, residuals, jacobian = evaluate(parameters)
        damping = np.full(len(SHAPES), 1e-4)
        for _ in range(500 if start is None else 25):
            products = jacobian @ jacobian.transpose(0, 2, 1)
            gradient = jacobian @ residuals[:, :, None]
            ridge = damping[:, None] * products.diagonal(axis1=1, axis2=2)
            step = np.linalg.solve(products + ridge[:, :, None] * np.eye(_WIDTH), gradient)[:, :, 0]
            promised = (step * gradient[:, :, 0]).sum(axis=1)
            contender = misfit + _PENALTIES - 5 * promised < (misfit + _PENALTIES).min() + 40
            if promised[contender].max(initial=0) < (1e-18 if start is None else 1e-3):
                break
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
            trial = evaluate(parameters + step)
            better = trial[0] <= misfit * (1 + 1e-11)
            # Near the optimum the misfit is too flat to judge a step by, but its slope is not.
            overshot = (step * (trial[2] @ trial[1][:, :, None])[:, :, 0]).sum(
                axis=1
            ) < -0.5 * promised
            parameters[better] += step[better]
            for current, new in zip((misfit, residuals, jacobian), trial, strict=True):
                current[better] = new[better]
            damping = np.where(better & ~overshot, damping / 3, np.maximum(damping * 10, 1e-5))

        score = misfit + _PENALTIES
        shares = np.exp((score.min() - score) / 2)
        shares /= shares.sum()
        mass, at_zero, _ = self._densities(parameters)
        logs, open_shares = np.log(np.maximum(at_zero, 1e-300)), shares**_TEMPERING
        open_shares /= open_shares.sum()
        return OneSidedFit(
            at_zero=float(np.exp(shares @ logs)),
            log_slope=float(shares @ parameters[:, 0]),
            density=shares @ mass / self.spacing,
            shares=shares,
            misfit=float(misfit.min()),
            parameters=parameters,
            shape_error=float(np.sqrt(open_shares @ (logs - shares @ logs) ** 2)),
        )
