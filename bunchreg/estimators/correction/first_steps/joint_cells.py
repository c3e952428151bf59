"""A normal law in each cell, all fitted at once, so that the cells can share a skew."""

from collections.abc import Callable
from typing import Self

import numpy as np

from bunchreg.core.arrays import Floats, Mask
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import Parameters, Pull
from bunchreg.estimators.correction.first_steps.likelihood import LikelihoodStep
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.doses import DoseTable
from bunchreg.numerics.families import NORMAL
from bunchreg.numerics.intervals import RowTerms
from bunchreg.numerics.newton import Curvature, Objective, maximise
from bunchreg.numerics.sparse import by_level, mixed_rows, product
from bunchreg.numerics.weighted import mean_by


class JointCellStep(LikelihoodStep):
    """A point holds each cell's index, and then each cell's precision."""

    noise_limit = 2.6
    lost: Mask  # the cells that have no estimate

    def __init__(self, design: Design, cells: Cells, top: float | None) -> None:
        super().__init__(NORMAL, design, np.ones((design.n, 1)), top)
        self.cells, self.codes, self.n_precisions = cells, cells.codes, len(cells)
        self.table = DoseTable(cells.codes, self.model.dose)
        dose, weights = self.model.dose, self.weights
        mean = mean_by(self.codes, dose, weights)
        deviation = np.sqrt(mean_by(self.codes, (dose - mean[self.codes]) ** 2, weights))
        self.point = np.append(mean, np.ones(len(cells))) / np.tile(np.maximum(deviation, 0.01), 2)
        vars(self).update(vars(self._identified(self.refitted(self.model, weights))))

    def _identified(self, step: Self) -> Self:
        """A fit to the sample, unless it lacks a cell whose latent doses are needed."""
        needed = np.bincount(self.codes[: step.n_hidden], minlength=len(self.cells)) > 0
        if (lacking := needed & step.lost).any():
            raise EstimationError(
                f"There are too few distinct treatment values in {self.cells.named(lacking)} for "
                "expectation='skewed'. Use fewer cells, or expectation='tobit'."
            )
        return step

    def rounded(self, step: float) -> Self:
        """The interval likelihood, which needs more distinct doses in each cell."""
        return self._identified(super().rounded(step))

    def _too_thin(self, model: CensoredModel, weights: Floats) -> Mask:
        """Cells whose doses leave the scale without a maximum, or have none between the corners."""
        table, is_drawn = self.table, self.table.mass(weights) > 0
        largest = np.maximum.reduceat(np.where(is_drawn, table.doses, -np.inf), table.starts[:-1])
        least = np.minimum.reduceat(np.where(is_drawn, table.doses, np.inf), table.starts[:-1])
        inside = (self.dose > 0) & (self.dose != self.top)
        return (largest - least <= 1.5 * model.step) | (self._sums(weights * inside) == 0)

    def before_fitting(self, model: CensoredModel, weights: Floats) -> Self:
        """Without the cells that these weights leave too thin."""
        lost = self._too_thin(model, weights)
        other = super().before_fitting(model, weights * ~lost[self.codes])
        other.lost = lost
        return other

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.codes[: len(values)], values, self.n_precisions)

    def _inverse(self, rows: RowTerms, weights: Floats) -> Callable[[Floats], Floats]:
        """The inverse information, which has a block of two by two for each cell."""
        parts = rows.index_index, rows.index_precision, rows.precision_precision
        first, mixed, second = (self._sums(weights * part) for part in parts)
        determinant = first * second - mixed**2
        determinant[determinant <= 0] = np.inf

        def solve(gradient: Floats) -> Floats:
            a, b = (part.T for part in np.split(gradient, 2))
            moves = [second * a - mixed * b, first * b - mixed * a]
            return np.concatenate([(move / determinant).T for move in moves])

        return solve

    def _maximum(self, model: CensoredModel, weights: Floats, start: Floats) -> Floats:
        what = "The censored regression of the treatment in each cell"
        return maximise(self._objective(model, weights), start, what)

    def objective(self) -> Objective:
        """That of all the cells."""
        return self._objective(self.model, self.weights)

    def _objective(self, model: CensoredModel, weights: Floats) -> Objective:
        share = weights / weights.sum()

        def evaluate(point: Floats) -> tuple[float, Floats, Callable[[], Curvature]]:
            index, precision = np.split(point, 2)
            if not precision.min() > 0:
                return -np.inf, point, lambda: point
            rows = model.terms(index[self.codes], precision[self.codes])
            gradient = [self._sums(share * part) for part in (rows.by_index, rows.by_precision)]
            return share @ rows.value, np.concatenate(gradient), lambda: self._inverse(rows, share)

        return evaluate

    def rows(self, count: int | None = None) -> tuple[Floats, Floats]:
        """The index and the precision of each row's cell."""
        index, precision = np.split(self.point, 2)
        return np.where(self.lost, np.nan, index)[self.codes], precision[self.codes]

    def _through(self, gradient: Floats) -> Scores:
        """Each row's influence on quantities with these gradients in the point."""
        terms = self.model.terms(*(part[self.codes] for part in np.split(self.point, 2)))
        loading, count = self._inverse(terms, self.weights)(gradient), self.n_precisions
        return lambda rows: product(
            by_level(self.codes[rows], count, terms.by_index[rows], terms.by_precision[rows]),
            loading,
        )

    def _influence(self, pull: Pull, by_index: Floats, by_precision: Floats) -> Scores:
        moves = by_level(self.codes[: len(pull)], self.n_precisions, by_index, by_precision)
        return self._through(np.asarray(mixed_rows(moves.T, pull.whole())))

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """Each cell's location and scale, where it has bunched rows."""
        live, count = np.unique(self.codes[design.bunched]), self.n_precisions

        def estimate(weights: Floats) -> Floats:
            own = self.on(weights)
            index, precision = (part[live] for part in np.split(own.point, 2))
            scale = np.where(own.lost[live], np.nan, self.unit / precision)
            return np.append(design.point.value(index * scale), scale)

        index, precision = (part[live] for part in np.split(self.point, 2))
        scale, places, sign = self.unit / precision, np.arange(len(live)), design.point.sign
        gradient = np.zeros((2 * count, 2 * len(live)))
        gradient[live, places] = sign * scale
        gradient[count + live, places] = -sign * index * scale / precision
        gradient[count + live, len(live) + places] = -scale / precision
        labels = [self.cells.labels[cell] for cell in live]
        names = [f"{what}[{label}]" for what in ("location", "scale") for label in labels]
        return Parameters(names, estimate, self._through(gradient))
