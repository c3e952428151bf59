"""The control function V = F(C | Z), by distribution regression (section 4.1)."""

import copy

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.numerics.distribution_regression import distribution_regression
from bunchreg.numerics.linear import blocks
from bunchreg.numerics.weighted import tabulate

MOST_EXACT = 1_000
GRID = 200


class ControlFunction:
    """V for each selected row, measured along the dose whichever side that lies on."""

    def __init__(self, design: Design, thresholds: int | None, midrank: bool) -> None:
        self.dose, self.n_at = design.dose, design.n_at
        self.basis = design.basis(design.of_selection)
        self.matrix = self.basis.apply(design.matrix)
        distinct, mass = tabulate(design.dose, design.weights)
        if not design.n_at:  # the first threshold is always the point, even if no row is there
            distinct, mass = np.append(0, distinct), np.append(0, mass)
        below = np.cumsum(mass) / mass.sum()
        self.n_distinct = len(distinct) - 1
        places = np.arange(len(distinct))
        if self.n_distinct > (thresholds or MOST_EXACT):
            count = thresholds or GRID
            places = np.searchsorted(below, np.linspace(below[0], 1, count + 1)[:-1] - 1e-12)
            heaps = 1 + np.flatnonzero(mass[1:] > mass[1:].sum() / count)
            places = np.unique([*places, *heaps, *(heaps - 1), len(distinct) - 1])
        self.thresholds = distinct[places[:-1]]  # at the largest value, V is 1
        # Between thresholds, V is interpolated in the unconditional distribution function.
        own = np.searchsorted(distinct, design.dose[design.unbunched])
        self._ends = [
            np.interp(below[own - back], below[places], np.arange(len(places))) for back in (0, 1)
        ]
        self.positions = self._ends[: 1 + midrank]
        self._doses = distinct, np.interp(below, below[places], np.arange(len(places)))
        self.coefficients = distribution_regression(
            self.matrix, self.dose, design.weights, self.thresholds
        )

    @property
    def has_midranks(self) -> bool:
        """Whether tied rows take the middle of their ranks."""
        return len(self.positions) > 1

    def with_midranks(self) -> "ControlFunction":
        """The same first stage, with V in the middle of each tie."""
        other = copy.copy(self)
        other.positions = self._ends
        return other

    def on(self, design: Design) -> "ControlFunction":
        """The same first stage, read at the rows of another design."""
        other, (distinct, positions) = copy.copy(self), self._doses
        other.matrix, other.n_at = self.basis.apply(design.matrix), design.n_at
        dose = design.dose[design.unbunched]
        ends = np.searchsorted(distinct, dose, "right"), np.searchsorted(distinct, dose, "left")
        other.positions = [positions[end - 1] for end in ends[: len(self.positions)]]
        return other

    def nearest(self, dose: Floats) -> Ints:
        """The threshold that lies nearest to each dose, in rank."""
        distinct, positions = self._doses
        places = np.round(np.interp(dose, distinct, positions)).astype(int)
        return np.minimum(places, len(self.thresholds) - 1)

    def on_columns(self, coefficients: Floats, width: int) -> Floats:
        """Coefficients, one threshold to a row, on the design's own `width` columns."""
        found = np.zeros((len(coefficients), width))
        found[:, self.basis.kept] = coefficients @ self.basis.back.T
        return found

    def needed(self, rows: Ints) -> int:
        """How many thresholds these selected rows use."""
        furthest = self.positions[0][rows - self.n_at].max()
        return min(int(np.ceil(furthest)) + 1, len(self.thresholds))

    def refit(self, weights: Floats, count: int) -> Floats:
        """The first `count` thresholds on other weights, started from the sample's solution."""
        return distribution_regression(
            self.matrix, self.dose, weights, self.thresholds[:count], self.coefficients[:count]
        )

    def values(self, coefficients: Floats, rows: Ints) -> Floats:
        """V in these selected rows, from the thresholds' coefficients."""

        def at(places: Ints, matrix: Floats) -> Floats:
            own = coefficients[np.minimum(places, len(coefficients) - 1)]
            index = np.einsum("ij,ij->i", matrix, own)
            return np.where(places >= len(self.thresholds), 1.0, special.expit(index))

        total = np.zeros(len(rows))
        for block in blocks(len(rows), self.matrix.shape[1]):
            matrix = self.matrix[rows[block]]
            for positions in self.positions:
                left, part = np.divmod(positions[rows[block] - self.n_at], 1)
                left = left.astype(int)
                from_right = part * at(left + 1, matrix) if part.any() else 0
                total[block] += (1 - part) * at(left, matrix) + from_right
        return total / len(self.positions)
