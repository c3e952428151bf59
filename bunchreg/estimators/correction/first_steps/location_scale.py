"""Cells that share one unknown shape of X*, each with a location and a scale of its own.

The cells under half bunched show the shape above its median. A cell more bunched than that shows
only its upper quantiles, and regressing those on the shape's gives its median m. Where the mean
equals the median, ψ = (m − E[X])/F.
"""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import FirstStep, FittedStep, Treatment
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.numerics.doses import DoseTable, mirror_tails

SPACED = (np.arange(20) + 0.5) / 20.5  # through a range of levels, short of its noisy end
UPPER = 0.5 + SPACED / 2
_THIN_SHARE = 0.1  # below this, dividing by F would leave mostly noise


class LocationScale(FirstStep):
    """X* has the same shape in every cell, with its mean at its median."""

    needs_cells = True

    def build(self, treatment: Treatment) -> FittedStep:
        """The step on this sample's cells."""
        assert treatment.cells is not None
        return LocationScaleStep(treatment.design, treatment.cells)


@dataclass(frozen=True)
class Visible:
    """A cell's quantile function off the point. It is interpolated, which suits rounded doses."""

    levels: Floats
    doses: Floats
    size: float

    def __call__(self, levels: Floats | float) -> Floats:
        return np.asarray(np.interp(levels, self.levels, self.doses))

    def standard(self, levels: Floats) -> Floats:
        """Quantiles less the median, in units of their mean above it."""
        median = self(0.5)
        return (self(levels) - median) / (self(UPPER).mean() - median)


class LocationScaleStep(FittedStep):
    """ψ in each cell, from its median and its mean dose."""

    label, percentile = "Location and scale", False
    noise_limit = 4.0  # that t statistic leaves out this step's noise, which widens it by half

    def __init__(self, design: Design, cells: Cells) -> None:
        super().__init__(design)
        self.table = DoseTable(cells.codes, design.dose)
        self.bunched_cells = cells.codes[: self.n_at]
        mass = self.table.mass(design.weights)
        self.description = (
            f"latent {design.point.variable} has one shape in all cells, learnt from the "
            f"{len(self.donors(self.visible(mass)))} of {len(cells)} that are under half bunched"
        )
        if (lost := np.isnan(self._psi(mass)) & (self.table.bunched(mass) > 0)).any():
            raise EstimationError(
                f"There are too few distinct treatment values in {cells.named(lost)} to place the "
                "shape there. Use fewer cells, or expectation='tobit'."
            )

    def visible(self, mass: Floats) -> dict[int, Visible]:
        """The quantile function of each cell that has more than one dose."""
        totals, found = self.table.totals(mass), {}
        for cell in range(self.table.count):
            doses, own = self.table.positive(cell, mass)
            if len(doses) > 1:
                above = np.cumsum(own[::-1])[::-1] - own / 2
                found[cell] = Visible(1 - above / totals[cell], doses, totals[cell])
        return found

    def donors(self, visible: dict[int, Visible]) -> dict[int, Visible]:
        """The cells that show their median."""
        donors = {c: own for c, own in visible.items() if own.levels[0] <= 0.5 < own.levels[-1]}
        if not donors:
            raise EstimationError(
                "expectation='location_scale' learns the shape from cells that are under half "
                "bunched, and there is none. Use more cells, or expectation='tobit'."
            )
        return donors

    def _psi(self, mass: Floats) -> Floats:
        table, visible = self.table, self.visible(mass)
        donors, medians = self.donors(visible), np.full(table.count, np.nan)
        sizes = [donor.size for donor in donors.values()]
        for cell, own in visible.items():
            if own.levels[0] <= 0.5:
                medians[cell] = own(0.5)
                continue
            levels = own.levels[0] + (own.levels[-1] - own.levels[0]) * SPACED
            shape = np.average([d.standard(levels) for d in donors.values()], 0, sizes)
            if np.ptp(shape) > 0:
                # The level instruments the shape, whose noise would flatten a least-squares line.
                rise, quantiles = levels - levels.mean(), own(levels)
                medians[cell] = quantiles.mean() - rise @ quantiles / (rise @ shape) * shape.mean()
        totals, bunched = table.totals(mass), table.bunched(mass)
        psi = (medians * totals - table.totals(mass * table.doses)) / bunched
        mirrored = mirror_tails(table, mass, "exact").psi
        psi = np.where((bunched < _THIN_SHARE * totals) & np.isfinite(mirrored), mirrored, psi)
        return np.where(bunched > 0, np.minimum(psi, 0), np.nan)

    def latent(self, weights: Floats) -> Floats:
        """Each cell's ψ on its bunched rows."""
        return self._with_psi(self._psi(self.table.mass(weights))[self.bunched_cells])
