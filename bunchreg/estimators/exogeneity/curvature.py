"""How much curvature would explain a jump, when no dose is seen close to the point."""

from collections.abc import Mapping, Sequence

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.design.point import Point
from bunchreg.estimators.shared.rounding import Rounding, rounding_beside
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.sandwich import sandwich
from bunchreg.numerics.linear import gram, least_squares
from bunchreg.report.summary import Facts

_DOSES = 8  # the nearest ones, on which the bend is measured
# A logarithm's coefficient of 1 gives a jump of 0.8 under log(1 + x), 1.3 under a square root and
# 3.5 under a fourth root.
_USUAL, _STEEPEST = 1.3, 5.0
_PLAUSIBLE_RATIO = 4.0  # of the jump to the effect that later steps would have over the gap


def check_gaps(
    design: Design, points: Sequence[Point], net: Mapping[str, Floats], jumps: Estimates
) -> tuple[Facts, list[Finding]]:
    """Each treatment's rounding, and the curvature that would explain each point's rejection.

    `jumps` has one estimate for each point, or several for a single point. `net` has, for each
    treatment, the outcome less the other terms' part.
    """
    roundings: dict[str, Rounding | None] = {}
    settings, findings = [], []
    for point, own in zip(points, np.split(np.arange(len(jumps.names)), len(points)), strict=True):
        name = point.variable
        if name not in roundings and point.has_mass:
            doses = point.dose(design.variables[name])
            roundings[name] = found = rounding_beside(
                point, doses[doses > 0], design.weights[doses > 0]
            )
            if found is not None:
                settings.append(found.setting(name, "so the fit is extended across that gap"))
                findings += found.warnings
        rounding, rejected = roundings.get(name), own[jumps.pvalues[own] < 0.05]
        if rounding is not None and len(rejected):
            jump, error = jumps.values[rejected[0]], jumps.errors[rejected[0]]
            findings.append(_curvature_needed(design, point, net[name], rounding.step, jump, error))
    return settings, findings


def _curvature_needed(
    design: Design, point: Point, outcome: Floats, step: float, jump: float, jump_error: float
) -> Finding:
    """`outcome` is net of the controls, and `jump` is its mean at the point less its limit."""
    values = design.variables[point.variable]
    doses = point.dose(values) / step
    piles = [p.at for p in design.all_points if p.variable == point.variable]
    free = (doses > 0) & ~np.isin(values, piles)
    seen = np.unique(np.round(doses[free]))
    seen = seen[seen > 0][:_DOSES]
    near = free & (doses < seen[-1] + 0.5)
    weights = design.weights * near
    columns = np.column_stack([np.ones(design.n), doses, np.log(np.where(near, doses, 1))])
    slope = float(least_squares(columns[:, :2], outcome, weights)[0][1])
    coefficients, null = least_squares(columns, outcome, weights)
    at_point = np.average(outcome, weights=design.weights * (doses == 0))
    first_move = coefficients @ [1, seen[0], np.log(seen[0])] - at_point
    nearest, last = point.value(step * seen[[0, -1]])
    text = (
        f"The test has no row between {point} and {nearest:g}, so curvature there would look "
        f"like a jump. The jump vanishes if that first move has an effect of {first_move:.3g}, "
        f"while later moves of {step:g}, as far as {last:g}, average {slope:.3g}."
    )
    if null is not None:
        text += " There are too few treatment values to see any curvature."
        return Finding("curvature-could-explain", text)
    errors = (outcome - columns @ coefficients) * near
    cov = sandwich(
        gram(columns, weights), lambda rows: columns[rows] * errors[rows, None], sample_of(design)
    )
    # Positive when the nearest doses bend the way that would produce this jump.
    bend, error = -np.sign(jump) * coefficients[2], np.sqrt(cov[2, 2])

    def could_explain(ratio: float) -> bool:
        # The errors add, since noise at the first value both widens the jump and hides the bend.
        return bool(abs(jump) - ratio * bend < 2 * (jump_error + ratio * error))

    if bend > 2 * error and could_explain(_STEEPEST):
        remedy = "Read the rejection as endogeneity only if that first effect is implausible."
        text += f" The next values do bend that way. {remedy}"
        return Finding("curvature-could-explain", text)
    if not could_explain(_USUAL):
        text += " The next values give no sign of so sharp a bend."
        return Finding.note("curvature-unlikely", text)
    if abs(jump) <= _PLAUSIBLE_RATIO * abs(slope) * seen[0]:
        text += " The next values are too noisy to rule that out."
        return Finding("curvature-could-explain", text)
    text += " The next values are too noisy to rule that out, but the jump dwarfs their effect."
    return Finding.note("curvature-unlikely", text)
