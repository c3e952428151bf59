"""Whether the cells share one symmetric shape, as the first step of location and scale needs."""

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.estimators.correction.first_steps.location_scale import (
    SPACED,
    UPPER,
    LocationScaleStep,
)
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.parallel import task_random

_CHECK_DRAWS, _CHECK_LEVEL, _SLIGHT = 60, 0.005, 0.02


def _shapes(step: LocationScaleStep, weights: Floats, lows: dict[int, float]) -> Floats:
    """For each donor: its skew on the levels from `lows` to a half, and its tail's length."""
    visible, found = step.visible(step.table.mass(weights)), np.full((2, len(lows)), np.nan)
    for place, (cell, low) in enumerate(lows.items()):
        if cell in visible:
            levels = low + (0.5 - low) * SPACED[:10]
            under, over = (visible[cell].standard(p).mean() for p in (levels, 1 - levels))
            tail = visible[cell].standard(UPPER[-6:]).mean()
            found[:, place] = (over + under) / (over - under), np.log(tail)
    return found


@check_of("the cells' shared shape", "shape-not-shared")
def shared_shape(setup: Setup) -> list[Finding]:
    """The cells that show their median must be symmetric about it, and have like tails."""
    design, step = setup.design, setup.step
    if not isinstance(step, LocationScaleStep):
        return []
    donors = step.donors(step.visible(step.table.mass(design.weights)))
    lows = {
        cell: max(own.levels[0] + 0.02, 0.03)
        for cell, own in donors.items()
        if own.size >= 100 and own.levels[0] < 0.45
    }
    if not lows:
        return []
    sample, (skews, tails) = sample_of(design), _shapes(step, design.weights, lows)
    weights = (sample.shaken(step.table.entry, task_random(0, n)) for n in range(_CHECK_DRAWS))
    draws = np.array([_shapes(step, drawn, lows) for drawn in weights])
    of_skews, of_tails = 1 / np.maximum(np.nanvar(draws, axis=0, ddof=1), 1e-12)
    skew, problems = np.average(skews, weights=of_skews), []
    if abs(skew) > _SLIGHT and special.chdtrc(1, skew**2 * of_skews.sum()) < _CHECK_LEVEL:
        way = "away from" if skew > 0 else "toward"
        problems.append(f"is skewed {way} the bunching point (quantile skewness {skew:.2f})")
    spread = of_tails @ (tails - np.average(tails, weights=of_tails)) ** 2
    if np.ptp(tails) > _SLIGHT and special.chdtrc(len(tails) - 1, spread) < _CHECK_LEVEL:
        problems.append("is not shared: their upper tails differ in length")
    text = (
        f"The least bunched cells show that the shape of {design.point.variable} "
        f"{', and '.join(problems)}. This first step needs one symmetric shape, so the effect "
        "may be biased. Report the interval that compare_first_steps() gives."
    )
    return [Finding("shape-not-shared", text)] if problems else []
