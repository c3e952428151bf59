"""The second stage: the outcome on the regressors and V, among the selected rows (section 4.2)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.design.design import Design
from bunchreg.design.estimable import Relations
from bunchreg.design.thin import thin_cells
from bunchreg.errors import DataError
from bunchreg.estimators.selection.control import ControlFunction
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.bootstrap import Sample
from bunchreg.numerics.distribution_regression import distribution_regression
from bunchreg.numerics.linear import estimable, least_squares, orthonormalise
from bunchreg.numerics.quantile_regression import quantile_regression
from bunchreg.numerics.weighted import quantiles

_GRID = 100
_TIED = 5  # rows, for a heap in the outcome
_TAIL, _TAIL_RATIO = 0.03, 1.4  # where the tails' own thresholds start, and how they thin out
_LAST_ROWS = 3  # beyond the furthest threshold
_NODES, _SPACING = np.polynomial.legendre.leggauss(10)

Ranks = list[tuple[Floats, Floats]]  # each a V for every row, and the mass that the row has there


@dataclass(frozen=True)
class FirstStage:
    """What later stages need from the first: V on the rows used, and P(not selected)'s index."""

    v: Floats  # F(C|Z), in the direction of C itself
    unselected: Floats  # coefficients on the design's own columns


def relations_among(design: Design, reporting: Ints) -> Relations:
    """Between the regressors, in the rows that have an outcome."""
    weights = np.zeros(design.n)
    weights[reporting] = design.weights[reporting]
    return Relations.of(design, weights)


def lost_among_selected(design: Design, kept: list[int], reporting: Ints) -> list[Finding]:
    """Warnings for the regressors that the rows with an outcome cannot tell from those `kept`."""
    lost, found = [place for place in design.regressors if place not in kept], []

    def cause(places: list[int], fate: str) -> str:
        names, thin = listing(design.names(places)), thin_cells(design, places, reporting)
        return f"Constant or collinear among the selected rows, so {fate}: {names}.{thin}"

    if own := [place for place in lost if not design.columns[place].is_selected_only]:
        remedy = "Merge its levels, or list it among the instruments."
        text = f"{cause(own, 'used in the first stage only')} {remedy}"
        found.append(Finding("first-stage-only", text))
    if own := [place for place in lost if design.columns[place].is_selected_only]:
        found.append(Finding("collinear-dropped", cause(own, "dropped")))
    return found


class Stages:
    """The second stage's rows and regressors, and its three regressions."""

    def __init__(
        self, design: Design, control: ControlFunction, used: Ints, degree: int, interactions: bool
    ) -> None:
        self.design, self.control, self.used = design, control, used
        # The sample whose weights are drawn, and these rows' places in it.
        self.drawn_with: tuple[Sample, Ints | slice] = sample_of(design), slice(None)
        self.degree, self.interactions = degree, interactions and degree > 0
        # Averages run over all the rows `used`, and regressions over those that have an outcome.
        has_outcome = ~np.isnan(design.y[used])
        self.seen = slice(None) if has_outcome.all() else np.flatnonzero(has_outcome)
        self.reporting = reporting = used[self.seen]
        if not len(reporting):
            raise DataError("No row within trim= has an outcome. Widen it.")
        self.basis = orthonormalise(
            design.matrix[reporting], design.weights[reporting], design.regressors
        )
        self.matrix, self.y = self.basis.apply(design.matrix[used]), design.y[reporting]
        self.width, self.count = len(self.basis.kept), control.needed(used)
        self.powers = np.arange(1 + self.interactions, degree + 1)
        self.back = block_diag(
            *[self.basis.back] * (1 + self.interactions), np.eye(len(self.powers))
        )
        names = design.names(self.basis.kept)
        self.v_name = "V"
        while self.v_name in design.variables:
            self.v_name += "_"
        crossed = [self.v_name, *(f"{name}:{self.v_name}" for name in names[1:])]
        crossed = crossed if self.interactions else []
        powers = [self.v_name + (f"^{p}" if p > 1 else "") for p in self.powers]
        self.names = [*names, *crossed, *powers]
        if len(reporting) <= len(self.names):
            raise DataError(
                "There are fewer rows than columns in the outcome equation: "
                f"{rows(len(reporting))} selected, "
                f"for {len(self.names)} terms. Use fewer controls, or interactions=False."
            )
        if lost := [p for p in design.with_role("interest") if p not in self.basis.kept]:
            raise DataError(
                f"{listing(design.names(lost))} is constant or collinear among the selected "
                "rows, so its "
                f"effect is not identified.{thin_cells(design, lost, reporting)} Merge levels, or "
                "remove the term that repeats it."
            )
        distinct, places, ties = np.unique(self.y, return_inverse=True, return_counts=True)
        shares = np.bincount(places, design.weights[reporting]) / design.weights[reporting].sum()
        ties = (
            shares * design.weights[reporting].sum() if design.weighting.are_frequencies else ties
        )
        is_heap = (ties > _TIED - 0.5) & ((shares >= 1 / _GRID) | (distinct == distinct[-1]))
        self.heaps, self.is_discrete = distinct[is_heap], len(distinct) <= _GRID
        if not self.is_discrete:
            spaced = quantiles(self.y, design.weights[reporting], (np.arange(_GRID) + 0.5) / _GRID)
            # With the value just below it, a heap has a step of its own.
            distinct = np.unique([*spaced, *self.heaps, *distinct[:-1][is_heap[1:]], distinct[-1]])
        self.grid = distinct[:-1]  # the outcome's thresholds; at its largest value G is 1

    def tail(self, upper: bool) -> tuple[float, Floats]:
        """Where a tail of the outcome starts, and thresholds that follow it to its last rows."""
        weights = self.design.weights[self.reporting]
        count = max(int(np.log(_TAIL * weights.sum() / _LAST_ROWS) / np.log(_TAIL_RATIO)), 0)
        shares = _TAIL / _TAIL_RATIO ** np.arange(count + 1)
        found = quantiles(self.y, weights, 1 - shares if upper else shares)
        return float(found[0]), found[found < self.y.max()]

    def pack(self, coefficients: Floats) -> Floats:
        """A first stage as one vector to keep: its coefficients or V, whichever is shorter."""
        if coefficients.size <= len(self.used):
            return coefficients.ravel()
        return np.append(coefficients[0], self.control.values(coefficients, self.used))

    def unpack(self, packed: Floats) -> FirstStage:
        width = self.control.matrix.shape[1]
        v = packed[width:]
        if self.count * width <= len(self.used):
            v = self.control.values(packed.reshape(-1, width), self.used)
        (unselected,) = self.control.on_columns(packed[None, :width], len(self.design.columns))
        return FirstStage(self.oriented(v), unselected)

    def oriented(self, v: Floats) -> Floats:
        """Between a rank along the dose and a rank in C itself, in either direction."""
        return v if self.design.point.sign > 0 else 1 - v

    def uniform_above(self, least: Floats, mass: Floats) -> Ranks:
        """An integral over a uniform V, from each row's `least` rank along the dose to the top."""
        return [
            (self.oriented(least + (1 - least) * (node + 1) / 2), mass * (1 - least) * width / 2)
            for node, width in zip(_NODES, _SPACING, strict=True)
        ]

    def regressors(self, v: Floats, matrix: Floats | None = None) -> Floats:
        """w(x, z₁, v) of section 4.2: the columns, their products with V, and its powers."""
        matrix = self.matrix if matrix is None else matrix
        crossed = [matrix * v[:, None]] if self.interactions else []
        return np.hstack([matrix, *crossed, v[:, None] ** self.powers])

    def slopes_in_v(self, v: Floats, matrix: Floats | None = None) -> Floats:
        """The derivative of `regressors`."""
        matrix = self.matrix if matrix is None else matrix
        crossed = [matrix] if self.interactions else []
        return np.hstack([0 * matrix, *crossed, self.powers * v[:, None] ** (self.powers - 1)])

    def mean(self, v: Floats, weights: Floats) -> tuple[Floats, Floats | None]:
        return least_squares(self.regressors(v)[self.seen], self.y, weights[self.reporting])

    def quantile(self, v: Floats, weights: Floats, levels: Floats) -> Floats:
        matrix = self.regressors(v)[self.seen]
        weights = weights[self.reporting]
        return np.array([quantile_regression(matrix, self.y, weights, level) for level in levels])

    def distribution(
        self, v: Floats, weights: Floats, thresholds: Floats, start: Floats | None
    ) -> Floats:
        matrix = self.regressors(v)[self.seen]
        return distribution_regression(matrix, self.y, weights[self.reporting], thresholds, start)

    def first_stage(self, weights: Floats) -> Floats:
        """The first stage on other weights, packed."""
        return self.pack(self.control.refit(weights, self.count))

    def draw(self, weights: Floats, packed: Floats | None = None) -> Floats:
        """Algorithm 4, steps 2 and 3: the coefficients, and then the packed first stage."""
        if packed is None:
            packed = self.first_stage(weights)
        return np.append(estimable(self.back, *self.mean(self.unpack(packed).v, weights)), packed)
