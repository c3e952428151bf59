"""Marginal effects with no functional form for the treatment."""

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.outcomes.base import Model
from bunchreg.estimators.correction.setup import Setup
from bunchreg.inference.estimates import Estimates
from bunchreg.numerics.doses import DoseTable
from bunchreg.numerics.linear import gram, solve_normal
from bunchreg.numerics.local import local_fit, spanning, undersmoothed_bandwidth
from bunchreg.numerics.weighted import bin_codes, group_rows, mean_by
from bunchreg.report.headline import Headline

_PRIOR_ROWS = 5  # how hard a cell's coefficients are pulled toward those of all cells


class _Adjustment:
    """Takes out what the controls explain within a cell, comparing rows that have like doses."""

    def __init__(self, design: Design, controls: Floats, cells: Ints, bins: Ints) -> None:
        self.cells, self.free = cells, design.unbunched
        within = _demeaned(controls, cells, design.weights)
        sizes, directions = np.linalg.eigh(gram(within, design.weights / design.weights.sum()))
        self.controls = within @ directions[:, sizes > 1e-10]
        self.is_needed = self.controls.shape[1] > 0
        dose = design.dose[self.free]
        self.regressors = np.column_stack([self.controls[self.free], dose / dose.std()])
        self.groups = group_rows([cells[self.free], bins[self.free]], len(dose))[0]
        order = np.argsort(cells[self.free], kind="stable")
        self.members = np.split(order, np.cumsum(np.bincount(cells[self.free]))[:-1])

    def __call__(self, columns: Floats, weights: Floats) -> Floats:
        if not self.is_needed:
            return columns
        weights, width = weights[self.free], self.regressors.shape[1]
        both = _demeaned(np.hstack([self.regressors, columns[self.free]]), self.groups, weights)
        products = np.array([gram(both[rows], weights[rows]) for rows in self.members])
        left, right = products[:, :width, :width], products[:, :width, width:]
        pooled = solve_normal(left.sum(axis=0), right.sum(axis=0))[0]
        prior = _PRIOR_ROWS * left.sum(axis=0) / weights.sum() + 1e-9 * np.eye(width)
        own = pooled + np.linalg.solve(left + prior, right - left @ pooled)
        cells = np.minimum(self.cells, len(own) - 1)
        return columns - np.einsum("ij,ijk->ik", self.controls, own[cells, :-1])


def _demeaned(matrix: Floats, groups: Ints, weights: Floats) -> Floats:
    means = np.nan_to_num([mean_by(groups, column, weights) for column in matrix.T])
    return matrix - means.T[groups]


class NonparametricModel(Model):
    """Section 2.2.4 in each cell: the slope of E[Y|X] less the jump over ψ (equations 7, 8)."""

    title = "Nonparametric marginal effects corrected for endogeneity by bunching"
    assumption = (
        "Within each cell an unobserved confounder acts linearly; the treatment's effect is any "
        "curve"
    )
    kind = "nonparametric"
    options = frozenset({"bandwidth"})
    needs_cells, takes_second_point, needs_units = True, False, True
    averages_over = "the unbunched ones among {}"
    _DEGREE, _KERNEL = 2, "epanechnikov"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design, cells = setup.design, setup.cells
        assert cells is not None
        self.table = table = DoseTable(cells.codes, design.dose)
        mass = table.mass(design.weights)
        free = design.unbunched
        self.bins = np.full(design.n, -1)
        self.bins[free] = bin_codes(design.dose[free], design.weights[free], 25)
        self.centres = mean_by(self.bins[free], design.dose[free], design.weights[free])
        controls = setup.index.matrix[:, : len(design.exogenous)]
        self.adjustment = _Adjustment(design, controls, cells.codes, self.bins)
        outcome = self.adjustment(design.y[:, None], design.weights)[:, 0]
        self.bandwidths: dict[int, float] = {}
        for cell in np.flatnonzero(table.bunched(mass) > 0).tolist():
            doses, own = table.positive(cell, mass)
            if len(doses) > self._DEGREE + 1 and own.sum() >= 30:
                rows = (cells.codes == cell) & (design.dose > 0)
                self.bandwidths[cell] = setup.spec.bandwidth or undersmoothed_bandwidth(
                    design.dose[rows],
                    outcome[rows],
                    design.weights[rows],
                    self._DEGREE,
                    self._KERNEL,
                )
        if not self.bandwidths:
            raise EstimationError(
                "No cell has bunched rows, 30 other rows and four distinct treatment values, "
                "which a nonparametric slope needs. Use fewer cells, or model='linear'."
            )
        if (thin := ~np.isin(np.arange(len(cells)), list(self.bandwidths))).any():
            message = (
                f"The effect is not identified in {cells.named(thin)}, with no bunched rows or "
                "too few treatment values. The average leaves out those "
                f"{thin[cells.codes].mean():.0%} of rows."
            )
            self.warnings = (Finding("thin-cells", message),)
        widths = listing((f"{width:.3g}" for width in self.bandwidths.values()), 12)
        self.settings = (("Bandwidths", f"{widths} (local quadratic, {self._KERNEL})"),)
        if self.adjustment.is_needed:
            self.settings += (("Controls", "they vary within cells, and enter linearly in each"),)
        self._reach: dict[tuple[int, float], float] = {}
        self.names = [design.point.variable, setup.delta_names[0]]
        self.order, self.required, self.effect_terms = [0, 1], np.arange(2), [0]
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
        latent = np.nan_to_num(self.setup.step.latent(weights))
        # Each entry's mean outcome and mean latent dose. Off the point the second is the dose
        # itself, unless that was rounded.
        adjusted = self.adjustment(np.column_stack([design.y, latent]), weights)
        means = np.nan_to_num([mean_by(table.entry, part, weights) for part in adjusted.T]).T
        rows = rows[self.bins[rows] >= 0]
        totals, sizes = [], []
        for cell in self.bandwidths:
            own = rows[table.row_cells[rows] == cell]
            by_bin = np.bincount(self.bins[own], weights[own], len(self.centres))
            if not (by_bin.sum() > 0 and mass[table.starts[cell]] > 0):
                continue
            jump, psi = means[table.starts[cell]] - self._local(cell, mass, means, 0.0)[0]
            if not psi < 0:
                continue
            delta = jump / psi
            doses = self.centres[by_bin > 0] if at is None else design.point.dose(at)
            fits = [self._local(cell, mass, means, dose) for dose in doses]
            slopes = np.array([fit[1] @ [1, -delta] for fit in fits])
            if at is None:
                slopes = np.average(slopes, weights=by_bin[by_bin > 0])
            totals.append(sign * np.append(slopes, delta))
            sizes.append(by_bin.sum())
        if not sizes:
            raise EstimationError("No cell has both bunched rows and chosen unbunched rows.")
        return np.average(totals, axis=0, weights=sizes)

    def headline(self, estimates: Estimates) -> Headline | None:
        """The mean slope among the rows off the point."""
        point, outcome = self.setup.design.point, self.setup.design.formula.outcome.name
        before = (
            f"On average over the rows {point.side} {point}, one more unit of {point.variable} "
            f"changes {outcome} by"
        )
        return Headline.of(before, estimates)

    def estimate(self, weights: Floats) -> Floats:
        """The mean marginal effect and the mean δ."""
        return self._averages(np.arange(len(weights)), None, weights)

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        """Each cell's slope, averaged by its share of `rows`."""
        return self._averages(rows, at, weights)[:-1]
