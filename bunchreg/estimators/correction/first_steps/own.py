"""The user's own ψ, taken as known."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import rows
from bunchreg.design.design import Design
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.first_steps.base import (
    FirstStep,
    FittedStep,
    Parameters,
    Pull,
    Treatment,
)
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores


class KnownStep(FittedStep):
    """A ψ that no draw moves."""

    label, description = (
        "Own ψ",
        "your own ψ (the mean latent treatment of a bunched row), taken as known",
    )
    analytic = has_influence = True
    remark = "with ψ taken as known"

    def __init__(self, design: Design, psi: Floats) -> None:
        super().__init__(design)
        self._latent = self._with_psi(psi)

    def latent(self, weights: Floats) -> Floats:
        """The given ψ, and the other rows' doses."""
        return self._latent

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """There are none."""
        raise OptionError("This fit has no first step, as you gave it your own ψ.")

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """None, since ψ is known."""
        return self._no_influence(pull)


@dataclass(frozen=True, eq=False)
class Own(FirstStep):
    """`values` has an entry for each of the user's rows, in the treatment's units."""

    values: Floats

    options = frozenset[str]()
    uses_rows = is_symmetric = False

    def build(self, treatment: Treatment) -> FittedStep:
        """Check that each bunched row's value lies beyond the point."""
        design = treatment.design
        psi = design.point.dose(self.values[design.rows[design.bunched]])
        if wrong := design.count(np.flatnonzero(~((psi <= 0) & np.isfinite(psi)))):
            beyond = "below" if design.point.sign > 0 else "above"
            raise OptionError(
                f"expectation is the mean latent {design.point.variable} of the bunched rows, so "
                f"it must be a number {beyond} {design.point.at:g}. In {rows(wrong)} it is not."
            )
        return KnownStep(design, psi)
