"""What a second sample must have for its first step to serve the main one."""

import numpy as np
import pandas as pd

from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.data.columns import codes_of
from bunchreg.design.design import Design
from bunchreg.design.second_sample import OPTION
from bunchreg.errors import DataError
from bunchreg.estimators.correction.first_steps.observed import Observed
from bunchreg.estimators.correction.spec import Spec
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.estimators.shared.rounding import Rounding, find_rounding
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import variance_of_sum
from bunchreg.numerics.linear import least_squares
from bunchreg.numerics.weighted import mean_by

_CLEAR, _MATERIAL = 3.5, 0.1  # a gap in mean doses: in standard errors, and as a share of the mean


def require_levels(design: Design, alone: Design, spec: Spec, cells: Cells | None) -> None:
    """Each cell or level of the main sample needs rows of the second that tell its ψ."""
    point, rows = design.point, alone.unbunched
    where = f"{point.side} {point}"
    if isinstance(spec.first_step, Observed):
        rows, where = alone.bunched, f"at or beyond {point}"
    lacking = []
    if cells is not None:
        is_empty = np.bincount(cells.codes[rows], minlength=len(cells)) == 0
        lacking += [f"is in {cells.named(is_empty)}"] if is_empty.any() else []
    names = [effect.name for effect in design.formula.effects]
    if "first_stage" in design.side_terms:
        names += design.side_terms["first_stage"].variables
    elif spec.fits_by_index(design, cells):
        names += design.control_variables
    for name in dict.fromkeys(name for name in names if name in design.variables):
        ours = pd.unique(design.variables[name])
        if design.is_categorical(name) or len(ours) == 2:
            absent = set(ours) - set(pd.unique(alone.variables[name][rows]))
            texts = sorted(f"{v:g}" if isinstance(v, float) else str(v) for v in absent)
            lacking += [f"has {name} = {listing(texts)}"] if absent else []
    if not lacking and spec.fits_by_index(design, cells) and "first_stage" not in design.side_terms:
        kept = alone.basis(alone.exogenous, rows).kept
        lost = [column.name for place, column in enumerate(alone.columns) if place not in kept]
        lacking += [f"tells {listing(lost)} from the other controls"] if lost else []
    if lacking:
        raise DataError(
            f"No row {where} {' or '.join(lacking)}, so the first step says nothing of some rows "
            "of the main data. Merge levels or cells in both samples, or drop those rows from "
            "the main data."
        )


def same_rounding(design: Design, theirs: Rounding | None, used: float) -> None:
    """A first step that allows for a rounding would apply it to the main rows too."""
    ours = find_rounding(design)
    if used and theirs is not None and (ours is None or abs(ours.step / theirs.step - 1) > 0.01):
        name = design.point.variable
        raise DataError(
            f"{name} is rounded to multiples of {theirs.step:g}, and in the main data it is not. "
            f"Record it in the same way in both, or pass bunch({name}, step=0) to take both as "
            "exact."
        )


def other_population(design: Design, alone: Design) -> list[Finding]:
    """Rows with like controls should have like doses in both samples."""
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
