"""Marginal effects with no functional form for the treatment."""

import numpy as np

from bunchreg.arrays import Floats, Ints
from bunchreg.errors import EstimationError, listing
from bunchreg.estimators.correction.linear import Model
from bunchreg.estimators.correction.setup import Setup
from bunchreg.numerics.doses import DoseTable
from bunchreg.numerics.local import local_fit, spanning, undersmoothed_bandwidth
from bunchreg.numerics.weighted import bin_codes, mean_by


class NonparametricModel(Model):
    """Section 2.2.4 in each cell: the slope of E[Y|X] less the jump over ψ (equations 7, 8)."""

    title = "Nonparametric marginal effects corrected for endogeneity by bunching"
    assumption = "Within a cell the confounder's effect is linear, and the treatment's is any curve"
    _DEGREE, _KERNEL = 2, "epanechnikov"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design, cells = setup.design, setup.cells
        assert cells is not None
        self.table = table = DoseTable(cells.codes, design.dose)
        mass = table.mass(design.weights)
        self.bandwidths: dict[int, float] = {}
        for cell in np.flatnonzero(table.bunched(mass) > 0).tolist():
            doses, own = table.positive(cell, mass)
            if len(doses) > self._DEGREE + 1 and own.sum() >= 30:
                rows = (cells.codes == cell) & (design.dose > 0)
                self.bandwidths[cell] = setup.spec.bandwidth or undersmoothed_bandwidth(
                    design.dose[rows],
                    design.y[rows],
                    design.weights[rows],
                    self._DEGREE,
                    self._KERNEL,
                )
        if not self.bandwidths:
            raise EstimationError(
                "No cell has bunched rows, 30 other rows and four distinct doses, which a "
                "nonparametric slope needs. Use fewer cells, or model='linear'."
            )
        if (thin := ~np.isin(np.arange(len(cells)), list(self.bandwidths))).any():
            self.warnings = (
                f"The effect is not identified in {cells.named(thin)}, with no bunched rows or too "
                f"few doses. The average leaves out those {thin[cells.codes].mean():.0%} of rows.",
            )
        widths = listing((f"{width:.3g}" for width in self.bandwidths.values()), 12)
        self.settings = (("Bandwidths", f"{widths} (local quadratic, {self._KERNEL})"),)
        free = design.unbunched
        self.bins = np.full(design.n, -1)
        self.bins[free] = bin_codes(design.dose[free], design.weights[free], 25)
        self.centres = mean_by(self.bins[free], design.dose[free], design.weights[free])
        self._reach: dict[tuple[int, float], float] = {}
        self.names = [design.point.variable, setup.delta_names[0]]
        self.order, self.required = [0, 1], np.arange(2)
        self.values = self.estimate(design.weights)
        self.fitted = np.full(design.n, np.nan)

    def _local(self, cell: int, mass: Floats, means: Floats, dose: float) -> Floats:
        span = self.table.span(cell)
        doses = self.table.doses[span][1:]
        if (cell, dose) not in self._reach:
            # Where doses are sparse, the window widens until it holds enough of them.
            own = self.table.mass(self.setup.design.weights)[span][1:]
            floor = spanning(doses - dose, own, self._DEGREE + 2, 30)
            self._reach[cell, dose] = max(self.bandwidths[cell], floor)
        reach = self._reach[cell, dose]
        return local_fit(
            doses, means[span][1:], mass[span][1:], dose, reach, self._DEGREE, self._KERNEL
        )

    def _averages(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        """The mean effect for each of `at`, and last the mean δ."""
        design, table, sign = self.setup.design, self.table, self.setup.design.point.sign
        mass = table.mass(weights)
        means = np.nan_to_num(mean_by(table.entry, design.y, weights))
        psi, bunched = self.setup.step.psi(weights), design.bunched
        psi = mean_by(table.row_cells[bunched], np.nan_to_num(psi), weights[bunched], table.count)
        rows = rows[self.bins[rows] >= 0]
        totals, sizes = [], []
        for cell in self.bandwidths:
            own = rows[table.row_cells[rows] == cell]
            by_bin = np.bincount(self.bins[own], weights[own], len(self.centres))
            if not (by_bin.sum() > 0 and psi[cell] < 0):
                continue
            delta = (means[table.starts[cell]] - self._local(cell, mass, means, 0.0)[0]) / psi[cell]
            doses = self.centres[by_bin > 0] if at is None else design.point.dose(at)
            slopes = np.array([self._local(cell, mass, means, dose)[1] for dose in doses])
            if at is None:
                slopes = np.average(slopes, weights=by_bin[by_bin > 0])
            totals.append(sign * np.append(slopes - delta, delta))
            sizes.append(by_bin.sum())
        if not sizes:
            raise EstimationError("No cell has both bunched rows and chosen rows off the point.")
        return np.average(totals, axis=0, weights=sizes)

    def estimate(self, weights: Floats) -> Floats:
        return self._averages(np.arange(len(weights)), None, weights)

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        return self._averages(rows, at, weights)[:-1]
