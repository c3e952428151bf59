"""The bandwidths of one group of rows, and everything else that draws hold fixed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats
from bunchreg.core.keywords import Numbers
from bunchreg.errors import OptionError
from bunchreg.numerics.deconvolution import mise_bandwidth, rule_of_thumb
from bunchreg.numerics.density import density_bandwidth
from bunchreg.numerics.local import local_fit, local_weights, spanning, undersmoothed_bandwidth
from bunchreg.numerics.weighted import bin_codes, mean_by, quantiles, spread, tabulate

KERNEL = "triangular"
BANDWIDTHS = ("slope", "level", "density", "noise", "deconvolution")
_DOSES_FOR_A_QUADRATIC = 6
_CLEAR = 2.5  # standard errors, beyond which a curvature is taken as real


class Bandwidths(TypedDict, total=False):
    """Those that the user set, by name."""

    slope: Numbers
    level: float
    density: float
    noise: float
    deconvolution: float | literals.BandwidthRule


def read_bandwidths(bandwidth: Numbers | Bandwidths | None) -> Bandwidths:
    """The user's bandwidths, checked. Bare numbers follow the paper's Table 1."""
    if bandwidth is None:
        return {}
    if not isinstance(bandwidth, Mapping):
        slopes = options.reals("bandwidth", bandwidth, 0)
        return {"slope": pd.unique(slopes), "level": slopes.min(), "density": slopes.min()}
    for key, value in bandwidth.items():
        name = f"bandwidth[{options.choice('a key of bandwidth', key, BANDWIDTHS)!r}]"
        if key == "deconvolution" and isinstance(value, str):
            options.word(name, value, literals.BandwidthRule)
        else:
            (options.reals if key == "slope" else options.real)(name, value, 0)
    return bandwidth


def slope_bandwidths(chosen: Bandwidths) -> tuple[float, ...]:
    """The distinct slope bandwidths that the user set."""
    return tuple(dict.fromkeys(np.ravel(np.asarray(chosen.get("slope", ()), dtype=float)).tolist()))


_RULES: dict[literals.BandwidthRule, Callable[[float, float, float], float]] = {
    "rule": lambda noise, signal, count: rule_of_thumb(noise, count),
    "mise": mise_bandwidth,
}


@dataclass(frozen=True)
class Tuning:
    slopes: tuple[float, ...]
    slope_degree: int
    level: float
    density: float
    noise: float
    deconvolution: float
    step: float | None  # of a lattice of doses
    gap: float  # beyond the point, in which no dose is recorded
    curve: tuple[Floats, Floats]  # E[Y|X] at some doses, for residuals
    centre: float  # of the bunched outcomes
    scale: float  # their standard deviation
    noise_sd: float
    share: float  # of the rows that are bunched
    mean_dose: float  # of the others
    jump: float
    jump_error: float
    excess_error: float  # of the bunched rows' variance less the noise's
    level_error: float
    noise_slope: float  # of its variance in the dose, if that is clear; otherwise 0
    frequencies: Floats


def _standard_error(loadings: Floats, values: Floats, weights: Floats) -> float:
    return float(np.sqrt((loadings * values) ** 2 @ (1 / weights)))


def _mean_curve(
    dose: Floats, y: Floats, weights: Floats, bandwidth: float
) -> tuple[Floats, Floats]:
    bins = bin_codes(dose, weights, 400)
    x = mean_by(bins, dose, weights)
    means = mean_by(bins, y, weights)
    mass = np.bincount(bins, weights)
    spaced = x[np.linspace(0, len(x) - 1, 80).astype(int)]
    knots = np.unique(np.append(spaced, [dose.min(), dose.max()]))
    fits = [
        local_fit(x, means, mass, at, max(bandwidth, spanning(x - at, mass, 3, 50)), 1, KERNEL)[0]
        for at in knots
    ]
    return knots, np.array(fits)


def _curvature(
    dose: Floats, y: Floats, weights: Floats, width: float, kernel: str
) -> tuple[float, float, Floats]:
    """A local quadratic's coefficient on the square, its standard error, and the residuals."""
    loadings = local_weights(dose, weights, width, 2, kernel)
    errors = y - np.polynomial.polynomial.polyval(dose, loadings @ y)
    return float(loadings[2] @ y), _standard_error(loadings[2], errors, weights), errors


def _noise_bandwidth(dose: Floats, squares: Floats, weights: Floats) -> float:
    """The widest window in which the noise's variance is linear in the dose."""
    floor = spanning(dose, weights, 4, 100)
    for share in (0.99, 0.75, 0.5, 0.25):
        width = max(float(quantiles(dose, weights, share)), floor)
        curvature, error, _ = _curvature(dose, squares, weights, width, KERNEL)
        if abs(curvature) < _CLEAR * error:
            break
    return width


def _frequencies(residuals: Floats, weights: Floats, scale: float) -> Floats:
    """From low enough to see the mean, up to where the noise leaves little signal."""
    trials = np.linspace(1.5, 12, 43) / scale
    bins = bin_codes(residuals, weights, 500)
    waves = np.exp(1j * np.outer(trials, mean_by(bins, residuals, weights)))
    floor = weights.sum() * max(0.05, 5 / np.sqrt(weights.sum()))
    faint = np.abs(waves @ np.bincount(bins, weights)) < floor
    return np.geomspace(0.4 / scale, trials[np.argmax(faint)] if faint.any() else trials[-1], 9)


def _slope_rule(dose: Floats, y: Floats, weights: Floats) -> tuple[float, int]:
    """A bandwidth and a degree for the regression slope.

    Where few distinct doses keep the window from narrowing, a line's bias would outlast its
    standard error, so a quadratic takes up the curvature.
    """
    width = undersmoothed_bandwidth(dose, y, weights, 1, KERNEL, derivative=1)
    if width > spanning(dose, weights, 3) or len(np.unique(dose)) < _DOSES_FOR_A_QUADRATIC:
        return width, 1
    # A quadratic is two or three times as noisy, so the curvature must be clear and must matter.
    floor = spanning(dose, weights, _DOSES_FOR_A_QUADRATIC)
    reach = max(float(quantiles(dose, weights, 0.75)), floor)
    curvature, error, residuals = _curvature(dose, y, weights, reach, "uniform")
    line = local_weights(dose, weights, width, 1, KERNEL)[1]
    matters = abs(curvature * (line @ dose**2)) > _standard_error(line, residuals, weights) / 2
    if abs(curvature) > _CLEAR * error and matters:
        return undersmoothed_bandwidth(dose, y, weights, 2, KERNEL, derivative=1), 2
    return width, 1


def tune(
    dose: Floats,
    y: Floats,
    weights: Floats,
    step: float | None,
    chosen: Bandwidths,
    gap: float = 0.0,
) -> Tuning:
    """Every bandwidth of one cell, chosen once and kept across draws."""
    at = dose == 0
    y0, w0, x, y1, w1 = y[at], weights[at], dose[~at], y[~at], weights[~at]
    distinct, counts = tabulate(x, w1)
    for key, value in chosen.items():
        if key != "deconvolution" and (least := np.min(np.asarray(value))) <= distinct[1]:
            raise OptionError(
                f"The {key} bandwidth, {least:g}, spans fewer than two distinct treatment values. "
                f"Use one above {distinct[1]:g}, or leave it out."
            )
    level = chosen.get("level") or gap + undersmoothed_bandwidth(x - gap, y1, w1, 1, KERNEL)
    slopes, slope_degree = slope_bandwidths(chosen), 1
    if not slopes:
        width, slope_degree = _slope_rule(x - gap, y1, w1)
        slopes = (gap + width,)
    curve = _mean_curve(x, y1, w1, level)
    residuals = y1 - np.interp(x, *curve)
    noise = chosen.get("noise") or _noise_bandwidth(x, residuals**2, w1)

    centre, scale = float(np.average(y0, weights=w0)), spread(y0, w0)
    at_level, at_noise = (local_weights(x, w1, width, 1, KERNEL)[0] for width in (level, noise))
    variance = max(at_noise @ residuals**2 - (at_noise @ residuals) ** 2, 1e-6 * scale**2)
    level_error = _standard_error(at_level, residuals, w1)
    excess_error = np.hypot(
        _standard_error(at_noise, residuals**2 - variance, w1),
        _standard_error(w0 / w0.sum(), (y0 - centre) ** 2 - scale**2, w0),
    )
    tilt = local_weights(x, w1, noise, 1, KERNEL)[1]
    trend = float(tilt @ residuals**2)
    smoothing = chosen.get("deconvolution", "rule")
    if isinstance(smoothing, str):
        signal = np.sqrt(max(scale**2 - variance, excess_error))
        smoothing = _RULES[smoothing](np.sqrt(variance), signal, w0.sum())
    return Tuning(
        slopes=slopes,
        slope_degree=slope_degree,
        level=level,
        density=chosen.get("density") or density_bandwidth(distinct - gap, counts, step),
        noise=noise,
        deconvolution=smoothing,
        step=step,
        gap=gap,
        curve=curve,
        centre=centre,
        scale=scale,
        noise_sd=float(np.sqrt(variance)),
        share=float(w0.sum() / weights.sum()),
        mean_dose=float(np.average(x, weights=w1)),
        jump=float(at_level @ y1 - centre),
        jump_error=float(np.hypot(level_error, scale / np.sqrt(w0.sum()))),
        excess_error=float(excess_error),
        level_error=level_error,
        noise_slope=trend * (abs(trend) > 3 * _standard_error(tilt, residuals**2 - variance, w1)),
        frequencies=_frequencies(residuals[x < noise], w1[x < noise], scale),
    )
