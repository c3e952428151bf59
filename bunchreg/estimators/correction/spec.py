"""The options of `correct`, once they have been checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

from bunchreg.arrays import Floats
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.first_steps.base import FirstStep
from bunchreg.estimators.grouping import Cells, CellsOption, Smoothing, make_cells
from bunchreg.formula.build import CELL
from bunchreg.formula.design import Design
from bunchreg.keywords import Numbers
from bunchreg.literals import MirrorTies

if TYPE_CHECKING:
    from bunchreg.estimators.correction.outcomes.base import Model

ModelFunction: TypeAlias = Callable[..., Numbers]  # f(data, a, b, ...)


@runtime_checkable
class Learner(Protocol):
    """A regressor in the style of scikit-learn."""

    def fit(self, features: Floats, target: Floats, /) -> object:
        """Learn the target. With weights it must take `sample_weight` too."""

    def predict(self, features: Floats, /) -> Numbers:
        """The target's mean in each row."""


@dataclass(frozen=True)
class Spec:
    """A first step, an outcome equation, and the options that either may use."""

    first_step: FirstStep
    outcome_model: "type[Model]"
    cells: CellsOption = None
    smooth: Smoothing = None
    cell_effects: bool = False
    delta_controls: bool = True
    ties: MirrorTies = "inclusive"
    function: ModelFunction | None = None
    start: Mapping[str, float] | None = None
    learner: Learner | None = None
    bandwidth: float | None = None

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
        return cells is None or "first_stage" in design.side_terms

    def fits_by_cell(self, design: Design, cells: Cells | None) -> bool:
        """Whether the first step is fitted within each cell."""
        can = cells is not None and "cells" in self.first_step.options
        return can and not self.smooth and not self.fits_by_index(design, cells)
