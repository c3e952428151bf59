"""Whether a second sample describes the same people as the main one."""

import numpy as np

from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.data.columns import codes_of
from bunchreg.design.second_sample import OPTION
from bunchreg.estimators.correction.audit.shifts import FinishedFit
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import variance_of_sum
from bunchreg.numerics.linear import least_squares
from bunchreg.numerics.weighted import mean_by

_CLEAR, _MATERIAL = 3.5, 0.1  # a gap in mean doses: in standard errors, and as a share of the mean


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
