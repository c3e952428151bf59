"""The bounds of section 4.1 as a function of row weights, and the cells that they use."""

from collections.abc import Iterator

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.shared.grouping import (
    DEFAULT_CELLS,
    Cells,
    CellsOption,
    cut_cells,
    make_cells,
    ward_tree,
)
from bunchreg.estimators.shared.jump import LinearJump
from bunchreg.estimators.shared.rounding import find_rounding, marginal_spread
from bunchreg.numerics import shape_bounds
from bunchreg.numerics.density import local_polynomial_density
from bunchreg.numerics.doses import DoseTable
from bunchreg.numerics.local import spanning
from bunchreg.numerics.weighted import spread

EXTRAS = ("at the lower ψ", "at the upper ψ", "jump", "slope")
_LEAST_ROWS, _LEAST_DOSES = 40, 5
_ROWS_PER_CELL = 500
# The rows that a flat density at f would put within one bandwidth of the point. With this many,
# f has a standard error of about a fifth of itself.
_ROWS_NEAR_POINT = 150
_NEAREST = 1e-4  # of the largest dose: the ψ of a draw in which it is not below the point
_FAINTEST = 1e-6  # of one over the bandwidth: the f of a draw in which it is not positive


def _bandwidths(doses: Floats, mass: Floats, given: float | None) -> Floats | None:
    """Those for a cell's density and for its slope, or None if it is too thin for either."""
    if len(doses) < _LEAST_DOSES or mass.sum() < _LEAST_ROWS:
        return None
    if given:
        return np.full(2, given)
    # Rules of thumb at the optimal rates; at a boundary a slope needs a wide window.
    rules = spread(doses, mass) * np.array([5.0, 10.0]) * mass.sum() ** -np.array([1 / 5, 1 / 7])
    return np.maximum(rules, [spanning(doses, mass, 4, 20), spanning(doses, mass, 5, 30)])


def _rows_near_point(design: Design, codes: Ints, bandwidth: float | None) -> Iterator[float]:
    """For each cell with bunched rows: its size times its density times its bandwidth."""
    table = DoseTable(codes, design.dose)
    mass = table.mass(design.weights)
    for cell in np.flatnonzero(table.bunched(mass) > 0).tolist():
        doses, own = table.positive(cell, mass)
        widths = _bandwidths(doses, own, bandwidth)
        yield 0 if widths is None else local_polynomial_density(doses, own, widths[0]) * widths[0]


def bounds_cells(design: Design, cells: CellsOption, bandwidth: float | None) -> Cells:
    """The user's cells, or as many as leave the density at the point well measured in each."""
    if cells is not None or not design.control_variables:
        return make_cells(design, cells)
    tree, free = ward_tree(design), design.unbunched
    for count in range(DEFAULT_CELLS, 1, -1):
        codes = tree.cut(count)
        sizes = np.bincount(codes[free], design.weights[free], codes.max() + 1)
        try:
            near = _rows_near_point(design, codes, bandwidth)
            if sizes.min() >= _ROWS_PER_CELL and all(rows >= _ROWS_NEAR_POINT for rows in near):
                return cut_cells(tree, count)
        except EstimationError:
            continue  # a given bandwidth holds too few of some cell's doses
    return cut_cells(tree, 1)


class BoundsEstimator:
    """Called on weights, it gives the bounds and what their report needs."""

    def __init__(self, design: Design, cells: Cells, assume: str, bandwidth: float | None) -> None:
        self.design, self.assume, self.jump = design, assume, LinearJump.of(design)
        self.table = DoseTable(cells.codes, design.dose)
        mass = self.table.mass(design.weights)
        self.live = np.flatnonzero(self.table.bunched(mass) > 0).tolist()
        found = {c: _bandwidths(*self.table.positive(c, mass), bandwidth) for c in self.live}
        self.bandwidths = [widths for widths in found.values() if widths is not None]
        thin = np.isin(range(len(cells)), [cell for cell in found if found[cell] is None])
        if thin.any():
            where = f"in {cells.named(thin)}. Use fewer cells" if len(cells) > 1 else "here"
            raise EstimationError(
                f"The density at {design.point} needs {_LEAST_ROWS} unbunched rows and five "
                f"distinct treatment values in each cell, and there are fewer {where}. br.correct "
                "needs none."
            )
        if not (self._densities(mass)[0] > 0).all():
            where = " in some cell" if len(cells) > 1 else ""
            raise EstimationError(
                f"The estimated density at {design.point} is not positive{where}, so it bounds "
                f"nothing. Use {'fewer cells or ' if where else ''}a narrower bandwidth."
            )
        share, density, slope = self.shape(mass)
        # A convex density with room under its tangent must end abruptly, and then only the
        # tangent bounds it. Draws keep each cell's case, so that each bound stays finite or not.
        self.ends_abruptly = shape_bounds.concavity_margin(share, density, slope) > 0
        # With rounded doses the bunched rows end, and the density is measured, half a step out.
        rounding = find_rounding(design)
        is_coarse = rounding is not None and rounding.matters(marginal_spread(design), design)
        self.edge = rounding.step / 2 if rounding is not None and is_coarse else 0.0
        greatest = self.psi_bounds(share, density, slope)[1]
        self.is_closed = bool(self.table.bunched(mass)[self.live] @ greatest < 0)

    def _densities(self, mass: Floats) -> Floats:
        totals, found = self.table.totals(mass), []
        for cell, (for_density, for_slope) in zip(self.live, self.bandwidths, strict=True):
            doses, own = self.table.positive(cell, mass)
            density = local_polynomial_density(doses, own / totals[cell], for_density, 0)
            slope = local_polynomial_density(doses, own / totals[cell], for_slope, 1)
            found.append([density, slope])
        return np.transpose(found)

    def shape(self, mass: Floats) -> Floats:
        """F, f and f′ in each cell with bunched rows.

        As f falls to zero the bunched rows may lie ever farther off, so a draw whose f is not
        positive takes that limit. To drop such draws would narrow the interval.
        """
        density, slope = self._densities(mass)
        density = np.maximum(density, _FAINTEST / np.array(self.bandwidths)[:, 0])
        share = self.table.bunched(mass) / self.table.totals(mass)
        return np.array([share[self.live], density, slope])

    def psi_bounds(self, share: Floats, density: Floats, slope: Floats) -> Floats:
        """The least and the greatest ψ in each cell."""
        return self.edge + self._below_edge(share, density, slope)

    def _below_edge(self, share: Floats, density: Floats, slope: Floats) -> Floats:
        unbounded = np.full(len(share), -np.inf)
        if self.assume == "bounded_density":
            return np.array([unbounded, shape_bounds.uniform_bound(share, density)])
        triangle = shape_bounds.triangle_bound(share, density)
        tangent = shape_bounds.tangent_bound(share, density, slope)
        if self.assume == "concave":
            return np.array([triangle, tangent])
        return np.where(self.ends_abruptly, [tangent, np.zeros(len(share))], [unbounded, triangle])

    def __call__(self, weights: Floats) -> Floats:
        """`EXTRAS`, and then each cell's concavity margin."""
        mass = self.table.mass(weights)
        shape, bunched = self.shape(mass), self.table.bunched(mass)[self.live]
        drawn = bunched > 0
        psi = np.average(self.psi_bounds(*shape)[:, drawn], axis=1, weights=bunched[drawn])
        jump, solution = self.jump.solve(weights)
        slope = self.jump.back[-1] @ solution
        psi = np.minimum(psi, -_NEAREST * self.design.dose.max())
        ends = slope - self.design.point.sign * jump / psi
        return np.concatenate([ends, [jump, slope], shape_bounds.concavity_margin(*shape)])


def takes_bounds(design: Design) -> bool:
    """Whether the treatment enters as itself alone, and bunches at one point."""
    return design.names(design.treated) == [design.point.variable] and len(design.points) == 1
