"""The second stage: the outcome on the regressors and V, among the selected rows (section 4.2)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bunchreg.arrays import Floats, Ints
from bunchreg.errors import DataError, listing, rows
from bunchreg.estimators.selection.control import ControlFunction
from bunchreg.formula.design import Design
from bunchreg.numerics.distribution_regression import distribution_regression
from bunchreg.numerics.linear import estimable, least_squares, orthonormalise
from bunchreg.numerics.quantile_regression import quantile_regression
from bunchreg.numerics.weighted import quantiles

_GRID = 100


@dataclass(frozen=True)
class FirstStage:
    """What later stages need from the first: V on the rows used, and P(not selected)'s index."""

    v: Floats  # F(C|Z), in the direction of C itself
    unselected: Floats  # coefficients on the design's own columns


class Stages:
    def __init__(
        self, design: Design, control: ControlFunction, used: Ints, degree: int, interactions: bool
    ) -> None:
        self.design, self.control, self.used = design, control, used
        self.degree, self.interactions = degree, interactions and degree > 0
        self.basis = orthonormalise(design.matrix[used], design.weights[used], design.regressors)
        self.matrix, self.y = self.basis.apply(design.matrix[used]), design.y[used]
        self.width, self.count = len(self.basis.kept), control.needed(used)
        self.powers = np.arange(1 + self.interactions, degree + 1)
        self.back = block_diag(
            *[self.basis.back] * (1 + self.interactions), np.eye(len(self.powers))
        )
        names = design.names(self.basis.kept)
        self.v_name = "V"
        while self.v_name in design.variables:
            self.v_name += "_"
        crossed = [
            self.v_name,
            *(f"{name}:{self.v_name}" for name in names[1:]),
        ] * self.interactions
        self.names = [*names, *crossed, *(self.v_name + f"^{p}" * bool(p > 1) for p in self.powers)]
        if len(used) <= len(self.names):
            raise DataError(
                "There are fewer rows than columns in the outcome equation: "
                f"{rows(len(used))} selected, "
                f"for {len(self.names)} terms. Use fewer controls, or interactions=False."
            )
        if lost := [p for p in design.with_role("interest") if p not in self.basis.kept]:
            raise DataError(
                f"{listing(design.names(lost))} is constant or collinear among the selected "
                "rows, so its "
                "effect is not identified. Merge levels, or remove the term that repeats it."
            )
        distinct = np.unique(self.y)
        self.is_discrete = len(distinct) <= _GRID
        if not self.is_discrete:
            distinct = np.unique(
                [
                    *quantiles(self.y, design.weights[used], (np.arange(_GRID) + 0.5) / _GRID),
                    distinct[-1],
                ]
            )
        self.grid = distinct[:-1]  # the outcome's thresholds; at its largest value G is 1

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
        unselected = np.zeros(len(self.design.columns))
        unselected[self.control.basis.kept] = self.control.basis.back @ packed[:width]
        return FirstStage(self.oriented(v), unselected)

    def oriented(self, v: Floats) -> Floats:
        """Between a rank along the dose and a rank in C itself, in either direction."""
        return v if self.design.point.sign > 0 else 1 - v

    def regressors(self, v: Floats) -> Floats:
        crossed = [self.matrix * v[:, None]] * self.interactions
        return np.hstack([self.matrix, *crossed, v[:, None] ** self.powers])

    def mean(self, v: Floats, weights: Floats) -> tuple[Floats, Floats | None]:
        return least_squares(self.regressors(v), self.y, weights[self.used])

    def quantile(self, v: Floats, weights: Floats, levels: Floats) -> Floats:
        matrix = self.regressors(v)
        return np.array(
            [quantile_regression(matrix, self.y, weights[self.used], level) for level in levels]
        )

    def distribution(
        self, v: Floats, weights: Floats, thresholds: Floats, start: Floats | None
    ) -> Floats:
        return distribution_regression(
            self.regressors(v), self.y, weights[self.used], thresholds, start
        )

    def draw(self, weights: Floats) -> Floats:
        """Algorithm 4, steps 2 and 3: the coefficients, and then the packed first stage."""
        packed = self.pack(self.control.refit(weights, self.count))
        return np.append(estimable(self.back, *self.mean(self.unpack(packed).v, weights)), packed)
