"""What a second sample must have for its first step to serve the main one."""

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Mask
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.errors import DataError
from bunchreg.estimators.correction.first_steps.observed import Observed
from bunchreg.estimators.correction.spec import Spec
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.estimators.shared.rounding import Rounding, find_rounding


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


def require_known_doses(design: Design, is_unknown: Mask) -> None:
    """Levels that each have rows may still meet in a cell of an interaction that has none."""
    if count := design.count(is_unknown & (design.weights > 0)):
        raise DataError(
            f"The terms of first_stage= or scale= are collinear here and not in the main data, as "
            f"when a cell of an interaction is empty. So the first step says nothing of {count:,} "
            "of the main rows. Use fewer interactions, or drop those rows from the main data."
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
