"""How much curvature would explain a jump, when no dose is seen close to the point."""

from collections.abc import Mapping, Sequence

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import rows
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
    findings: list[Finding] = []
    settings = []
    for point, own in zip(points, np.split(np.arange(len(jumps.names)), len(points)), strict=True):
        name, doses = point.variable, point.dose(design.variables[point.variable])
        if (doses < 0).any():  # with rows on both sides, no one gap is to blame
            continue
        if name not in roundings:
            roundings[name] = found = rounding_beside(
                point, doses[doses > 0], design.weights[doses > 0]
            )
            if found is not None:
                settings.append(found.setting(name, "so the fit is extended across that gap"))
                findings += found.warnings
        rounding, rejected = roundings[name], own[jumps.pvalues[own] < 0.05]
        if rounding is not None and len(rejected):
            jump, error = jumps.values[rejected[0]], jumps.errors[rejected[0]]
            findings.append(_curvature_needed(design, point, net[name], rounding, jump, error))
    return settings, findings


def _curvature_needed(
    design: Design,
    point: Point,
    outcome: Floats,
    rounding: Rounding,
    jump: float,
    jump_error: float,
) -> Finding:
    """`outcome` is net of the controls, and `jump` is its mean at the point less its limit."""
    name, values, step = point.variable, design.variables[point.variable], rounding.step
    piles = [other.at for other in design.all_points if other.variable == name]
    doses = point.dose(values) / step
    # The grid starts at the variable's first point, and a second point may lie off it.
    on_grid = point.dose(piles[0] + rounding.lattice.nearest(values - piles[0])) / step
    free = (doses > 0) & ~np.isin(values, piles)
    seen = np.unique(on_grid[free & (on_grid > 1e-6)])[:_DOSES]
    if len(seen) < 3:
        text = f"{name} has too few values beside {point} to tell a jump from curvature."
        return Finding("curvature-could-explain", text)
    near, nearest = free & (doses < seen[-1] + 0.5), free & (on_grid == seen[0])
    weights = design.weights * near
    columns = np.column_stack([np.ones(design.n), doses, np.log(np.where(near, doses, 1))])
    slope = float(least_squares(columns[:, :2], outcome, weights)[0][1])
    before, after = (
        np.average(outcome, weights=design.weights * own) for own in (doses == 0, nearest)
    )
    first, last = point.value(step * seen[[0, -1]])
    text = (
        f"The test cannot see the effect's shape between {point} and {first:g}, so curvature "
        "there would look like a jump. Without a confounder, that first move has an effect of "
        f"{after - before:.3g}, judging by the {rows(design.count(nearest))} at {first:g}. From "
        f"there to {last:g}, a move of {step:g} has an average effect of {slope:.3g}."
    )
    coefficients = least_squares(columns, outcome, weights)[0]
    errors = (outcome - columns @ coefficients) * near
    cov = sandwich(
        gram(columns, weights), lambda own: columns[own] * errors[own, None], sample_of(design)
    )
    # Positive when the nearest doses bend the way that would produce this jump.
    bend, error = -np.sign(jump) * coefficients[2], np.sqrt(cov[2, 2])

    def could_explain(ratio: float) -> bool:
        # The errors add, since noise at the first value both widens the jump and hides the bend.
        return bool(abs(jump) - ratio * bend < 2 * (jump_error + ratio * error))

    if bend > 2 * error and could_explain(_STEEPEST):
        remedy = "Read the rejection as endogeneity only if that first effect is implausible."
        text += f" Those later values bend in a way that fits. {remedy}"
        return Finding("curvature-could-explain", text)
    if not could_explain(_USUAL):
        text += " Those later values give no sign of so sharp a bend."
        return Finding.note("curvature-unlikely", text)
    if abs(jump) <= _PLAUSIBLE_RATIO * abs(slope) * seen[0]:
        text += " The data are too noisy to rule out a bend."
        return Finding("curvature-could-explain", text)
    text += " The data are too noisy to rule out a bend, but the jump is far above that average."
    return Finding.note("curvature-unlikely", text)
