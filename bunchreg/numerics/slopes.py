"""Numerical derivatives that never reach across a jump."""

from collections.abc import Callable

import numpy as np

from bunchreg.arrays import Floats, Ints

# From positions among the rows, and a value of the variable for each, to some columns.
Evaluate = Callable[[Ints, Floats], Floats]


def slopes(columns: Evaluate, values: Floats, observed: Floats, scale: Floats) -> Floats:
    """Each column's derivative at `values`, exact for quadratics.

    At a jump it is the slope on either side, and where a column rises vertically from the end of
    the range, as a square root does, it is infinite. `scale` is the range of each column.
    """
    low, high = min(observed.min(), values.min()), max(observed.max(), values.max())
    step, everyone = 1e-4 * observed.std(), np.arange(len(values))
    # The three nodes stay inside the data, where splines and logarithms are defined.
    middle = np.clip(values, low + 1.000001 * step, high - 1.000001 * step)
    left, centre, right = (columns(everyone, middle + way * step) for way in (-1, 0, 1))
    bend = right - 2 * centre + left
    found = (right - left) / (2 * step) + bend / step**2 * (values - middle)[:, None]
    rough = np.abs(bend) > 1e-6 * scale
    if len(rows := np.flatnonzero(rough.any(axis=1))):
        beside = _beside(columns, rows, values[rows], (low, high), step / 100, scale)
        found[rows] = np.where(rough[rows], beside, found[rows])
    return found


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
