"""A family fitted within each cell."""

import copy
from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.estimators.correction.first_steps.base import FittedStep, Parameters, Pull
from bunchreg.estimators.correction.first_steps.distributional import NUDGE, ParametricStep
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.doses import DoseTable
from bunchreg.numerics.families import EXPONENTIAL, UNIFORM, Family
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.sparse import by_level, mixed_rows, product
from bunchreg.numerics.weighted import spread


def spread_over_cells(
    table: DoseTable, on_parameters: Floats, slopes: Floats, pull: Pull
) -> Scores:
    """Scores, from the two parts of `CellStep.linearised`."""
    cells, entry, hidden = table.row_cells, table.entry, slice(len(pull))
    moves = by_level(cells[hidden], table.count, *slopes[entry[hidden]].T)
    by_cell = np.asarray(mixed_rows(moves.T, pull.whole()))
    return lambda rows: product(
        by_level(cells[rows], table.count, *on_parameters[entry[rows]].T), by_cell
    )


class CellStep(ParametricStep):
    """Maximum likelihood in each cell (Models 4.3.1 and 4.3.3 to 4.3.5)."""

    noise_limit = 2.6

    def __init__(
        self, family: Family, design: Design, cells: Ints, top: float | None = None
    ) -> None:
        super().__init__(family, design)
        self.units, self.top, self.table = cells, top, DoseTable(cells, design.dose)
        self.everywhere = np.arange(self.table.count)
        # The uniform's upper end is a sample maximum, which has no influence function.
        self.analytic = self.has_influence = family is not UNIFORM
        self.has_law_influence = family.tail is not None

    def rounded(self, step: float) -> FittedStep | None:
        """The interval likelihood, for the families that have one."""
        other = copy.copy(self)
        other.rounding_step = step
        return other if self.family.tail is not None else None

    def _model(self, cell: int) -> tuple[CensoredModel, float]:
        doses = self.table.doses[self.table.span(cell)]
        top = None if self.top is None else doses == self.top
        unit, ones = float(doses.mean()), np.ones((len(doses), 1))
        at = int(doses[0] == 0)
        model = CensoredModel(self.family, ones, doses / unit, at, top, self.rounding_step / unit)
        return model, unit

    def laws_of(self, mass: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """The laws from the table's `mass`; at the maximum in `cells`, and NaN if there is none."""
        table = self.table
        total, bunched = table.totals(mass), table.bunched(mass)
        share = np.where((bunched > 0) & (bunched < total), bunched / total, np.nan)
        if self.family is UNIFORM:
            largest = np.maximum.reduceat(table.doses * (mass > 0), table.starts[:-1])
            return self.family.from_moments(share, largest / 2)
        mean = table.totals(mass * table.doses) / (total - bunched)
        # For the exponential these are the maximum already; otherwise they are a close start.
        location, scale = self.family.from_moments(share, mean - self.rounding_step / 2)
        location += self.rounding_step / 2
        for cell in cells if self.family is not EXPONENTIAL else ():
            own = mass[table.span(cell)]
            doses = table.doses[table.span(cell)][own > 0]
            # Two neighbouring doses alone would send the scale to zero, so moments stand in.
            if len(doses) < 2 or np.ptp(doses) < 1.5 * self.rounding_step:
                continue
            if not bunched[cell] > 0:
                if self.n_hidden == self.n_at:
                    continue
                location[cell], scale[cell] = mean[cell], spread(doses, own[own > 0])
            model, unit = self._model(cell)
            theta = model.fit(own, (np.array([location[cell], unit]) / scale[cell], None))
            location[cell], scale[cell] = unit * theta[0] / theta[1], unit / theta[1]
        moved = scale / np.exp(self.nudge[1])
        return (location + self.nudge[0] * scale) / np.exp(self.nudge[1]), moved

    def laws(self, weights: Floats) -> Laws:
        """Each cell's location and scale."""
        return Laws(self.family, *self.laws_of(self.table.mass(weights), self.everywhere))

    def latent(self, weights: Floats) -> Floats:
        """The mean of the cell's law within the limits that each dose sets."""
        if self.n_hidden == self.n_at:
            return super().latent(weights)
        table = self.table
        location, scale = self.laws_of(table.mass(weights), self.everywhere)
        latent = np.where(table.doses > 0, table.doses, np.nan)
        for cell in np.flatnonzero(np.isfinite(scale)).tolist():
            model, unit = self._model(cell)
            theta = np.array([location[cell], unit]) / scale[cell]
            latent[table.span(cell)] = unit * model.latent(theta)
        return latent[table.entry]

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """Each cell's location and scale, where it has bunched rows."""
        assert cells is not None
        live = np.unique(cells.codes[design.bunched])

        def estimate(weights: Floats) -> Floats:
            laws = self.laws(weights).take(live)
            return np.append(design.point.value(laws.location), laws.scale)

        names = [f"{what}[{cells.labels[cell]}]" for what in ("location", "scale") for cell in live]
        return Parameters(names, estimate)

    def linearised(self, mass: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """For each entry: its influence on its cell's two parameters, and its latent's slopes."""
        table = self.table
        location, scale = self.laws_of(mass, cells)
        on_parameters, slopes = np.zeros((2, len(mass), 2))
        for cell in cells[np.isfinite(scale[cells])]:
            span = table.span(cell)
            doses, total = table.doses[span], mass[span].sum()
            if self.family is EXPONENTIAL:  # in the bunched share and the mean positive dose
                share, mean = mass[span][0] / total, scale[cell]
                by_share = -mean * (1 / (1 - share) + np.log1p(-share) / share) / share
                slopes[span.start] = by_share, self.family.psi(location[cell], mean) / mean
                of_mean = (doses > 0) * (doses - mean) / (1 - share)
                scores = np.array([(doses == 0) - share, of_mean])
            else:
                model, unit = self._model(cell)
                theta = np.array([location[cell], unit]) / scale[cell]
                slopes[span][: model.n_hidden] = unit * model.latent_factors(theta).T
                information = model.information(theta, mass[span])
                scores = np.linalg.solve(information, np.array(model.score_factors(theta)))
            on_parameters[span] = scores.T / total
        return on_parameters, slopes

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """Through each cell's own scores (Remark 3.2)."""
        parts = self.linearised(self.table.mass(weights), self.everywhere)
        return spread_over_cells(self.table, *parts, pull)

    def law_influence(self, pull_of: Callable[[FittedStep], Pull]) -> Scores:
        """The same, for any function of each row's law."""
        table, mass = self.table, self.table.mass(self.weights)
        on_parameters, sizes = self.linearised(mass, self.everywhere)[0], np.diff(table.starts)
        units = np.add.reduceat(table.doses, table.starts[:-1]) / sizes
        per_precision = np.nan_to_num(self.laws_of(mass, self.everywhere)[1] / units).repeat(sizes)
        slopes = np.column_stack([np.ones(len(mass)), per_precision]) / NUDGE
        first, second = (
            spread_over_cells(table, on_parameters, slopes * own, move)
            for own, move in zip(np.eye(2), self._moves(pull_of), strict=True)
        )
        return lambda rows: np.asarray(first(rows)) + np.asarray(second(rows))
