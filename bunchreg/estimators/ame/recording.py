"""How the doses were recorded, which the densities at the boundary are sensitive to."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.design.design import Design
from bunchreg.estimators.shared.rounding import find_rounding
from bunchreg.numerics.density import lattice_counts
from bunchreg.numerics.lattice import empty_stretch
from bunchreg.numerics.weighted import tabulate

_CLEAR = 4.0  # standard errors
_NEIGHBOURS = 7  # the doses that say how many rows the first should have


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


def heap_warnings(design: Design, recording: Recording, reach: float) -> list[Finding]:
    """Doses within `reach` that hold more rows, or the first one fewer, than a smooth density."""
    free, point, step = design.unbunched, design.point, recording.step
    # Survey weights can make a heap of a few rows, so the rows must show it too.
    readings = [
        tabulate(design.dose[free], w) for w in (design.weights[free], np.ones(design.n)[free])
    ]
    readings = readings[: 1 if design.weighting.are_counts else 2]
    heaps = set.intersection(*(set(_heaps(*reading, recording, reach)) for reading in readings))
    if heaps:
        where = listing(f"{value:g}" for value in point.value(np.sort(list(heaps))))
        message = (
            f"{point.variable} heaps at {where}, which distorts its density at the bunching point "
            "and can bias the effect by half or more. Compare br.correct, which needs no density."
        )
        return [Finding("heaped-treatment", message)]
    if step is None:
        return []
    ratios = [_first_against_trend(doses - recording.gap, mass, step) for doses, mass in readings]
    if all(ratio != 1 for ratio in ratios):
        message = (
            f"The smallest treatment value has {ratios[0]:.2f} times the rows that the next ones "
            "suggest, as when small treatment values are rounded up or go unreported. That "
            "distorts the density at the bunching point. Compare br.correct, which needs no "
            "density."
        )
        return [Finding("odd-first-dose", message)]
    return []


def _heaps(doses: Floats, mass: Floats, recording: Recording, reach: float) -> Floats:
    if recording.step is None:
        # Among continuous doses, any value that many rows share is a heap.
        usual = np.median(mass)
        return doses[(mass > max(10 * usual, 0.003 * mass.sum())) & (doses < reach)]
    step = recording.step
    counts = lattice_counts(doses - recording.gap, mass, step, max(reach, 12 * step))
    beside = np.maximum(counts[:-2], counts[2:])
    places = np.flatnonzero(counts[1:-1] > 1.25 * beside + _CLEAR * np.sqrt(2 * beside + 1))
    return recording.gap + step * (places + 2)


def _first_against_trend(doses: Floats, mass: Floats, step: float) -> float:
    """The first dose's count over what a log-quadratic through the next ones gives; 1 if near."""
    counts = lattice_counts(doses, mass, step, (_NEIGHBOURS + 1.5) * step)
    if len(counts) <= 5 or counts.min() < 5:
        return 1.0
    places = np.arange(1, len(counts))
    curve, cov = np.polyfit(places, np.log(counts[1:]), 2, w=np.sqrt(counts[1:]), cov="unscaled")
    gap = np.log(counts[0]) - curve[-1]
    is_clear = abs(gap) > 0.1 + 3 * np.sqrt(cov[-1, -1] + 1 / counts[0])
    return float(np.exp(gap)) if is_clear else 1.0
