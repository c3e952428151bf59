"""The weight on each distinct dose within each cell: all that a first step by cell needs."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.numerics.weighted import group_rows


class DoseTable:
    """Entries sorted by cell and then by dose, so that no draw has to sort."""

    def __init__(self, cells: Ints, dose: Floats) -> None:
        self.entry, members = group_rows([cells, dose], len(dose))
        self.row_cells = cells
        self.cells, self.doses = cells[members], dose[members]
        self.count = int(cells.max()) + 1
        self.starts = np.searchsorted(self.cells, np.arange(self.count + 1))
        self._at_zero = self.doses[self.starts[:-1]] == 0

    def mass(self, weights: Floats) -> Floats:
        """The weight on each entry."""
        return np.bincount(self.entry, weights)

    def span(self, cell: int) -> slice:
        """A cell's entries."""
        return slice(self.starts[cell], self.starts[cell + 1])

    def totals(self, values: Floats) -> Floats:
        """Sums by cell."""
        return np.add.reduceat(values, self.starts[:-1])

    def bunched(self, mass: Floats) -> Floats:
        """Each cell's weight at the point."""
        return mass[self.starts[:-1]] * self._at_zero

    def positive(self, cell: int, mass: Floats) -> tuple[Floats, Floats]:
        """A cell's positive doses that have weight, and their weights."""
        doses, mass = self.doses[self.span(cell)], mass[self.span(cell)]
        live = (doses > 0) & (mass > 0)
        return doses[live], mass[live]


@dataclass(frozen=True)
class Mirror:
    """Each cell's upper tail beyond `pivot`, reflected to stand for the rows below zero."""

    pivot: Floats
    psi: Floats  # NaN where symmetry does not identify it
    at_pivot: Floats  # the weight tied at the pivot


def mirror_tails(table: DoseTable, mass: Floats, rule: str) -> Mirror:
    """ψ by "inclusive" or "exact" tail symmetry (Model 4.3.2), or about the "median" (4.3.6)."""
    bunched, live = table.bunched(mass), np.flatnonzero(mass)
    doses, mass, edges = table.doses[live], mass[live], live.searchsorted(table.starts)
    below, moment = np.zeros((2, len(live) + 1))
    np.cumsum(mass, out=below[1:])
    np.cumsum(mass * doses, out=moment[1:])
    ends, slack, last = edges[1:], 1e-12 * below[-1], len(doses) - 1
    total = below[ends] - below[edges[:-1]]

    def first_beyond(level: Floats) -> Ints:
        return np.minimum(below.searchsorted(level, side="right") - 1, last)

    if rule == "median":
        half = below[ends] - total / 2
        pivot = doses[first_beyond(half - slack)] + doses[first_beyond(half + slack)]
        cells = table.cells[live]
        under = doses < pivot[cells] * (1 - 1e-12)
        place = ends - np.bincount(cells[~under], minlength=table.count)
    else:
        place = first_beyond(below[ends] - bunched + slack) - (rule == "inclusive")
        pivot = doses[place]
    tail = below[ends] - below[place]
    excess = moment[ends] - moment[place] - pivot * tail
    psi = -excess / (bunched if rule == "exact" else tail)
    identified = (bunched > 0) & (2 * bunched <= total + slack) & (psi < -1e-12 * doses.max())
    return Mirror(pivot, np.where(identified, psi, np.nan), mass[np.minimum(place, last)])


def quantile_density(doses: Floats, mass: Floats, level: float) -> float:
    """The density at a quantile, from the spacing of its neighbours (Hall and Sheather 1988)."""
    from scipy.special import ndtri

    cumulative = (np.cumsum(mass) - mass / 2) / mass.sum()
    z = ndtri(level)
    height = np.exp(-z * z) / (2 * np.pi)
    width = (1.96**2 * 1.5 * height / (2 * z * z + 1) / mass.sum()) ** (1 / 3)
    floor = mass[0] / mass.sum() if doses[0] == 0 else 0.0
    low, high = max(level - width, floor), min(level + width, 1.0)
    cumulative[0] = max(cumulative[0], floor)
    return float((high - low) / np.ptp(np.interp([low, high], cumulative, doses)))
