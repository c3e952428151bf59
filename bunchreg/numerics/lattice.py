"""The grid that doses were rounded to, found from the doses themselves."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.numerics.weighted import tabulate

ON_GRID = 0.9  # the share of rows that must lie on a grid
_EXACT = 1e-4  # of a step
_LEAST_ATOMS = 6  # for a grid whose points were themselves rounded


@dataclass(frozen=True)
class Lattice:
    """Multiples of `step`, each stored to within `slack`."""

    step: float
    slack: float

    def holds(self, doses: Floats) -> Floats:
        """Which doses lie on the grid."""
        return np.abs(doses - self.nearest(doses)) <= self.slack

    def nearest(self, doses: Floats) -> Floats:
        """The grid point nearest to each dose."""
        return self.step * np.round(doses / self.step)

    def share(self, doses: Floats, mass: Floats) -> float:
        """The share of the positive doses' weight that lies on a positive grid point."""
        return float(mass @ (self.holds(doses) & (doses > self.step / 2)) / mass.sum())


def find_lattice(doses: Floats, weights: Floats) -> Lattice | None:
    """The coarsest grid that holds nearly all positive doses, or None if they are continuous."""
    sample = doses[:: max(1, len(doses) // 2_000)]
    if len(sample) >= 2_000 and len(np.unique(sample)) > 0.9 * len(sample):
        return None
    distinct, mass = tabulate(doses, weights)
    if len(distinct) < 2 or mass.sum() < 2 * len(distinct):
        return None
    found = []
    # Stray values are light, so the heavier ones are asked first.
    for least in (0.25, 0.02, 0.0):
        atoms = distinct[mass >= least * mass.max()]
        gaps = np.diff(atoms, prepend=0.0)
        steps = (float(gaps.min()), float(np.median(gaps[:6])))
        exact = [Lattice(step, _EXACT * step) for step in steps]
        found += [grid for grid in exact if _fits(grid, distinct, mass)]
        blurred = _blurred(atoms)
        if blurred is not None and _fits(blurred, distinct, mass):
            found.append(blurred)
    return max(found, key=lambda grid: grid.step, default=None)


def _fits(grid: Lattice, distinct: Floats, mass: Floats) -> bool:
    points = np.unique(grid.nearest(distinct[grid.holds(distinct)]))
    return (
        distinct[-1] < 1e4 * grid.step
        and len(points) >= min(4, len(distinct))
        and grid.share(distinct, mass) >= ON_GRID
    )


def _blurred(atoms: Floats) -> Lattice | None:
    """A grid such as sevenths, whose points were stored to a few decimals."""
    if len(atoms) < _LEAST_ATOMS:
        return None
    # In units of the largest power of ten that every value is a multiple of.
    units = 10.0 ** np.arange(0, -5, -1)
    whole = [np.abs(atoms / unit - np.round(atoms / unit)).max() < 0.01 for unit in units]
    if not any(whole):
        return None
    unit, gaps = units[whole.index(True)], np.diff(atoms[:_LEAST_ATOMS], prepend=0.0)
    if np.ptp(gaps) > 1.1 * unit:
        return None
    # Each value confines the step to an interval. The grid exists if these overlap.
    slack, low, high = 0.505 * unit, 0.0, np.inf
    for place, atom in enumerate(atoms[:200], start=1):
        multiple = place if place <= _LEAST_ATOMS else round(2 * atom / (low + high))
        narrower = max(low, (atom - slack) / multiple), min(high, (atom + slack) / multiple)
        if narrower[0] <= narrower[1]:
            low, high = narrower
        elif place <= _LEAST_ATOMS:
            return None
    step = (low + high) / 2
    grid = Lattice(float(step), float(min(1.2 * slack, 0.45 * step)))
    is_exact = np.ptp(np.round(atoms / unit) / np.maximum(np.round(atoms / step), 1)) == 0
    is_one_to_one = len(np.unique(grid.nearest(atoms))) == len(atoms)
    return grid if step > 1.3 * unit and is_one_to_one and not is_exact else None


def lattice_step(doses: Floats, weights: Floats) -> float | None:
    """The spacing of positive doses that lie on a coarse grid, such as whole cigarettes."""
    grid = find_lattice(doses, weights)
    return None if grid is None else grid.step


def empty_stretch(
    doses: Floats, weights: Floats, step: float, counts: Floats | None = None
) -> float:
    """How far beyond the point no dose is recorded, where rows were to be expected; or 0."""
    smallest = float(doses.min())
    gap = smallest - step
    # Had the stretch been as full as the next one, it would hold that many rows.
    beside = doses < smallest + gap * (1 - 1e-9)
    rows = beside.sum() if counts is None else counts[beside].sum()
    count = rows if step else len(np.unique(doses[beside]))
    enough = min(count, weights[beside].sum()) >= 15
    # Continuous doses with like holes further out come in clumps, and have no minimum.
    holes = 0.0 if step else np.diff(np.unique(doses[doses < 3 * smallest])).max(initial=0)
    return gap if gap > max(0.5 * step, 3 * holes) and enough else 0.0
