"""What the steps that assume a family of distributions share."""

import copy
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.estimators.correction.first_steps.base import FittedStep, IndexTerms, Pull
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.families import Family
from bunchreg.numerics.laws import Laws

NUDGE = 1e-6


def in_user_units(index: IndexTerms, design: Design, unit: float) -> tuple[Floats, Floats]:
    """The matrix and the shift from coefficients for dose/`unit` to those for the treatment."""
    return design.point.sign * unit * index.back, design.point.at * np.eye(len(index.names))[0]


def scale_name(index: IndexTerms) -> str:
    """The term for σ, which must not be a control's name."""
    return "scale (σ)" if "scale" in index.names else "scale"


class ParametricStep(FittedStep):
    """A family whose location and scale depend on the controls."""

    units: Ints | None = None  # each row's cell or anchor; None when every row has its own law
    has_cdf_influence = False
    nudge = (0.0, 0.0)  # added to each law's index and to the log of its precision

    def __init__(self, family: Family, design: Design) -> None:
        super().__init__(design)
        self.family, self.shape = family, family.name

    @abstractmethod
    def laws(self, weights: Floats) -> Laws:
        """The distribution of X* in each unit."""

    def row_laws(self, weights: Floats, rows: Ints | slice = slice(None)) -> Laws:
        """The distribution of X* in each of these rows."""
        return self.laws(weights).take(rows if self.units is None else self.units[rows])

    def _moves(self, pull_of: Callable[[FittedStep], Pull]) -> list[Pull]:
        """The changes in a matrix when each row's index, and then its precision, gets a `NUDGE`."""
        own, moves = pull_of(self), []
        for nudge in ((NUDGE, 0.0), (0.0, NUDGE)):
            other = copy.copy(self)
            other.nudge = nudge
            moves.append(pull_of(other).less(own))
        return moves

    def cdf_influence(self, rows: Ints, shares: Floats, doses: Floats) -> Scores:
        """Each row's effect on the mean of P(X* ≤ dose) over `rows`, if it `has_cdf_influence`."""
        raise NotImplementedError

    def latent(self, weights: Floats) -> Floats:
        """ψ from each bunched row's law, and the other rows' doses."""
        laws, at = self.laws(weights), slice(self.n_at)
        if self.units is None:
            return self._with_psi(self.family.psi(laws.location[at], laws.scale[at]))
        return self._with_psi(self.family.psi(laws.location, laws.scale)[self.units[at]])

    def below(self, weights: Floats, levels: Floats) -> Floats:
        """Quantiles of each bunched row's law, up to the largest value recorded as the point."""
        laws = self.row_laws(weights, slice(self.n_at)).upright()
        return laws.below(self.rounding_step / 2, levels)

    def above(self, weights: Floats, levels: Floats, rows: Ints) -> Floats:
        """The mirror image of `below`."""
        assert self.top is not None
        laws = self.row_laws(weights, rows).upright()
        return laws.above(self.top - self.rounding_step / 2, levels)

    def spread(self, design: Design) -> float:
        """The fitted deviation at the point, averaged over the bunched rows."""
        scale = self.row_laws(design.weights, design.bunched).scale
        mean_scale = np.average(scale, weights=design.weights[design.bunched])
        return self.family.deviation * float(mean_scale)
