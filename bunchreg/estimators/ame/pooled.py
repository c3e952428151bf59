"""Groups of rows defined by the controls, and the average of their effects (S.1.1 to S.1.3)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bunchreg.core import literals
from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.design.recipes import as_codes
from bunchreg.errors import DataError, OptionError
from bunchreg.estimators.ame.deconvolution import Deconvolution
from bunchreg.estimators.ame.group import DENSITY, SELECTION, SHARE, SIZE, Group
from bunchreg.estimators.ame.recording import Recording
from bunchreg.estimators.ame.tuning import Bandwidths, tune
from bunchreg.estimators.shared.grouping import (
    Cells,
    CellsOption,
    Smoothing,
    cells_by_value,
    make_cells,
    make_smoother,
)
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.bootstrap import Sample
from bunchreg.numerics.weighted import group_rows, mean_by

LEAST_BUNCHED, LEAST_OTHERS, LEAST_DOSES = 30, 60, 4
_ROWS_PER_CELL = 2_000
_MOST_DISCRETE = 24
_TARGETS = 12


class _Weighting(NamedTuple):
    field: int  # what a cell's size is multiplied by
    where: str


CELL_WEIGHTS: dict[literals.CellWeights, _Weighting] = {
    "boundary": _Weighting(DENSITY, "just off"),
    "bunched": _Weighting(SHARE, "at"),
}


@dataclass(frozen=True)
class Partition:
    """The cells whose effects are averaged. With a kernel, each borrows its neighbours' rows."""

    cells: Cells
    anchors: Ints | None = None
    kernel: Floats | None = None  # one row for each cell, one column for each anchor

    def members(self, cell: int, rows: Ints) -> tuple[Ints, Floats | float]:
        """Which of `rows` enter a cell's estimate, and the factor on their weights."""
        if self.kernel is None or self.anchors is None:
            return np.flatnonzero(self.cells.codes[rows] == cell), 1.0
        factor = self.kernel[cell][self.anchors[rows]]
        chosen = np.flatnonzero(factor > 1e-3 * factor.max())
        return chosen, factor[chosen] / factor.max()


def partition(design: Design, cells: CellsOption, smooth: Smoothing) -> Partition:
    if smooth:
        if cells is not None:
            raise OptionError("cells= and smooth= are alternatives. Leave one out.")
        size = design.weights[design.unbunched].sum()
        targets, fine = (make_smoother(design, smooth, most, size) for most in (_TARGETS, 400))
        labels = tuple(str(place + 1) for place in range(len(targets.points)))
        text = f"kernel weights around {len(labels)} points in the controls ({fine.description})"
        around = Cells(targets.anchors, labels, text)
        return Partition(around, fine.anchors, fine.kernel(targets.points))
    names = design.control_variables
    if cells is None and names:
        values = [as_codes(design.variables[name]) for name in names]
        if len(group_rows(values, design.n)[1]) <= _MOST_DISCRETE:
            return Partition(cells_by_value(design, names))
    return Partition(make_cells(design, cells, rows_each=_ROWS_PER_CELL, least=2))


@dataclass(frozen=True)
class _Part:
    cell: int
    rows: Ints
    factor: Floats | float
    group: Group


@dataclass(frozen=True)
class Pooled:
    """Each usable cell's estimator, on one set of rows."""

    parts: list[_Part]
    codes: Ints
    sample: Sample

    def table(self, weights: Floats, on_sample: bool = False) -> Floats:
        """One row for each cell: its `FIELDS` and slopes, with the size of its own rows."""
        found = [p.group.estimate(weights[p.rows] * p.factor, on_sample) for p in self.parts]
        table = np.array(found)
        table[:, SIZE] = np.bincount(self.codes, weights)[[part.cell for part in self.parts]]
        return table

    def flat(self, weights: Floats) -> Floats:
        return self.table(weights).ravel()

    def with_shape_error(self, draws: Floats, seed: int, scale: float) -> Floats:
        """Draws of `flat` whose selection slopes also carry the doubt about the shape of S.

        Each draw averages over shapes as the sample does, so alone they would miss that error.
        `scale` is the spread of the draws for each unit of standard error.
        """
        fits = [part.group.calibration and part.group.calibration.fit for part in self.parts]
        shape_errors = np.array([fit.shape_error if fit else 0.0 for fit in fits])
        normal = special.ndtri((np.arange(len(draws)) + 0.5) / len(draws))
        shifts = np.outer(np.random.default_rng(seed).permutation(normal), scale * shape_errors)
        tables = draws.reshape(len(draws), len(self.parts), -1).copy()
        tables[:, :, SELECTION] *= 1 + shifts
        return tables.reshape(draws.shape)

    def regressions(
        self, doses: Floats, reaches: list[Floats], width: float, weights: Floats
    ) -> Floats:
        """For each cell, E[Y|X] at the doses and the weight of its own rows around them."""
        own = np.bincount(self.codes, weights)
        found = []
        for part, reach in zip(self.parts, reaches, strict=True):
            local = weights[part.rows] * part.factor
            means, around = part.group.regression(local, doses, reach, width)
            found.append([means, around * own[part.cell] / local.sum()])
        return np.ravel(found)


def cell_shares(table: Floats, cell_weights: literals.CellWeights) -> Floats:
    """Each cell's share of the rows just off the point, or at it. Draws may be a leading axis."""
    mass = table[..., SIZE] * table[..., CELL_WEIGHTS[cell_weights].field]
    return mass / mass.sum(axis=-1, keepdims=True)


def build(
    design: Design,
    recording: Recording,
    cells: Partition,
    chosen: Bandwidths,
    method: Deconvolution,
    noise: literals.Noise | None,
) -> Pooled:
    everyone, parts = np.arange(design.n), []
    for cell in range(len(cells.cells)):
        rows, factor = cells.members(cell, everyone)
        dose, y, weights = design.dose[rows], design.y[rows], design.weights[rows] * factor
        enough = (
            weights[dose == 0].sum() >= LEAST_BUNCHED and weights[dose > 0].sum() >= LEAST_OTHERS
        )
        if enough and len(np.unique(dose)) > LEAST_DOSES and np.ptp(y[dose == 0]) > 0:
            tuning = tune(dose, y, weights, recording.step, chosen, recording.gap)
            group = Group(dose, y, tuning, method, noise)
            if method.fits_shapes:
                group.calibrate(weights)
            parts.append(_Part(cell, rows, factor, group))
    if not parts:
        where = "the data have not" if len(cells.cells) == 1 else "no cell has. Use fewer cells"
        raise DataError(
            f"The effect at the bunching point needs {LEAST_BUNCHED} bunched rows, {LEAST_OTHERS} "
            f"others and {LEAST_DOSES} distinct treatment values, which {where}. br.correct needs "
            "less."
        )
    return Pooled(parts, cells.cells.codes, sample_of(design))


def coarsened(
    design: Design, cells: Partition, exact: Pooled, noise: literals.Noise | None
) -> Pooled:
    """The same estimators for the draws, on rows merged within 1/50 of the noise's deviation.

    That moves a draw by about a hundredth of a standard error, and with whole-number doses
    leaves a few thousand rows of several hundred thousand.
    """
    width = min(part.group.tuning.noise_sd for part in exact.parts) / 50
    rounded = np.round((design.y - np.average(design.y, weights=design.weights)) / width)
    anchors = [] if cells.anchors is None else [cells.anchors]
    keys = [design.dose, cells.cells.codes, *anchors, rounded]
    groups, members, sample = exact.sample.collapse(keys)
    dose, y = design.dose[members], mean_by(groups, design.y, design.weights)
    parts = []
    for part in exact.parts:
        rows, factor = cells.members(part.cell, members)
        group = Group(dose[rows], y[rows], part.group.tuning, part.group.method, noise)
        group.calibration = part.group.calibration
        parts.append(_Part(part.cell, rows, factor, group))
    return Pooled(parts, cells.cells.codes[members], sample)
