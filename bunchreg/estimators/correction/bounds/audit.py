"""The automatic checks of the bounds: of the assumed shape, and of the side of each bound."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.estimators.correction.bounds.estimator import BoundsEstimator
from bunchreg.estimators.correction.bounds.report import case_in_doubt, is_signed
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


@check_of("the assumed shape", "implausible-shape")
def _shape(fit: FinishedBounds) -> list[Finding]:
    """A warning if the end that rests on the shape should not be believed."""
    estimator, everything = fit.estimator, fit.everything
    design, point = estimator.design, estimator.design.point
    share = design.weights[design.bunched].sum() / design.weights.sum()
    mass = estimator.table.mass(design.weights)
    bunched = estimator.table.bunched(mass)
    in_cells = np.average(bunched / estimator.table.totals(mass), weights=bunched)
    fall, error = _fall(estimator)
    hidden = f"{'below' if point.sign > 0 else 'above'} {point.at:g}"
    is_flat_topped = estimator.assume == "bounded_density"
    if is_flat_topped and fall > max(_STEEP, _CLEAR * error):
        problem = (
            f"The density of {point.variable} is already falling at {point.at:g}, so just {hidden} "
            "it is higher than at the bunching point, which these bounds assume it never is."
        )
    elif share > _MOST_BUNCHED or in_cells > _MOST_IN_CELLS:
        crowded = f"{share:.0%} of the rows are bunched"
        if share <= _MOST_BUNCHED:
            crowded = f"The bunched rows are in cells that are {in_cells:.0%} bunched on average"
        problem = (
            f"{crowded}, so the peak of latent {point.variable} probably lies {hidden}, and the "
            "shape that these bounds assume there is implausible."
        )
    else:
        return []
    jump, slope = everything.values[2:4]
    if everything.cov is None:
        has_sign = abs(jump) > 1.96 * np.sqrt(estimator.jump.covariance()[0, 0])
    else:
        has_sign = is_signed(everything)
    if not has_sign:
        message = (
            f"{problem} The slope among the unbunched rows, {slope:.4g}, still bounds the effect, "
            "but with no clear jump it is not known from which side. So neither bound survives."
        )
        return [Finding("implausible-shape", message)]
    safe, other = ("upper", "lower") if point.sign * jump < 0 else ("lower", "upper")
    distrusted = f"the {other} bound" if is_flat_topped else "the bounds in the table"
    error_text = "" if everything.cov is None else f" (standard error {everything.errors[3]:.2g})"
    message = (
        f"{problem} Only the {safe} bound of {slope:.4g}{error_text} survives: it is the slope "
        f"among the unbunched rows, which needs no shape. Report that, and not {distrusted}."
    )
    return [Finding("implausible-shape", message)]


@check_of("the side of each bound", "no-clear-jump", "uncertain-side")
def _sides(fit: FinishedBounds) -> Iterator[Finding]:
    design, everything = fit.estimator.design, fit.everything
    if not is_signed(everything):
        message = (
            f"There is no clear jump at {design.point} ({p_phrase(everything.pvalues[2])}), so "
            "the direction of the confounding, which decides the side of each bound, is "
            "uncertain. The interval allows for that."
        )
        yield Finding("no-clear-jump", message)
    if case_in_doubt(fit.estimator.assume, fit.table):
        message = (
            "In some cell, the data cannot tell whether convexity gives an upper or a lower "
            "bound. The interval allows for that; fewer cells may settle it."
        )
        yield Finding("uncertain-side", message)


CHECKS = (_sides, _shape)
