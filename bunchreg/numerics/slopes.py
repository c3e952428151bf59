"""Numerical derivatives that never reach across a jump."""

from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats, Ints, Mask

# From positions among the rows, and a value of the variable for each, to some columns.
Evaluate = Callable[[Ints, Floats], Floats]


def slopes(columns: Evaluate, values: Floats, observed: Floats, scale: Floats) -> Floats:
    """Each column's derivative at `values`, exact for quadratics.

    At a jump it is the slope on either side, and where a column rises vertically from the end of
    the range, as a square root does, it is infinite. `scale` is the range of each column.
    """
    low, high = min(observed.min(), values.min()), max(observed.max(), values.max())
    first = 1e-4 * observed.std()
    found, bend, settled = _parabola(columns, np.arange(len(values)), values, (low, high), first)
    settled |= np.abs(bend) <= 1e-13 * scale
    is_rough = np.abs(bend) > 1e-6 * scale
    # A logarithm of dollars bends within a dollar of zero, however wide the range of the data.
    for step in first * 100.0 ** -np.arange(1, 6):
        rows = np.flatnonzero(~settled.all(axis=1) & (step > 1e-9 * np.abs(values)))
        if not len(rows):
            break
        finer, _, is_smooth = _parabola(columns, rows, values[rows], (low, high), step)
        found[rows] = np.where(is_smooth & ~settled[rows], finer, found[rows])
        settled[rows] |= is_smooth
    is_rough &= ~settled
    if len(rows := np.flatnonzero(is_rough.any(axis=1))):
        beside = _beside(columns, rows, values[rows], (low, high), first / 100, scale)
        found[rows] = np.where(is_rough[rows], beside, found[rows])
    return found


def _parabola(
    columns: Evaluate, rows: Ints, values: Floats, ends: tuple[float, float], step: float
) -> tuple[Floats, Floats, Mask]:
    """The slope of a parabola through three nodes, its bend, and whether that is slight."""
    # The nodes stay inside the data, where splines and logarithms are defined.
    middle = np.clip(values, ends[0] + 1.000001 * step, ends[1] - 1.000001 * step)
    left, centre, right = (columns(rows, middle + way * step) for way in (-1, 0, 1))
    rise, bend = right - left, right - 2 * centre + left
    found = rise / (2 * step) + bend / step**2 * (values - middle)[:, None]
    # A rise that is lost in rounding says nothing, unless the nodes are still far apart.
    is_seen = (np.abs(rise) > 1e-10 * np.abs(centre)) | (step > 1e-9 * (ends[1] - ends[0]))
    return found, bend, (np.abs(bend) <= 2e-4 * np.abs(rise)) & is_seen


def _beside(
    columns: Evaluate,
    rows: Ints,
    values: Floats,
    ends: tuple[float, float],
    step: float,
    scale: Floats,
) -> Floats:
    """The mean of the slopes just to the left and just to the right, where these exist."""
    total, count = np.zeros((2, len(rows), len(scale)))
    for way in (-1, 1):
        one, two, four, eight = (
            columns(rows, np.clip(values + way * multiple * step, *ends))
            for multiple in (1, 2, 4, 8)
        )
        inside = (values + way * 8 * step >= ends[0]) & (values + way * 8 * step <= ends[1])
        rise = two - one
        usable = inside[:, None] & (np.abs(rise) < 0.02 * scale)
        at_end = (values == ends[way < 0])[:, None]
        vertical = at_end & (np.abs(rise) > 0.35 * np.abs(eight - four) + 1e-9 * scale)
        total += np.where(vertical, np.inf, way * rise / step * usable)
        count += usable
    return total / np.maximum(count, 1)
