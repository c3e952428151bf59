"""The options of `correct`, once they have been checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias, runtime_checkable

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.keywords import Numbers
from bunchreg.core.literals import MirrorTies
from bunchreg.design.build import CELL
from bunchreg.design.design import Design
from bunchreg.design.encode import INTERCEPT
from bunchreg.design.second_sample import SecondSample
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.first_steps.base import FirstStep, IndexTerms
from bunchreg.estimators.shared.grouping import Cells, CellsOption, Smoothing, make_cells
from bunchreg.numerics.sparse import Matrix, side_by_side

ModelFunction: TypeAlias = Callable[..., Numbers]  # f(data, a, b, ...)


@runtime_checkable
class Learner(Protocol):
    """A regressor in the style of scikit-learn."""

    def fit(self, features: Floats, target: Floats, /) -> object:
        """Learn the target. With weights it must take `sample_weight` too."""

    def predict(self, features: Floats, /) -> Numbers:
        """The target's mean in each row."""


class Equation:
    """What is known of a kind of outcome equation before it is fitted."""

    title: ClassVar[str]
    kind: ClassVar[str]  # follows the first step in a table's label
    assumption: ClassVar[str]
    options: ClassVar[frozenset[str]] = frozenset()  # those of `correct` that it makes use of
    needs_cells: ClassVar[bool] = False
    takes_second_point: ClassVar[bool] = True
    needs_units: ClassVar[bool] = False  # whether the latent dose must be in the treatment's units
    is_linear: ClassVar[bool] = False  # whether effects are linear in the coefficients
    is_plain: ClassVar[bool] = False  # whether it is equation (5) itself
    averages_over: ClassVar[str] = "{}"  # which of some rows its effects describe
    moved_quantity: ClassVar[str] = "{}"  # what a marginal effect moves, given the outcome's name
    default_reps: ClassVar[int] = 200

    @classmethod
    def first_step_index(cls, design: Design, controls: Matrix) -> IndexTerms:
        """The first step's index, from an orthonormal basis of the controls."""
        basis, width = design.basis(design.exogenous + design.treated), controls.shape[1]
        names = design.names(basis.kept[:width])
        if design.has_intercept:
            return IndexTerms(controls, "the controls", names, basis.back[:width, :width])
        matrix = side_by_side([np.ones((design.n, 1)), design.stored[:, basis.kept[:width]]])
        return IndexTerms.of(matrix, [INTERCEPT, *names], design.weights, "the controls")


@dataclass(frozen=True)
class Spec:
    """A first step, an outcome equation, and the options that either may use."""

    first_step: FirstStep
    outcome_model: type[Equation]
    cells: CellsOption = None
    smooth: Smoothing = None
    cell_effects: bool = False
    delta_controls: bool = True
    ties: MirrorTies = "inclusive"
    function: ModelFunction | None = None
    start: Mapping[str, float] | None = None
    learner: Learner | None = None
    bandwidth: float | None = None
    second: SecondSample | None = None  # on which the first step is fitted

    @property
    def uses_rows(self) -> bool:
        """Whether ψ comes from the rows of the fit, so that a group may lack one."""
        return self.first_step.uses_rows and self.second is None

    @property
    def absorbs(self) -> bool:
        """Whether both steps can absorb fixed effects."""
        is_plain = self.outcome_model.is_plain and self.cells is None and not self.smooth
        return is_plain and self.first_step.absorbs

    def cells_for(self, design: Design) -> Cells | None:
        """The cells that the options, the first step or the outcome equation call for."""
        if self.cells is not None or self.first_step.needs_cells or self.outcome_model.needs_cells:
            return make_cells(design, self.cells)
        if self.names_cells(design):
            raise OptionError(
                "There are no cells to use. Pass cells=10, or a column of your own cells."
            )
        return None

    def names_cells(self, design: Design) -> bool:
        """Whether an option refers to the cells, so that there must be some."""
        mentioned = any(CELL in terms.variables for terms in design.side_terms.values())
        return self.cell_effects or (mentioned and CELL not in design.variables)

    def fits_by_index(self, design: Design, cells: Cells | None) -> bool:
        """Whether the first step has an index, in the controls or in `first_stage`."""
        if "first_stage" not in self.first_step.options or self.smooth:
            return False
        takes_cells = cells is not None and "cells" in self.first_step.options
        return not takes_cells or "first_stage" in design.side_terms

    def fits_by_cell(self, design: Design, cells: Cells | None) -> bool:
        """Whether the first step is fitted within each cell."""
        can = cells is not None and "cells" in self.first_step.options
        return can and not self.smooth and not self.fits_by_index(design, cells)
