"""First steps that work within cells."""

import numpy as np

from bunchreg.arrays import Floats, Ints
from bunchreg.estimators.correction.steps import ParametricStep, Step
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.doses import DoseTable, mirror_tails, quantile_density
from bunchreg.numerics.families import EXPONENTIAL, NORMAL, UNIFORM, Family
from bunchreg.numerics.weighted import quantiles


def _spread_over_cells(table: DoseTable, on_psi: Floats, pull: Floats) -> Scores:
    """Scores, from each table entry's influence on its own cell's ψ."""
    cells = table.row_cells
    by_cell = np.column_stack(
        [np.bincount(cells[: len(pull)], part, table.count) for part in pull.T]
    )
    return lambda rows: on_psi[table.entry[rows], None] * by_cell[cells[rows]]


class CellStep(ParametricStep):
    """Maximum likelihood in each cell (Models 4.3.1 and 4.3.3 to 4.3.5)."""

    def __init__(
        self, family: Family, cells: Ints, dose: Floats, n_at: int, top: float | None = None
    ) -> None:
        self.family, self.units, self.n_at, self.top = family, cells, n_at, top
        self.table = DoseTable(cells, dose)
        # The uniform's upper end is a sample maximum, which has no influence function.
        self.analytic = family is not UNIFORM

    def _model(self, cell: int) -> tuple[CensoredModel, float]:
        doses = self.table.doses[self.table.span(cell)]
        top = None if self.top is None else doses == self.top
        unit = float(doses.mean())
        return CensoredModel(self.family, np.ones((len(doses), 1)), doses / unit, 1, top), unit

    def laws_of(self, mass: Floats, cells: Ints) -> tuple[Floats, Floats]:
        table = self.table
        total, bunched = table.totals(mass), table.bunched(mass)
        share = np.where((bunched > 0) & (bunched < total), bunched / total, np.nan)
        if self.family is UNIFORM:
            largest = np.maximum.reduceat(table.doses * (mass > 0), table.starts[:-1])
            return self.family.from_moments(share, largest / 2)
        mean = table.totals(mass * table.doses) / (total - bunched)
        # For the exponential these are the maximum already; otherwise they are a close start.
        location, scale = self.family.from_moments(share, mean)
        for cell in cells[np.isfinite(share[cells])] if self.family is not EXPONENTIAL else ():
            model, unit = self._model(cell)
            start = np.array([location[cell], unit]) / scale[cell]
            theta = model.fit(mass[table.span(cell)], (start, None))
            location[cell], scale[cell] = unit * theta[0] / theta[1], unit / theta[1]
        return location, scale

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        return self.laws_of(self.table.mass(weights), np.arange(self.table.count))

    def entry_influence(self, mass: Floats, cells: Ints) -> Floats:
        table = self.table
        location, scale = self.laws_of(mass, cells)
        psi, on_psi = self.family.psi(location, scale), np.zeros(len(mass))
        for cell in cells[np.isfinite(psi[cells])]:
            span = table.span(cell)
            doses, total = table.doses[span], mass[span].sum()
            if self.family is EXPONENTIAL:
                share = mass[span][0] / total
                by_share = -scale[cell] * (1 / (1 - share) + np.log1p(-share) / share) / share
                by_mean = psi[cell] / scale[cell] * (doses > 0) / (1 - share)
                on_psi[span] = by_share * ((doses == 0) - share) + by_mean * (doses - scale[cell])
            else:
                model, unit = self._model(cell)
                theta = np.array([location[cell], unit]) / scale[cell]
                by_location = self.family.psi_gradient(location[cell], scale[cell])[0]
                gradient = np.array([scale[cell] * by_location, -psi[cell] / theta[1]])
                loading = np.linalg.solve(model.information(theta, mass[span]), gradient)
                on_psi[span] = loading @ np.array(model.score_factors(theta))
            on_psi[span] /= total
        return on_psi

    def influence(self, weights: Floats, pull: Floats) -> Scores:
        on_psi = self.entry_influence(self.table.mass(weights), np.arange(self.table.count))
        return _spread_over_cells(self.table, on_psi, pull)

    @property
    def has_influence(self) -> bool:
        return self.analytic


class SymmetryStep(Step):
    """The upper tail mirrored in each cell, or that cell's Tobit where too much is bunched.

    Its influence function needs a density, which rounded doses lack, so it is not the default.
    """

    def __init__(self, rule: str, cells: Ints, dose: Floats, n_at: int) -> None:
        self.rule, self.bunched_cells = rule, cells[:n_at]
        self.tobit = CellStep(NORMAL, cells, dose, n_at)
        self.table = self.tobit.table

    def fallbacks(self, mass: Floats, psi: Floats) -> Ints:
        return np.flatnonzero(np.isnan(psi) & (self.table.bunched(mass) > 0))

    def psi(self, weights: Floats) -> Floats:
        mass = self.table.mass(weights)
        psi = mirror_tails(self.table, mass, self.rule).psi
        if len(cells := self.fallbacks(mass, psi)):
            psi[cells] = NORMAL.psi(*self.tobit.laws_of(mass, cells))[cells]
        return psi[self.bunched_cells]

    def below(self, weights: Floats, levels: Floats) -> Floats:
        table, mass = self.table, self.table.mass(weights)
        mirror, bunched = mirror_tails(table, mass, self.rule), table.bunched(mass)
        result = self.tobit.below(weights, levels)
        for cell in np.flatnonzero(np.isfinite(mirror.psi)).tolist():
            doses, own = table.doses[table.span(cell)], mass[table.span(cell)]
            tail = bunched[cell] if self.rule == "exact" else own[doses >= mirror.pivot[cell]].sum()
            upper = quantiles(doses, own, 1 - levels * tail / own.sum())
            result[self.bunched_cells == cell] = mirror.pivot[cell] - upper
        return result

    def influence(self, weights: Floats, pull: Floats) -> Scores:
        table, mass = self.table, self.table.mass(weights)
        mirror = mirror_tails(table, mass, self.rule)
        on_psi = self.tobit.entry_influence(mass, self.fallbacks(mass, mirror.psi))
        for cell in np.flatnonzero(np.isfinite(mirror.psi)).tolist():
            span, pivot, psi = table.span(cell), mirror.pivot[cell], mirror.psi[cell]
            doses, own = table.doses[span], mass[span]
            if self.rule == "median":
                counted = doses >= pivot
                tail = own @ counted / own.sum()
                pivot_moves = 2 * (doses > pivot / 2) / quantile_density(doses, own, 0.5)
                pivot_moves *= 1 + psi * quantile_density(doses, own, 1 - tail) / tail
            else:
                counted = doses == 0
                tail = own @ counted / own.sum()
                pivot_moves = (1.0 * (doses > pivot) - counted) / quantile_density(
                    doses, own, 1 - tail
                )
            raw = pivot_moves - (np.maximum(doses - pivot, 0) + psi * counted) / tail
            on_psi[span] = (raw - np.average(raw, weights=own)) / own.sum()
        return _spread_over_cells(table, on_psi, pull)
