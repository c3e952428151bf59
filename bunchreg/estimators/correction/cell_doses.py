"""Each cell's observed distribution of the dose, and how far that is from symmetric."""

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.numerics.doses import DoseTable
from bunchreg.numerics.lattice import lattice_step
from bunchreg.numerics.weighted import quantiles

LEAST_ROWS = 30
_LEVELS = np.linspace(0.025, 0.975, 20)


class CellDoses:
    """Each cell's distribution function. A rounded dose stands for all that round to it."""

    def __init__(self, design: Design, cells: Cells) -> None:
        self.table = DoseTable(cells.codes, design.dose)
        self.mass = self.table.mass(design.weights)
        step = lattice_step(design.dose[design.unbunched], design.weights[design.unbunched])
        self.half_step = (step or 0) / 2
        self.usable = [
            cell
            for cell in np.flatnonzero(self.table.bunched(self.mass) > 0).tolist()
            if self.table.positive(cell, self.mass)[1].sum() >= LEAST_ROWS
        ]

    def knots(self, cell: int, mass: Floats) -> tuple[Floats, Floats]:
        doses, own = self.table.doses[self.table.span(cell)], mass[self.table.span(cell)]
        cumulative = np.cumsum(own) / own.sum()
        if not self.half_step:
            return doses, cumulative
        lower = doses - self.half_step * (1 - 1e-9)
        upper = doses + self.half_step
        edges = np.column_stack([lower, upper]).ravel()
        return edges, np.column_stack([np.append(0, cumulative[:-1]), cumulative]).ravel()

    def grid(self, cell: int) -> Floats:
        """The bunching point's edge, and quantiles of the other rows short of the largest."""
        doses, own = self.table.positive(cell, self.mass)
        points = np.unique(np.append(0.0, quantiles(doses, own, _LEVELS)))
        return points[points < doses[-1]] + self.half_step


def symmetry_gaps(observed: CellDoses, grids: dict[int, Floats], weights: Floats) -> Floats:
    """On each cell's grid, the share below each dose less the share above its mirror image."""
    mass, gaps = observed.table.mass(weights), []
    for cell, grid in grids.items():
        doses, cumulative = observed.knots(cell, mass)
        mirrored = 2 * np.interp(0.5, cumulative, doses) - grid
        gaps.append(np.interp(grid, doses, cumulative) - 1 + np.interp(mirrored, doses, cumulative))
    return np.concatenate(gaps)


def symmetry_grids(observed: CellDoses) -> dict[int, Floats]:
    """For each cell that shows its median, the doses from the point up to near it."""
    grids = {}
    for cell in observed.usable:
        doses, cumulative = observed.knots(cell, observed.mass)
        share = np.interp(observed.half_step, doses, cumulative)
        if (0.5 - share) * observed.mass[observed.table.span(cell)].sum() >= LEAST_ROWS / 2:
            grids[cell] = np.interp(np.linspace(share, 0.5, 13)[:-2], cumulative, doses)
            grids[cell][0] = observed.half_step
    if not grids:
        raise EstimationError(
            "Symmetry can be tested only in a group of similar rows of which well under half are "
            "bunched, and there is no such group."
        )
    return grids
