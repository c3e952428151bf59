"""How much curvature would explain a jump, when no dose is seen close to the point."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats, Mask
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.design.design import Design
from bunchreg.design.point import Point
from bunchreg.estimators.exogeneity.found import Found, JumpFit, is_edge, partners_in
from bunchreg.estimators.shared.rounding import Rounding
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.sandwich import sandwich
from bunchreg.numerics.linear import gram, least_squares

_DOSES = 8  # the nearest ones, on which the bend is measured
_FEW_ROWS = 30  # with fewer at the nearest dose, their mean would mislead
# A logarithm's coefficient of 1 gives a jump of 0.8 under log(1 + x), 1.3 under a square root and
# 3.5 under a fourth root.
_USUAL, _STEEPEST = 1.3, 5.0
_PLAUSIBLE_RATIO = 4.0  # of the jump to the effect that later steps would have over the gap
_MISFIT_SHARE = 0.25  # of the jump; a smaller one leaves a fourth root within _STEEPEST


@dataclass(frozen=True)
class _Gap:
    """The rows beside a point. Doses are in units of the rounding's step."""

    design: Design
    point: Point
    step: float
    doses: Floats
    seen: Floats  # the nearest doses on the grid
    near: Mask  # the rows at those doses
    nearest: Mask  # the rows at the first of them

    @classmethod
    def of(cls, design: Design, point: Point, origin: Point, rounding: Rounding) -> "_Gap":
        """The grid starts at `origin`, and another point of the variable may lie off it."""
        values, step = design.variables[point.variable], rounding.step
        piles = [other.at for other in design.all_points if other.variable == point.variable]
        doses = point.dose(values) / step
        on_grid = point.dose(origin.at + rounding.lattice.nearest(values - origin.at)) / step
        free = (doses > 0) & ~np.isin(values, piles)
        seen = np.unique(on_grid[free & (on_grid > 1e-6)])[:_DOSES]
        near, nearest = doses < seen.max(initial=0) + 0.5, np.isin(on_grid, seen[:1])
        return cls(design, point, step, doses, seen, free & near, free & nearest)

    def value(self, place: int) -> str:
        """One of the values `seen`, to six digits of the step, which hides float32's noise."""
        value = self.point.value(self.step * self.seen)[place]
        return f"{round(value, 5 - int(np.floor(np.log10(self.step)))) + 0.0:.12g}"

    def fit(self, outcome: Floats, bends: bool = False) -> tuple[Floats, Floats]:
        """A line in the near doses, with their logarithm if it `bends`, and its standard errors."""
        terms = [np.ones(self.design.n), self.doses]
        if bends:
            terms.append(np.log(np.where(self.near, self.doses, 1)))
        columns, weights = np.column_stack(terms), self.design.weights * self.near
        coefficients = least_squares(columns, outcome, weights)[0]
        errors = (outcome - columns @ coefficients) * self.near
        cov = sandwich(
            gram(columns, weights),
            lambda own: columns[own] * errors[own, None],
            sample_of(self.design),
        )
        return coefficients, np.sqrt(np.maximum(np.diag(cov), 0))


def curvature_findings(found: Found) -> list[Finding]:
    """The curvature that would explain each point's rejection.

    There is one jump for each point, or several for a single point.
    """
    design, points, jumps = found.design, found.tested, found.jumps
    grids, findings = found.grids, []
    for point, own in zip(points, np.split(np.arange(len(jumps.names)), len(points)), strict=True):
        name, rejected = point.variable, own[jumps.pvalues[own] < 0.05]
        if name in grids and len(rejected) and is_edge(design, point):
            # Of several bandwidths, judge the jump that curvature would explain most easily.
            place = rejected[np.argmin(np.abs(jumps.values[rejected]))]
            gap = _Gap.of(design, point, *grids[name])
            findings.append(_curvature_needed(gap, found.fit, jumps, place))
    return findings


def _curvature_needed(gap: _Gap, fit: JumpFit, jumps: Estimates, place: int) -> Finding:
    """Whether a curve could give the jump at `place`, the outcome at the point less its limit."""
    point, name = gap.point, gap.point.variable
    if len(gap.seen) < 3:
        text = (
            f"{name} has too few values beside {point} to tell a jump from curvature. Read the "
            "rejection as endogeneity only if you know that the effect is a straight line."
        )
        return Finding("curvature-could-explain", text)
    outcome, jump, jump_error = fit.net[name], jumps.values[place], jumps.errors[place]
    text = (
        f"The test cannot see the effect's shape between {point} and {gap.value(0)}, so curvature "
        "there would look like a jump."
    )
    partners = set().union(*(partners_in(gap.design, c, name) for c in gap.design.columns))
    slope = gap.fit(outcome)[0][1]
    if not partners:  # with them, no one effect can be stated
        text += _moves(gap, outcome, slope)
    later = f"values from {gap.value(0)} to {gap.value(-1)}"
    coefficients, errors = gap.fit(outcome, bends=True)
    # Positive when the nearest doses bend the way that would produce this jump.
    bend, error = -np.sign(jump) * coefficients[2], errors[2]

    def could_explain(ratio: float) -> bool:
        # The errors add, since noise at the first value both widens the jump and hides the bend.
        return bool(abs(jump) - ratio * bend < 2 * (jump_error + ratio * error))

    others, is_noisy = listing(sorted(partners)), could_explain(_USUAL)
    if bend > 2 * error and could_explain(_STEEPEST):
        remedy = "Read the rejection as endogeneity only if such a curve is implausible."
        if partners and fit.bandwidths is not None:
            remedy = (
                f"The interaction with {others} can give such a curve, and only the linear and "
                "dummy variants allow for it. Use one of those."
            )
        text += f" The {later} lie on a curve that could give the whole jump. {remedy}"
        return Finding("curvature-could-explain", text)
    if misfit := _misfit(gap, fit, jump, place):
        text += f" The test's fit misses the {later}. {misfit}"
        return Finding("curvature-could-explain", text)
    noisy = " The data are too noisy to rule out a curve"
    if is_noisy and abs(jump) <= _PLAUSIBLE_RATIO * abs(slope) * gap.seen[0]:
        return Finding("curvature-could-explain", f"{text}{noisy}.")
    if partners:
        text += (
            f" None was found, but the interaction with {others} could hide it. To check, split "
            f"the data by {others} and test each part without the interaction."
        )
        return Finding.note("curvature-unclear", text)
    if is_noisy:
        text += f"{noisy}, but the jump of {jump:.3g} is far larger in size than that average."
    else:
        text += f" The {later} give no sign of a curve that could give the whole jump."
    return Finding.note("curvature-unlikely", text)


def _misfit(gap: _Gap, fit: JumpFit, jump: float, place: int) -> str:
    """What to do, if much of the jump is there because distant rows pull the test's fit away."""
    if fit.bandwidths is None:
        misses = fit.residuals
        remedy = (
            f"Write the effect's shape in the formula, or test {gap.point.variable} alone with "
            "variant='local'."
        )
    elif fit.degree <= 1 and fit.bandwidths[place] > 2 * gap.step * gap.seen[-1]:
        misses, remedy = fit.residuals + jump, "Use a smaller bandwidth."
    else:  # the fit rests mostly on the near rows, or is a curve that a line cannot judge
        return ""
    limit, error = (own[0] for own in gap.fit(misses))
    if np.sign(jump) * limit <= max(2 * error, _MISFIT_SHARE * abs(jump)):
        return ""
    return f"That miss alone would give a jump of {limit:.3g}. {remedy}"


def _moves(gap: _Gap, outcome: Floats, slope: float) -> str:
    """The effects of the first move and of the later ones, if there is no confounder."""
    design, first = gap.design, gap.value(0)
    count = design.count(gap.nearest)
    if count < _FEW_ROWS:
        text = f" With only {rows(count)} at {first}, the effect of that first move is not known."
    else:
        before, after = (
            np.average(outcome, weights=design.weights * own)
            for own in (gap.doses == 0, gap.nearest)
        )
        text = (
            f" Without a confounder, that first move has an effect of {after - before:.3g}, "
            f"judging by the {rows(count)} at {first}."
        )
    move = "rise" if gap.point.sign > 0 else "fall"
    return (
        f"{text} From there to {gap.value(-1)}, a {move} of {gap.step:g} has an average effect of "
        f"{slope:.3g}."
    )
