"""Whether a second sample describes the same people as the main one."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.data.columns import codes_of
from bunchreg.design.design import Design
from bunchreg.design.second_sample import OPTION
from bunchreg.estimators.correction.audit.shifts import FinishedFit
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import sandwich, variance_of_sum
from bunchreg.numerics.linear import gram, least_squares
from bunchreg.numerics.weighted import mean_by, quantiles, spread

_CLEAR, _MATERIAL = 3.5, 0.1  # a gap in mean doses: in standard errors, and as a share of the mean
_CLEAR_SLOPE = 4.0  # standard errors
_OTHER_UNITS = 2.0  # a ratio of deviations; pounds to kilograms is 2.2
_TYPICAL = 1.7  # the ratio that typical distances must show as well


def _typical_distance(values: Floats, weights: Floats) -> float:
    """The median distance from the median, among rows off it. A few huge values cannot move it."""
    gaps = np.abs(values - quantiles(values, weights, 0.5))
    return float(quantiles(gaps[gaps > 0], weights[gaps > 0], 0.5)) if gaps.any() else 0.0


def _slopes(design: Design, places: list[int]) -> tuple[pd.Series, pd.Series]:
    """Those of the dose on these columns, and their variances."""
    basis = design.basis(places)
    matrix = basis.transform(design.working())
    (dose,) = design.index_on(matrix).net(design.weights, design.dose)
    solution = least_squares(matrix, dose, design.weights)[0]
    errors = (dose - matrix @ solution)[:, None]
    products = gram(matrix, design.weights)
    cov = sandwich(products, lambda rows: matrix[rows] * errors[rows], sample_of(design))
    names, variances = design.names(basis.kept), np.diag(basis.back @ cov @ basis.back.T)
    return pd.Series(basis.back @ solution, names), pd.Series(variances, names)


@check_of("the second sample's controls", "other-population")
def other_controls(fit: FinishedFit) -> Iterator[Finding]:
    """A control in other units has another spread, and one with another sign another slope."""
    design, second = fit.base, fit.model.setup.spec.second
    if second is None:
        return
    both = design, second.alone(design)
    (ours, own_variance), (theirs, variance) = (_slopes(own, own.exogenous) for own in both)
    is_clear = (ours - theirs).abs() > _CLEAR_SLOPE * np.sqrt(own_variance + variance)
    is_reversed = (is_clear & (ours * theirs < 0)).reindex(design.column_names, fill_value=False)
    for name in design.control_variables:
        if design.is_categorical(name):
            continue
        first, other = (spread(own.variables[name], own.weights) for own in both)
        is_dummy = all(np.isin(own.variables[name], (0, 1)).all() for own in both)
        problem = ""
        low, high = sorted(_typical_distance(own.variables[name], own.weights) for own in both)
        is_wider = max(first, other) > _OTHER_UNITS * min(first, other) and high > _TYPICAL * low
        if is_wider and not is_dummy:
            problem = (
                f"has a standard deviation of {first:.3g} in the main data, but of {other:.3g}"
            )
        elif any(is_reversed[c.name] for c in design.columns if c.variables == {name}):
            problem = (
                f"goes with {design.point.variable} one way in the main data, but the other way"
            )
        if problem:
            yield Finding(
                "other-population",
                f"{name} {problem} in {OPTION}. The first step then does not describe the main "
                f"data. Give {name} the same units and the same sign in both samples.",
            )


@check_of("the second sample", "other-population")
def other_population(fit: FinishedFit) -> list[Finding]:
    """Rows with like controls should have like doses in both samples."""
    design, second = fit.base, fit.model.setup.spec.second
    if second is None:
        return []
    alone = second.alone(design)
    basis = alone.basis(alone.exogenous)
    slopes = least_squares(basis.transform(alone.stored), alone.dose, alone.weights)[0]
    ours, theirs = (
        own.dose - basis.transform(own.stored[:, own.exogenous]) @ slopes for own in (design, alone)
    )
    for name in design.effects:
        codes, other = (codes_of(own.variables[name]) for own in (design, alone))
        levels = np.nan_to_num(mean_by(other, theirs, alone.weights, codes.max() + 1))
        ours, theirs = ours - levels[codes], theirs - levels[other]
    means, variance = [], 0.0
    for own, residuals in ((design, ours), (alone, theirs)):
        means.append(np.average(residuals, weights=own.weights))
        variance += variance_of_sum((residuals - means[-1]) / own.weights.sum(), sample_of(own))
    gap, mean = means[0] - means[1], np.average(design.dose, weights=design.weights)
    if abs(gap) <= max(_CLEAR * np.sqrt(variance), _MATERIAL * mean):
        return []
    point = design.point
    message = (
        f"{point.variable} averages {point.value(mean):.4g} in the main data, but rows of {OPTION} "
        f"with the same controls average {point.value(mean - gap):.4g}. The first step then does "
        f"not describe the main data. Check that {point.variable} has the same units and limits in "
        "both samples, and that they are weighted to the same population."
    )
    return [Finding("other-population", message)]
