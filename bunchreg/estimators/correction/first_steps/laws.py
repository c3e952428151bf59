"""What the steps that assume a family of distributions share."""

from abc import abstractmethod

import numpy as np

from bunchreg.arrays import Floats, Ints
from bunchreg.estimators.correction.first_steps.base import Index, Step
from bunchreg.formula.design import Design
from bunchreg.numerics.families import Family


def in_user_units(index: Index, design: Design, unit: float) -> tuple[Floats, Floats]:
    """The matrix and the shift from coefficients for dose/`unit` to those for the treatment."""
    return design.point.sign * unit * index.back, design.point.at * np.eye(len(index.names))[0]


def scale_name(index: Index) -> str:
    """The term for σ, which must not be a control's name."""
    return "scale (σ)" if "scale" in index.names else "scale"


class ParametricStep(Step):
    """A family whose location and scale depend on the controls."""

    units: Ints | None = None  # each row's cell or anchor; None when every row has its own law

    def __init__(self, family: Family, design: Design) -> None:
        super().__init__(design)
        self.family = family

    @abstractmethod
    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        """The location and the scale in each unit."""

    def _of(self, rows: Ints | slice, values: Floats) -> Floats:
        return values[rows] if self.units is None else values[self.units[rows]]

    def latent(self, weights: Floats) -> Floats:
        """ψ from each bunched row's law, and the other rows' doses."""
        location, scale = self.laws(weights)
        if self.units is None:
            return self._with_psi(self.family.psi(location[: self.n_at], scale[: self.n_at]))
        return self._with_psi(self._of(slice(self.n_at), self.family.psi(location, scale)))

    def below(self, weights: Floats, levels: Floats) -> Floats:
        """Quantiles of each bunched row's law, up to the largest value recorded as the point."""
        location, scale = (self._of(slice(self.n_at), p)[:, None] for p in self.laws(weights))
        return self._tail(location, scale, self.step / 2, levels)

    def above(self, weights: Floats, levels: Floats, rows: Ints) -> Floats:
        """The mirror image of `below`, as the families that take a `top` are symmetric."""
        assert self.top is not None
        location, scale = (self._of(rows, part)[:, None] for part in self.laws(weights))
        return -self._tail(-location, scale, self.step / 2 - self.top, levels)

    def _tail(self, location: Floats, scale: Floats, edge: float, levels: Floats) -> Floats:
        share = np.maximum(self.family.cdf((edge - location) / scale), 1e-200)
        return np.minimum(location + scale * self.family.quantile(share * levels), edge)

    def spread(self, design: Design) -> float:
        """The fitted deviation, averaged over the bunched rows."""
        scale = self._of(design.bunched, self.laws(design.weights)[1])
        return self.family.deviation * float(
            np.average(scale, weights=design.weights[design.bunched])
        )
