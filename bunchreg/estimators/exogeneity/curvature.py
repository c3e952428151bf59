"""How much curvature would explain a jump, when no dose is seen between the point and one step."""

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import sandwich
from bunchreg.numerics.linear import gram, least_squares

_DOSES = 8  # the nearest ones, on which the bend is measured
# A logarithm's coefficient of 1 gives a jump of 0.8 under log(1 + x), 1.3 under a square root and
# 3.5 under a fourth root.
_USUAL, _STEEPEST = 1.3, 5.0
_PLAUSIBLE_RATIO = 4.0  # of the jump to the effect of a later step


def curvature_needed(
    design: Design, outcome: Floats, step: float, jump: float, jump_error: float
) -> Finding:
    """`outcome` is net of the controls, and `jump` is its mean at the point less its limit."""
    point, doses = design.point, design.dose / step
    seen = np.unique(np.round(doses[design.unbunched]))
    near = (doses > 0) & (doses < seen[seen > 0][:_DOSES][-1] + 0.5)
    weights = design.weights * near
    columns = np.column_stack([np.ones(design.n), doses, np.log(np.where(near, doses, 1))])
    slope = float(least_squares(columns[:, :2], outcome, weights)[0][1])
    text = (
        f"No row lies between {point} and {point.value(np.array(step)):g}, so curvature there "
        f"would look like a jump. The jump vanishes if that first move in {point.variable} has an "
        f"effect of {slope - jump:.3g}, where each of the next few has {slope:.3g}."
    )
    coefficients, null = least_squares(columns, outcome, weights)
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
        remedy = "Do not read this rejection as endogeneity without an argument against that."
        text += f" The next values do bend that way. {remedy}"
        return Finding("curvature-could-explain", text)
    if could_explain(_USUAL) and abs(jump) <= _PLAUSIBLE_RATIO * abs(slope):
        text += " The next values are too noisy to rule that out."
        return Finding("curvature-could-explain", text)
    text += " The next values give no sign of so sharp a bend."
    return Finding.note("curvature-unlikely", text)
