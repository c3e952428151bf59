"""The automatic checks of the bounds: of the assumed shape, and of the side of each bound."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.core.audit import AutomaticCheck, check_of
from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.design.slips import suspected_codes
from bunchreg.errors import BunchregError
from bunchreg.estimators.correction.bounds.estimator import (
    BoundsEstimator,
    bounds_cells,
    takes_bounds,
)
from bunchreg.estimators.correction.bounds.regular import RegularBounds
from bunchreg.estimators.correction.bounds.regular_audit import against_shape, pile_at_end
from bunchreg.estimators.correction.bounds.report import case_in_doubt, has_clear_jump, is_signed
from bunchreg.estimators.shared.grouping import without_fully_bunched_cells
from bunchreg.estimators.shared.rounding import find_rounding
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.sandwich import variance_of_sum
from bunchreg.report.table import p_phrase

# With more than half hidden, so is the peak of any density that is not skewed toward the point.
_MOST_BUNCHED = 0.55
_MOST_IN_CELLS = 0.63  # the same, in the average bunched row's cell, where shares run higher
# A fall in the log of the density. Normal, log-normal and gamma shapes first break the bound at
# about this.
_STEEP = 0.33
_CLEAR = 2.33  # standard errors, for a one-sided test at 1%


@dataclass(frozen=True)
class FinishedBounds:
    """The estimator, all that it estimates, and the table of its cells."""

    estimator: BoundsEstimator
    everything: Estimates
    table: pd.DataFrame
    whole: Design  # with any cells that are wholly bunched


@dataclass(frozen=True)
class FinishedRegular:
    """The regular bounds, and all that they estimate."""

    estimator: RegularBounds
    everything: Estimates


def _fall(estimator: BoundsEstimator) -> tuple[float, float]:
    """How far the log of the density falls beside the point, and the standard error of that.

    Each cell's window holds as many rows as are bunched there, or half of the others if that is
    fewer. The bounds' own f′ has a far wider window, which flattens a steep density. A log density
    that falls by a across a window moves the mean dose there a/12 of the width toward the point.
    """
    design, table = estimator.design, estimator.table
    mass, rounding = table.mass(design.weights), find_rounding(design)
    bunched, edge = table.bunched(mass), 0.0 if rounding is None else rounding.step / 2
    widths = np.zeros(table.count)
    for cell in estimator.live:
        doses, own = table.positive(cell, mass)
        last = np.searchsorted(np.cumsum(own), min(bunched[cell], own.sum() / 2) * (1 - 1e-9))
        widths[cell] = doses[max(last, 1)]
    rows = np.flatnonzero((design.dose > 0) & (design.dose <= widths[table.row_cells]))
    cells, weights = table.row_cells[rows], design.weights[rows]
    falls = 12 * (0.5 - (design.dose[rows] - edge) / widths[cells])
    # Cells count by their bunched rows, as they do in the bounds.
    loadings = bunched[cells] / bunched.sum() / np.bincount(cells, weights)[cells]
    fall, scores = float(weights @ (loadings * falls)), np.zeros(design.n)
    scores[rows] = loadings * (falls - fall)
    variance = variance_of_sum(scores, sample_of(design))
    return fall, float(np.sqrt(max(variance, 0)))


def _why_implausible(estimator: BoundsEstimator) -> str:
    """Why the end that rests on the shape should not be believed, or nothing."""
    design, point = estimator.design, estimator.design.point
    share = design.weights[design.bunched].sum() / design.weights.sum()
    mass = estimator.table.mass(design.weights)
    bunched = estimator.table.bunched(mass)
    in_cells = np.average(bunched / estimator.table.totals(mass), weights=bunched)
    fall, error = _fall(estimator)
    hidden = f"{'below' if point.sign > 0 else 'above'} {point.at:g}"
    is_flat_topped = estimator.assume == "bounded_density"
    if is_flat_topped and fall > max(_STEEP, _CLEAR * error):
        return (
            f"The density of {point.variable} is already falling at {point.at:g}, so just {hidden} "
            "it is higher than at the bunching point, which these bounds assume it never is."
        )
    if share > _MOST_BUNCHED or in_cells > _MOST_IN_CELLS:
        crowded = f"{share:.0%} of the rows are bunched"
        if share <= _MOST_BUNCHED:
            crowded = f"The bunched rows are in cells that are {in_cells:.0%} bunched on average"
        return (
            f"{crowded}, so the peak of latent {point.variable} probably lies {hidden}, and the "
            "shape that these bounds assume there is implausible."
        )
    return ""


@check_of("the assumed shape", "implausible-shape")
def _shape(fit: FinishedBounds) -> list[Finding]:
    estimator, everything, design = fit.estimator, fit.everything, fit.estimator.design
    if not (problem := _why_implausible(estimator)):
        return []
    is_flat_topped = estimator.assume == "bounded_density"
    distrusted = "other bound" if is_flat_topped else "bounds that the shape gives"
    has_sign = has_clear_jump(estimator.jump, everything)
    message = f"{problem} {_what_survives(design, everything, has_sign, distrusted)}"
    return [Finding("implausible-shape", f"{message} {_instead(fit.whole)}")]


def _instead(design: Design) -> str:
    regular = standing_bounds(design)
    if regular is None:
        return "These data do not suit assume='regular' either."
    opening = "Bounds with assume='regular' allow for a hidden peak, so report those"
    if regular.is_crossed:
        return f"{opening}, by their interval."
    return f"{opening}: they put {range_phrase(regular)}."


def _what_survives(design: Design, everything: Estimates, has_sign: bool, distrusted: str) -> str:
    jump, slope = everything.values[2:4]
    if not has_sign:
        return (
            f"The slope among the unbunched rows, {slope:.4g}, still bounds the effect, but with "
            "no clear jump it is not known from which side. So neither bound survives, and tables "
            "show both as open."
        )
    safe = "upper" if design.point.sign * jump < 0 else "lower"
    error = "" if everything.cov is None else f" (standard error {everything.errors[3]:.2g})"
    return (
        f"Only the {safe} bound of {slope:.4g}{error} survives: it is the slope among the "
        f"unbunched rows, which needs no shape. Tables show that, and leave out the {distrusted}."
    )


def standing_bounds(design: Design) -> RegularBounds | None:
    """The regular bounds of this design, if there are any and the data do not reject them."""
    try:
        bounds = RegularBounds(design) if takes_bounds(design) else None
    except BunchregError:
        return None
    if bounds is None or not bounds.is_closed or against_shape(bounds) or pile_at_end(design):
        return None
    return bounds


def bounds_to_show(design: Design) -> tuple[str, list[float]]:
    """A label and the finite ends of the default bounds, or of the regular ones if need be."""
    with contextlib.suppress(BunchregError):
        if takes_bounds(design):
            used, cells = without_fully_bunched_cells(design, bounds_cells(design, None, None))
            default = BoundsEstimator(used, cells, "bounded_density", None)
            if not _why_implausible(default):
                ends = default(used.weights)[: 1 + default.is_closed]
                return "Bounds (bounded density)", ends.tolist()
    if (regular := standing_bounds(design)) is None or regular.is_crossed:
        return "", []
    return "Bounds (regular)", regular.effects(regular.means)[:2].tolist()


def range_phrase(bounds: RegularBounds) -> str:
    """Such as "the effect of x between 1 and 2"."""
    low, high = np.sort(bounds.effects(bounds.means)[:2])
    return f"the effect of {bounds.design.point.variable} between {low:.3g} and {high:.3g}"


@check_of("the assumed shape", "implausible-shape", "crossed-bounds")
def _regular_shape(fit: FinishedRegular) -> Iterator[Finding]:
    estimator, everything = fit.estimator, fit.everything
    if not estimator.is_closed:
        return
    if problem := against_shape(estimator):
        has_sign = has_clear_jump(estimator.jump, everything)
        rest = _what_survives(estimator.design, everything, has_sign, "bounds that the shape gives")
        yield Finding("implausible-shape", f"{problem} {rest} Report no more than that.")
    elif estimator.is_crossed:
        yield Finding(
            "crossed-bounds",
            f"The shape of {estimator.design.point.variable} is measured so roughly that the two "
            "ends have crossed, and tables show them as open. Report the interval from conf_int(), "
            "which allows for that.",
        )


@check_of("a second corner", "second-corner")
def _far_pile(fit: FinishedRegular) -> Iterator[Finding]:
    design, name = fit.estimator.design, fit.estimator.design.point.variable
    if (pile := pile_at_end(design)) and pile[0] not in suspected_codes(design, name):
        yield Finding(
            "second-corner",
            f"{pile[1]:.0%} of the unbunched rows pile up at {name} = {pile[0]:g}, the other end "
            "of its range. If that is a corner or a top code, it biases the slope and so both "
            "bounds. Leave those rows out of the data; the bounds remain valid without them.",
        )


@check_of("the side of each bound", "no-clear-jump")
def _sign(fit: FinishedBounds | FinishedRegular) -> Iterator[Finding]:
    design, everything = fit.estimator.design, fit.everything
    if not is_signed(everything):
        message = (
            f"There is no clear jump at {design.point} ({p_phrase(everything.pvalues[2])}), so "
            "the direction of the confounding, which decides the side of each bound, is "
            "uncertain. The interval allows for that."
        )
        yield Finding("no-clear-jump", message)


@check_of("the side that convexity bounds", "uncertain-side")
def _side(fit: FinishedBounds) -> Iterator[Finding]:
    if case_in_doubt(fit.estimator.assume, fit.table):
        message = (
            "In some cell, the data cannot tell whether convexity gives an upper or a lower "
            "bound. The interval allows for that; fewer cells may settle it."
        )
        yield Finding("uncertain-side", message)


CHECKS: tuple[AutomaticCheck[Any], ...] = (_sign, _side, _shape)
REGULAR_CHECKS: tuple[AutomaticCheck[Any], ...] = (_sign, _regular_shape, _far_pile)
