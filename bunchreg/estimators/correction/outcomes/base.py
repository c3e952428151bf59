"""What every outcome equation provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.design.counterfactual import Changes, Move, moved_by
from bunchreg.errors import OptionError
from bunchreg.estimators.correction.setup import Setup, with_cell_effects
from bunchreg.estimators.correction.spec import Equation
from bunchreg.estimators.shared.headlines import regression_headline
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.report.headline import Headline

_MOST_DUMMIES = 20_000_000  # entries


@dataclass(frozen=True)
class Averages:
    """Some means over rows: as a function of the weights, and with any formula for their errors."""

    estimate: Callable[[Floats], Floats]
    covariance: Callable[[], Floats] | None = None


class Model(Equation, ABC):
    """An outcome equation. `values` and `fitted` are its estimates on the sample itself."""

    names: list[str]
    order: list[int]  # of `names`, for display
    required: Ints  # the estimates without which a draw has failed
    effect_terms: list[int]  # those that describe the treatment's own effect
    values: Floats
    fitted: Floats
    settings: tuple[tuple[str, str], ...] = ()
    notes: tuple[Finding, ...] = ()
    warnings: tuple[Finding, ...] = ()

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.latent = setup.step.latent(setup.design.weights)

    @abstractmethod
    def estimate(self, weights: Floats) -> Floats:
        """Both steps, on other weights."""

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        """The mean marginal effect over `rows`, at their own doses or at each of `at`."""
        raise NotImplementedError

    def slopes(self, rows: Ints, at: Floats | None) -> Averages:
        """`effects`, for a model that is not linear in its coefficients."""
        return Averages(partial(self.effects, rows, at))

    def changes(self, rows: Ints, moves: Sequence[Move]) -> Averages:
        """The same for the mean effect over `rows` of each move in the treatment."""
        raise OptionError("This model estimates slopes alone. Use marginal_effects().")

    def infer_averages(self, names: Sequence[str], averages: Averages, plan: Plan) -> Estimates:
        """Their estimates, with the errors that a settled plan asks for."""
        design, step = self.setup.design, self.setup.step
        return plan.infer(
            names,
            averages.estimate(design.weights),
            sample_of(design),
            averages.estimate,
            analytic=averages.covariance,
            remark=step.remark,
            percentile=step.percentile,
        )

    @property
    def has_formula(self) -> bool:
        """Whether it can have analytic errors after this first step."""
        return self.is_linear and self.setup.step.has_influence

    def fitted_at(self, changes: Changes) -> Floats:
        """The fitted values with the treatment changed, and each row's confounder as it was."""
        design, values = self.setup.design, dict(zip(self.names, self.values, strict=True))
        coefficients = np.array([values.get(name, 0.0) for name in design.column_names])
        return self._moved_by(moved_by(design, changes, coefficients))

    def _moved_by(self, index: Floats) -> Floats:
        return self.fitted + index

    def covariance(self) -> Floats:
        """The analytic covariance, if it `has_formula`."""
        raise NotImplementedError

    def stats(self) -> dict[str, float]:
        """Columns for `glance()`."""
        return {}

    def headline(self, estimates: Estimates) -> Headline | None:
        """The treatment's effect, in words."""
        return regression_headline(
            self.setup.design, estimates, leave_out=tuple(self.setup.second_points)
        )

    def per_unit_of_outcome(self) -> Floats:
        """Roughly how far each effect term moves when the slope in the treatment moves by one."""
        return np.ones(len(self.effect_terms))

    def with_cell_effects(self) -> Floats | None:
        """The `effect_terms` when the equation has a dummy for each cell, if that is feasible."""
        assert self.setup.cells is not None
        if self.setup.design.n * len(self.setup.cells) > _MOST_DUMMIES:
            return None
        other = type(self)(with_cell_effects(self.setup))
        return other.values[other.effect_terms]

    def infer(self, plan: Plan) -> tuple[Estimates, Plan]:
        """The estimates in display order, and the plan with its defaults settled."""
        step = self.setup.step
        is_asked = plan.vcov or plan.scheme
        # The other models once had no formula, and reps= alone still asks them for draws.
        is_default = step.analytic and (self.is_linear or plan.reps is None)
        analytic = self.has_formula and bool(is_asked or is_default)
        plan = plan.settled("This correction", analytic=analytic, reps=self.default_reps)
        estimates = plan.infer(
            self.names,
            self.values,
            sample_of(self.setup.design),
            self.estimate,
            analytic=self.covariance,
            remark=step.remark,
            required=self.required,
            percentile=step.percentile,
        )
        return estimates.take(self.order), plan


def fit_outcome(setup: Setup) -> Model:
    """The outcome equation that the options chose, fitted after this first step."""
    assert issubclass(setup.spec.outcome_model, Model)
    return setup.spec.outcome_model(setup)
