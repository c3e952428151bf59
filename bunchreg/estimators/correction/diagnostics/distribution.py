"""Checks of what the first step assumes about the treatment's distribution (Remark 4.1)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.cell_doses import (
    LEAST_ROWS,
    CellDoses,
    symmetry_gaps,
    symmetry_grids,
)
from bunchreg.estimators.correction.diagnostics import figures
from bunchreg.estimators.correction.first_steps.distributional import ParametricStep
from bunchreg.estimators.correction.first_steps.symmetry import SymmetryStep
from bunchreg.estimators.correction.setup import Setup, cell_frame, needs_psi
from bunchreg.estimators.shared.cdf_tests import Claim, Linearised, Tested, cdf_test
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.weighted import group_rows
from bunchreg.report.check import Check

_COLUMNS = (
    "A cell is a group of rows with similar controls. Its expectation is the mean latent treatment "
    "of its bunched rows."
)


class _Implied:
    """The first step's distribution function, averaged over each cell's rows."""

    def __init__(self, step: ParametricStep, design: Design, cells: Cells) -> None:
        self.step = step
        laws = step.laws(design.weights)
        keys = [laws.location, laws.scale] if step.units is None else [step.units]
        self.groups, members = group_rows([cells.codes, *keys], design.n)
        self.units = members if step.units is None else step.units[members]
        self.starts = np.searchsorted(cells.codes[members], np.arange(len(cells) + 1))

    def __call__(self, weights: Floats, grids: dict[int, Floats]) -> list[Floats]:
        laws = self.step.laws(weights).take(self.units).upright()
        mass, curves = np.bincount(self.groups, weights), []
        for cell, grid in grids.items():
            own = slice(self.starts[cell], self.starts[cell + 1])
            curves.append(mass[own] @ laws.take(own).cdf(grid) / mass[own].sum())
        return curves


def _require_units(setup: Setup) -> None:
    if not setup.spec.first_step.has_units:
        raise needs_psi("A check of the distribution", "Use jump_test() and placebo() instead")


def _parametric(setup: Setup) -> ParametricStep:
    _require_units(setup)
    if not isinstance(setup.step, ParametricStep):
        raise EstimationError("This first step implies no distribution to compare with the data.")
    return setup.step


def distribution_fit(setup: Setup, cells: Cells) -> Check:
    """The fitted beside the observed distribution function, by cell."""
    _require_units(setup)
    design, step = setup.design, setup.step
    observed = CellDoses(design, cells)
    if not observed.usable:
        raise _too_thin()
    frame = cell_frame(design, cells, step.latent(design.weights)).iloc[observed.usable]
    grids: dict[int, Floats] = {}
    curves: list[Floats] = []
    below = step.below(design.weights, np.linspace(0.02, 0.999, 50))
    for cell in observed.usable:
        own = cells.codes[design.bunched] == cell
        start = np.average(below[own, 0], weights=design.weights[design.bunched][own])
        grids[cell] = np.linspace(start, observed.grid(cell)[-1], 120)
        if isinstance(step, SymmetryStep):
            share = frame["bunched_share"].iloc[len(curves)]
            lower = share * np.interp(grids[cell], below[own][0], np.linspace(0.02, 0.999, 50))
            curves.append(np.where(grids[cell] < 0, lower, np.nan))
    if isinstance(step, SymmetryStep):
        finding = (
            "The plot shows the hidden tail that symmetry implies, beside the observed values."
        )
    else:
        fitted = _Implied(_parametric(setup), design, cells)
        curves = fitted(design.weights, grids)
        points = {cell: observed.grid(cell) for cell in grids}
        implied = fitted(design.weights, points)
        frame["fitted_share"] = [curve[0] for curve in implied]
        frame["largest_gap"] = [
            np.abs(np.interp(points[cell], *observed.knots(cell, observed.mass)) - curve).max()
            for cell, curve in zip(points, implied, strict=True)
        ]
        where = " within groups of rows with similar controls" if len(cells) > 1 else ""
        finding = (
            f"The fitted and observed distribution functions of {design.point.variable} differ by "
            f"at most {frame['largest_gap'].max():.3f}{where}."
        )
    panels = [
        figures.Distributions(
            cells.labels[cell], observed.knots(cell, observed.mass), (grids[cell], curve)
        )
        for cell, curve in zip(grids, curves, strict=True)
    ]
    draw = partial(figures.plot_distributions, point=design.point, panels=panels)
    title = "Fitted against observed distribution"
    return Check(title, finding, frame, draw, _notes=[_COLUMNS, *_left_out(cells, grids)])


def _shares(observed: CellDoses, grids: dict[int, Floats], weights: Floats) -> Floats:
    mass = observed.table.mass(weights)
    seen = [np.interp(grid, *observed.knots(cell, mass)) for cell, grid in grids.items()]
    return np.concatenate(seen)


def _distribution_gaps(
    observed: CellDoses, fitted: _Implied, grids: dict[int, Floats], weights: Floats
) -> Floats:
    return _shares(observed, grids, weights) - np.concatenate(fitted(weights, grids))


def _gap_influence(step: ParametricStep, design: Design, rows: Ints, grid: Floats) -> Scores:
    """Each row's influence on one cell's gaps: as one of its `rows`, and through the fit."""
    total = design.weights[rows].sum()
    shares, own = design.weights[rows] / total, np.zeros((design.n, len(grid)))
    assumed: Floats = step.row_laws(design.weights, rows).upright().cdf(grid)
    misses: Floats = (design.dose[rows, None] <= grid) - assumed
    own[rows] = (misses - shares @ misses) / total
    through_fit = step.cdf_influence(rows, shares, grid)
    return lambda rows: own[rows] - through_fit(rows)


def distribution_test(setup: Setup, cells: Cells, plan: Plan, reps: int | None) -> Check:
    """Remark 4.1, for a family."""
    design, step = setup.design, _parametric(setup)
    observed = CellDoses(design, cells)
    grids = {cell: observed.grid(cell) for cell in observed.usable}
    gaps = partial(_distribution_gaps, observed, _Implied(step, design, cells), grids)
    influences = (
        _gap_influence(step, design, np.flatnonzero(cells.codes == cell), grid)
        for cell, grid in grids.items()
    )
    plan = plan.for_check(reps, step.has_cdf_influence, sample_of(design))
    linearised = None
    if grids and plan.vcov == "analytic":
        linearised = Linearised(_shares(observed, grids, design.weights), influences)
    return _test(design, cells, grids, gaps, plan, f"a {step.shape} distribution", linearised)


def symmetry_test(design: Design, cells: Cells, plan: Plan) -> Check:
    """Remark 4.1, for symmetry."""
    observed = CellDoses(design, cells)
    grids = symmetry_grids(observed)
    return _test(design, cells, grids, partial(symmetry_gaps, observed, grids), plan, "symmetry")


def _too_thin() -> EstimationError:
    return EstimationError(
        f"No cell (a group of rows with similar controls) has bunched rows and {LEAST_ROWS} "
        "others. Use fewer cells."
    )


def _left_out(cells: Cells, grids: dict[int, Floats]) -> list[str]:
    thin = ~np.isin(np.arange(len(cells)), list(grids))
    return [f"Left out, with too few rows to tell: {cells.named(thin)}."] if thin.any() else []


def _test(
    design: Design,
    cells: Cells,
    grids: dict[int, Floats],
    gaps: Callable[[Floats], Floats],
    plan: Plan,
    claim: str,
    linearised: Linearised | None = None,
) -> Check:
    if not grids:
        raise _too_thin()
    advice = "Compare other choices of expectation=."
    words = Claim(claim, design.point.variable, advice, _left_out(cells, grids))
    is_free = design.dose > 0
    tested = {
        cells.labels[cell]: Tested(
            design.point.value(grid), np.flatnonzero(is_free & (cells.codes == cell))
        )
        for cell, grid in grids.items()
    }
    return cdf_test(words, tested, gaps, sample_of(design), plan, linearised)
