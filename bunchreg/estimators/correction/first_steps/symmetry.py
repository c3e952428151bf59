"""First steps that mirror each cell's upper tail (Models 4.3.2 and 4.3.6)."""

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import FirstStep, FittedStep, Pull, Treatment
from bunchreg.estimators.correction.first_steps.by_cell import CellStep, spread_over_cells
from bunchreg.estimators.correction.first_steps.location_scale import LocationScaleStep
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.doses import mirror_tails, quantile_density
from bunchreg.numerics.families import NORMAL
from bunchreg.numerics.weighted import quantiles


class Symmetry(FirstStep):
    """X* is symmetric about each cell's median."""

    needs_cells = True

    def build(self, treatment: Treatment) -> FittedStep:
        """Mirror about the median."""
        assert treatment.cells is not None
        text = f"latent {treatment.design.point.variable} is symmetric about each cell's median"
        return SymmetryStep("median", treatment.design, treatment.cells, "Symmetry", text)


class TailSymmetry(FirstStep):
    """Each cell's two tails have the same shape."""

    options = frozenset({"cells", "ties"})
    needs_cells = True

    def build(self, treatment: Treatment) -> FittedStep:
        """Mirror the top share."""
        design, ties = treatment.design, treatment.ties
        assert treatment.cells is not None
        text = (
            f"in each cell, the hidden tail of latent {design.point.variable} mirrors its visible "
            f"one ({ties} ties)"
        )
        return SymmetryStep(ties, design, treatment.cells, "Tail symmetry", text)


def _instead(design: Design, cells: Cells) -> str:
    """What to do where symmetry is not identified."""
    try:
        LocationScaleStep(design, cells)
    except EstimationError:
        return "Report the estimate as a Tobit's, with the interval from compare_first_steps()."
    return "expectation='location_scale' assumes no family there."


class SymmetryStep(FittedStep):
    """The upper tail mirrored in each cell, or that cell's Tobit where too much is bunched.

    Its influence function needs a density, which rounded doses lack, so it is not the default.
    """

    has_influence, noise_limit = True, 2.6

    def __init__(self, rule: str, design: Design, cells: Cells, label: str, text: str) -> None:
        super().__init__(design)
        self.rule, self.bunched_cells = rule, cells.codes[: self.n_at]
        self.tobit = CellStep(NORMAL, design, cells.codes)
        self.table, self.label, self.description = self.tobit.table, label, text
        mass = self.table.mass(design.weights)
        bunched = self.table.bunched(mass)
        fallen = self._fallbacks(mass, mirror_tails(self.table, mass, rule).psi)
        if len(fallen) == np.count_nonzero(bunched):
            self.label, self.stands_for = "Tobit by cell", "the Tobit by cell"
            self.description = f"latent {design.point.variable} is normal in each cell"
        elif len(fallen):
            self.label += " and Tobit"
            self.description += f", or is normal in {len(fallen)} of {len(cells)} cells"
        if len(fallen):
            share = bunched[fallen].sum() / bunched.sum()
            message = (
                f"Symmetry is not identified in {cells.named(np.isin(range(len(cells)), fallen))}, "
                "where over half the rows are bunched or there is no upper tail to mirror. Each "
                f"uses its own Tobit; together they hold {share:.0%} of the bunched rows. "
            )
            message += _instead(design, cells)
            self.warnings = (Finding("symmetry-unidentified", message),)

    def _fallbacks(self, mass: Floats, psi: Floats) -> Ints:
        return np.flatnonzero(np.isnan(psi) & (self.table.bunched(mass) > 0))

    def spread(self, design: Design) -> float:
        """That of each cell's Tobit."""
        return self.tobit.spread(design)

    def latent(self, weights: Floats) -> Floats:
        """Each cell's mirrored mean on its bunched rows."""
        mass = self.table.mass(weights)
        psi = mirror_tails(self.table, mass, self.rule).psi
        if len(cells := self._fallbacks(mass, psi)):
            psi[cells] = NORMAL.psi(*self.tobit.laws_of(mass, cells))[cells]
        return self._with_psi(psi[self.bunched_cells])

    def below(self, weights: Floats, levels: Floats) -> Floats:
        """The upper tail's quantiles, mirrored."""
        table, mass = self.table, self.table.mass(weights)
        mirror, bunched = mirror_tails(table, mass, self.rule), table.bunched(mass)
        result = self.tobit.below(weights, levels)
        for cell in np.flatnonzero(np.isfinite(mirror.psi)).tolist():
            doses, own = table.doses[table.span(cell)], mass[table.span(cell)]
            tail = bunched[cell] if self.rule == "exact" else own[doses >= mirror.pivot[cell]].sum()
            upper = quantiles(doses, own, 1 - levels * tail / own.sum())
            result[self.bunched_cells == cell] = mirror.pivot[cell] - upper
        return result

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """Through the pivot and the mean of the tail beyond it."""
        table, mass = self.table, self.table.mass(weights)
        mirror = mirror_tails(table, mass, self.rule)
        on_parameters, slopes = self.tobit.linearised(mass, self._fallbacks(mass, mirror.psi))
        for cell in np.flatnonzero(np.isfinite(mirror.psi)).tolist():
            span, pivot, psi = table.span(cell), mirror.pivot[cell], mirror.psi[cell]
            doses, own = table.doses[span], mass[span]
            counted = doses >= pivot if self.rule == "median" else doses == 0
            tail = own @ counted / own.sum()
            density = quantile_density(doses, own, 1 - tail)
            if self.rule == "median":
                pivot_moves = 2 * (doses > pivot / 2) / quantile_density(doses, own, 0.5)
                pivot_moves *= 1 + psi * density / tail
            else:
                pivot_moves = (1.0 * (doses > pivot) - counted) / density
            raw = pivot_moves - (np.maximum(doses - pivot, 0) + psi * counted) / tail
            # Here the cell's one parameter is ψ itself.
            on_parameters[span, 0] = (raw - np.average(raw, weights=own)) / own.sum()
            slopes[span.start, 0] = 1
        return spread_over_cells(table, on_parameters, slopes, pull)
