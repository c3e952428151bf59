"""Counterfactual regressors, and where the data support V for them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.counterfactual import Changes, matrix_at, slope_matrix
from bunchreg.design.design import Design
from bunchreg.design.recipes import as_codes
from bunchreg.estimators.selection.outcome import FirstStage, Stages
from bunchreg.numerics.weighted import group_rows

_CANDIDATES = 16


@dataclass(frozen=True)
class Shift:
    """How some columns of the design move. Only these are held, however wide the design."""

    columns: Ints
    change: Floats

    @classmethod
    def of(cls, design: Design, names: Iterable[str], change: Floats) -> "Shift":
        moves = [not column.variables.isdisjoint(names) for column in design.columns]
        columns = np.flatnonzero(moves)
        return cls(columns, change[:, columns])

    @classmethod
    def to(cls, design: Design, rows: Ints, changes: Changes) -> "Shift":
        return cls.of(design, changes, matrix_at(design, rows, changes) - design.matrix[rows])


class Scenario:
    """Some rows of the data, with chosen variables set to other values."""

    def __init__(
        self,
        stages: Stages,
        design: Design,
        rows: Ints,
        changes: Changes,
        slope_in: str | None = None,
    ) -> None:
        """`design` is that of `stages`, knowing the ready-made functions of what changes."""
        self.stages, self.rows, self.changes = stages, rows, changes
        self.matrix = (
            stages.matrix if rows is stages.used else stages.basis.apply(design.matrix[rows])
        )
        self.shift = Shift.to(design, rows, changes)
        self.slope = None
        if slope_in is not None:
            others = {name: value for name, value in changes.items() if name != slope_in}
            slopes = slope_matrix(design, rows, slope_in, changes.get(slope_in), others)
            self.slope = Shift.of(design, [slope_in], slopes)
        self._design = design

    @cached_property
    def _instruments(self) -> tuple[list[int], list[Shift]]:
        """The columns of those that move every row's index alike, or else values to try."""
        design, alternatives = self._design, []
        instruments = design.with_role("instrument")
        excluded = [
            name
            for name in design.formula.instruments.variables
            if name not in design.control_variables and name not in design.recipes
        ]
        free = [p for p in instruments if design.columns[p].variables <= set(excluded)]
        tied = [design.columns[p] for p in instruments if p not in free]
        if any(column.variables & set(excluded) for column in tied):
            for row in _candidate_rows(self.stages, excluded, free):
                own = {name: design.variables[name][row] for name in excluded}
                alternatives.append(Shift.to(design, self.rows, {**self.changes, **own}))
        return free, alternatives

    def _in_basis(self, shift: Shift, rows: slice) -> Floats:
        """How the orthonormal columns move."""
        full = np.zeros((len(self.stages.design.columns), self.stages.width))
        full[self.stages.basis.kept] = self.stages.basis.back
        return shift.change[rows] @ full[shift.columns]

    def regressors(self, v: Floats, rows: slice, of_slope: bool = False) -> Floats:
        """w(x, z₁, v) in these rows, or its derivative in x."""
        if not of_slope:
            return self.stages.regressors(v, self.matrix[rows] + self._in_basis(self.shift, rows))
        assert self.slope is not None
        slopes = self.stages.regressors(v, self._in_basis(self.slope, rows))
        slopes[:, slopes.shape[1] - len(self.stages.powers) :] = 0
        return slopes

    def unselected_range(self, first: FirstStage) -> tuple[Floats, Floats]:
        """The least and greatest P(not selected) over the observed instruments (section 4.4)."""
        return self._range(first.unselected, np.arange(len(self.rows)))

    def rank_range(self) -> tuple[Floats, Floats]:
        """The same for the rank of each row's dose, which matters when that is a regressor."""
        design, control = self.stages.design, self.stages.control
        values = self.changes.get(design.point.variable, design.variables[design.point.variable])
        dose = np.broadcast_to(design.point.dose(np.asarray(values)), design.n)[self.rows]
        places, found = control.nearest(dose), np.empty((2, len(dose)))
        betas = control.on_columns(control.coefficients, len(design.columns))
        for place in np.unique(places):
            own = np.flatnonzero(places == place)
            found[:, own] = self._range(betas[place], own)
        return found[0], found[1]

    def _range(self, beta: Floats, part: Ints) -> tuple[Floats, Floats]:
        """The range of one threshold's probability, in some of the scenario's rows."""
        matrix, (free, alternatives) = self.stages.design.matrix, self._instruments
        own = matrix[self.rows[part]] @ beta
        if alternatives:
            indices = own + np.array([s.change[part] @ beta[s.columns] for s in alternatives])
            return special.expit(indices.min(axis=0)), special.expit(indices.max(axis=0))
        pushes = matrix[:, free] @ beta[free]
        rest = own - pushes[self.rows[part]] + self.shift.change[part] @ beta[self.shift.columns]
        return special.expit(rest + pushes.min()), special.expit(rest + pushes.max())


def _candidate_rows(stages: Stages, excluded: list[str], free: list[int]) -> Ints:
    """Rows whose instruments stand for all: each distinct set, or the extremes and a spread."""
    design = stages.design
    values = [as_codes(design.variables[name]) for name in excluded]
    members = group_rows(values, design.n)[1]
    if len(members) <= _CANDIDATES:
        return members
    beta = stages.control.basis.back @ stages.control.coefficients[0]
    push = design.matrix[:, free] @ beta[np.isin(stages.control.basis.kept, free)]
    extremes = [pick(column) for column in (*values, push) for pick in (np.argmin, np.argmax)]
    return np.unique([*extremes, *members[np.linspace(0, len(members) - 1, 8).astype(int)]])
