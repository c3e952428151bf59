"""How the doses were recorded, which the densities at the boundary are sensitive to."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.findings import Finding
from bunchreg.core.phrases import rows
from bunchreg.design.design import Design
from bunchreg.estimators.shared.rounding import find_rounding
from bunchreg.numerics.lattice import empty_stretch


@dataclass(frozen=True)
class Recording:
    """Doses are multiples of `step`, if there is one, and none lies within a further `gap`."""

    step: float | None = None
    gap: float = 0.0


def as_recorded(design: Design) -> tuple[Design, Recording]:
    """The design with its doses snapped to their grid, and what is known of them."""
    rounding, step = find_rounding(design), None
    if rounding is not None:
        step, nearest = rounding.step, rounding.lattice.nearest(design.dose)
        design = design.noting(*rounding.warnings)
        off = np.abs(nearest - design.dose)
        if off.max() > 1e-9 * step:
            moved = rows(np.count_nonzero(off > 1e-9 * step))
            text = f"{moved} to multiples of {step:.4g}, by at most {off.max():.2g}"
            design = design.with_doses(nearest, ("Snapped", text))
    doses, weights = design.dose[design.unbunched], design.weights[design.unbunched]
    gap = empty_stretch(doses, weights, step or 0.0)
    if gap:
        nearest = design.point.value(doses.min())
        message = (
            f"No treatment value is recorded between {design.point} and {nearest:.4g}, as if "
            "there were a minimum. The densities are measured from there, and the effect is "
            "taken to be linear across the gap. If smaller treatment values were taken but not "
            "recorded, some bias remains."
        )
        design = design.noting(Finding("gap-at-point", message))
    return design, Recording(step, gap)
