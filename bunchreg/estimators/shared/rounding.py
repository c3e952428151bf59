"""The step that the treatment was rounded to, as the formula gives it or as the doses show it."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.design.point import Point
from bunchreg.errors import DataError
from bunchreg.numerics.families import NORMAL
from bunchreg.numerics.lattice import ON_GRID, Lattice, find_lattice

COARSE = 0.1  # of the latent treatment's standard deviation


@dataclass(frozen=True)
class Rounding:
    """Doses are multiples of `lattice.step`. `warnings` are about a declared step."""

    lattice: Lattice
    declared: bool
    warnings: tuple[Finding, ...] = ()

    @property
    def step(self) -> float:
        """The unit that doses are rounded to."""
        return self.lattice.step

    @property
    def origin(self) -> str:
        """Where the step came from, for a summary."""
        return "as the formula says" if self.declared else "detected"

    def setting(self, name: str, use: str) -> tuple[str, str]:
        """The summary's line. `use` says what the estimate does about it."""
        return "Rounding", f"{name} is rounded to multiples of {self.step:g} ({self.origin}), {use}"

    def matters(self, spread: float, design: Design) -> bool:
        """Whether to use the step, given an estimate of the latent treatment's deviation."""
        # Rounding inflates the estimate a little, and chance moves it. A step at the limit gets
        # the benefit of that doubt, so that like samples are treated alike.
        doubt = 0.025 + 2.5 / np.sqrt(max(design.weights[design.unbunched].sum(), 200))
        return self.declared or bool(self.step > COARSE * spread * (1 - doubt))


def find_rounding(design: Design) -> Rounding | None:
    """The treatment's rounding, or None if it is continuous or declared so with `step=0`."""
    free = design.unbunched
    return rounding_beside(design.point, design.dose[free], design.weights[free])


def rounding_beside(point: Point, doses: Floats, weights: Floats) -> Rounding | None:
    """The same for any point, from the doses and weights of the rows that are off it."""
    declared, name = point.step, point.variable
    if declared == 0:
        return None
    found = find_lattice(doses, weights)
    if declared is None:
        return None if found is None else Rounding(found, declared=False)
    if found is not None and abs(found.step / declared - 1) < 0.01:
        return Rounding(Lattice(declared, max(found.slack, 1e-4 * declared)), declared=True)
    lattice, warnings = Lattice(declared, 0.05 * declared), []
    share = lattice.share(doses, weights)
    if share < 0.5:
        nearest = listing(f"{value:g}" for value in point.value(np.unique(doses)[:4]))
        raise DataError(
            f"step={declared:g} does not describe {name}: only {share:.0%} of the unbunched rows "
            f"lie a multiple of it from the bunching point. The nearest values are {nearest}. "
            "Correct step=, or leave it out."
        )
    if share < ON_GRID:
        message = (
            f"{1 - share:.0%} of the unbunched rows are not on the grid of step={declared:g}. "
            "Check step=, or leave it out."
        )
        warnings.append(Finding("doubtful-step", message))
    elif found is not None and found.step > declared:
        message = (
            f"{name} lies on a grid of {found.step:g}, which is coarser than step={declared:g}. "
            "Check step=, or leave it out."
        )
        warnings.append(Finding("doubtful-step", message))
    return Rounding(lattice, declared=True, warnings=tuple(warnings))


def marginal_spread(design: Design) -> float:
    """The deviation of a normal latent treatment with the sample's bunched share and mean dose."""
    free = design.unbunched
    share = design.weights[design.bunched].sum() / design.weights.sum()
    mean = np.average(design.dose[free], weights=design.weights[free])
    return float(NORMAL.from_moments(share, mean)[1])
