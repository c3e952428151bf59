"""A finished correction as its checks see it, and how far a remedy would move its effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.estimators.correction.outcomes.base import Model
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Once, Setup
from bunchreg.inference.estimates import Estimates

WORTH_REPORTING = 1.0  # standard errors, for another first step, which may itself be wrong
_ENOUGH_DRAWS = 20


@dataclass(frozen=True)
class Shift:
    """The effect that moves most under a remedy, and by how many standard errors."""

    term: str
    before: float
    after: float
    size: float

    def __str__(self) -> str:
        return (
            f"{self.term} is {self.after:.4g} in place of {self.before:.4g}, "
            f"{self.size:.1f} standard errors away"
        )


class FinishedFit:
    """A fitted model. Changes in its effects are measured against their standard errors.

    `base` is the design as the formula gave it, and `once` shares work between outcomes.
    """

    def __init__(
        self, model: Model, estimates: Estimates, base: Design, once: Once | None = None
    ) -> None:
        self.model, self.estimates, self.base, self.once = model, estimates, base, once
        self.terms = [model.names[place] for place in model.effect_terms]

    @cached_property
    def linear(self) -> LinearModel:
        """The model itself, or the linear one that stands in where it has no cheap answer."""
        return self.model if isinstance(self.model, LinearModel) else LinearModel(self.model.setup)

    @cached_property
    def linear_errors(self) -> Floats:
        """The standard errors of `linear`'s effects."""
        if self.linear is self.model and self.has_errors:
            return self.errors
        cov = self.linear.covariance(self.model.setup.step.has_influence)
        return np.sqrt(cov.diagonal())[self.linear.effect_terms]

    @property
    def has_errors(self) -> bool:
        """Whether the fit's own errors can be relied on."""
        draws = self.estimates.draws
        return self.estimates.cov is not None and (draws is None or len(draws) >= _ENOUGH_DRAWS)

    @cached_property
    def errors(self) -> Floats:
        """The fit's own errors, or with too few draws those that the linear model suggests."""
        if self.has_errors:
            return self.estimates.errors[[self.estimates.names.index(t) for t in self.terms]]
        if self.linear is self.model:
            return self.linear_errors
        return self.linear_errors[0] * self.model.per_unit_of_outcome()

    def shift(self, after: Floats) -> Shift:
        """How far the model's effects are from `after`."""
        before = self.model.values[self.model.effect_terms]
        sizes = np.nan_to_num(np.abs(after - before) / self.errors)
        place = int(np.argmax(sizes))
        return Shift(self.terms[place], before[place], after[place], sizes[place])

    def refit(self, setup: Setup) -> Shift:
        """The shift when the same outcome equation is fitted on another setup."""
        other = type(self.model)(setup)
        return self.shift(other.values[other.effect_terms])

    def linear_shift(self, latent: Floats) -> float:
        """How many standard errors the linear model's effects move with other latent doses."""
        model = self.linear
        moved = model.second_step(latent, model.setup.design.weights) - model.values
        return float(np.nanmax(np.abs(moved[model.effect_terms]) / self.linear_errors))
