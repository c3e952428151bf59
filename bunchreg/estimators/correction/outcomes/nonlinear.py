"""The user's own nonlinear outcome equation."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bunchreg.core import options
from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.phrases import listing
from bunchreg.design.counterfactual import Changes, Move, variables_at
from bunchreg.errors import EstimationError, OptionError
from bunchreg.estimators.correction.outcomes.base import Averages, Model
from bunchreg.estimators.correction.setup import Setup, needs_psi
from bunchreg.estimators.shared.sample import display_order
from bunchreg.inference.estimates import Estimates
from bunchreg.numerics.linear import estimable, gram, orthonormalise, solve_normal
from bunchreg.numerics.slopes import slopes
from bunchreg.report.headline import Headline


class UserModel(Model):
    """Section 2.2.2: Y = g(data; α) + Z'γ + δ·E[X*|X,Z], by least squares.

    A function that takes `correction` places E[X*|X,Z] itself, and then δ is not added.
    """

    title = "Nonlinear regression corrected for endogeneity by bunching"
    assumption = (
        "Your function is the effect of the treatment, and an unobserved confounder acts linearly"
    )
    kind = "nonlinear"
    options = frozenset({"start"})
    takes_second_point = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design, start = setup.design, setup.spec.start
        assert setup.spec.function is not None
        self.function = setup.spec.function
        wanted = list(inspect.signature(self.function).parameters)[1:]
        self.places_correction = "correction" in wanted
        if self.places_correction and not setup.spec.first_step.has_units:
            raise needs_psi("A function that takes correction", "Leave that argument out")
        parameters = set(wanted) - {"correction"}
        if not isinstance(start, Mapping) or not start or set(start) != parameters:
            raise OptionError(
                "A nonlinear model is a function f(data, a, b, ...) with start={'a': 1, 'b': 1}. "
                f"This one needs start values for exactly: {listing(wanted) or 'its parameters'}."
            )
        self.keys = list(start)
        self.used = [design.point.variable, *design.control_variables, *design.recipes]
        self.data = pd.DataFrame({name: design.variables[name] for name in self.used})
        basis = design.basis(design.exogenous)
        self.matrix = setup.index.matrix[:, : len(basis.kept)]
        self.unit = float(design.dose[design.unbunched].mean())
        self.back = np.eye(len(basis.kept) + (not self.places_correction)) / self.unit
        self.back[: len(basis.kept), : len(basis.kept)] = basis.back
        deltas = [] if self.places_correction else setup.delta_names
        self.names = [*self.keys, *design.names(basis.kept), *deltas]
        if len(set(self.names)) < len(self.names):
            raise OptionError(
                "A parameter of the model has a control's name. Rename the parameter."
            )
        linear = display_order(design, basis.kept, len(deltas))
        self.order = [*range(len(self.keys)), *(len(self.keys) + place for place in linear)]
        self.required = np.arange(len(self.keys))
        self.effect_terms = self.required.tolist()
        self.start = np.array([options.real(f"start[{key!r}]", start[key]) for key in self.keys])
        self.values, residuals = self._fit(self.latent, design.weights, check=True)
        self.start, self.fitted = self.values[self.required], design.y - residuals

    def _curve(self, data: pd.DataFrame, latent: Floats, alpha: Floats) -> Floats:
        arguments = dict(zip(self.keys, alpha, strict=True))
        if self.places_correction:
            arguments["correction"] = latent
        try:
            values = np.asarray(self.function(data.copy(deep=False), **arguments), dtype=float)
            return np.broadcast_to(values, len(data))
        except Exception as error:
            raise OptionError(
                f"The model function raised {error!r}. It gets a frame of the formula's columns "
                f"({listing(data.columns)}) and must return one number for each row."
            ) from error

    def _fit(self, latent: Floats, weights: Floats, check: bool = False) -> tuple[Floats, Floats]:
        from scipy.optimize import least_squares as minimise

        latent, weights = self.setup.signed(latent, weights)
        matrix, y = self.matrix, self.setup.design.y
        if not self.places_correction:
            matrix = np.column_stack([matrix, latent / self.unit])
        # The linear coefficients are profiled out, so the search is over α alone.
        projector, null = solve_normal(gram(matrix, weights), matrix.T * weights)
        root = np.sqrt(weights / weights.sum()) / y.std()

        def residuals(alpha: Floats) -> Floats:
            rest = y - self._curve(self.data, latent, alpha)
            return rest - matrix @ (projector @ rest)

        if not np.isfinite(residuals(self.start)).all():
            raise OptionError("The model function is not finite at start=. Choose other values.")
        found = minimise(
            lambda alpha: root * residuals(alpha),
            self.start,
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-12,
            gtol=1e-12,
        )
        if not found.success:
            raise EstimationError("The nonlinear model did not converge. Try other start values.")
        rest = y - self._curve(self.data, latent, found.x)
        if check:
            self._require_identification(matrix, latent, found.x, weights)
        return np.append(found.x, estimable(self.back, projector @ rest, null)), residuals(found.x)

    def _require_identification(
        self, matrix: Floats, latent: Floats, alpha: Floats, weights: Floats
    ) -> None:
        steps = np.diag(1e-4 * np.maximum(np.abs(alpha), 1e-3))
        curve = partial(self._curve, self.data, latent)
        moves = [curve(alpha + step) - curve(alpha - step) for step in steps]
        kept = orthonormalise(np.column_stack([matrix, *moves]), weights).kept
        lost = [key for place, key in enumerate(self.keys, matrix.shape[1]) if place not in kept]
        if lost:
            raise EstimationError(
                f"The data do not identify {listing(lost)}: the other parameters, the controls or "
                "the intercept can do the same work. Remove it from the function, or fix it."
            )

    def per_unit_of_outcome(self) -> Floats:
        """The change in each parameter that tilts the curve as much as a unit of slope does."""
        design, alpha = self.setup.design, self.start
        latent = self.setup.signed(self.latent, design.weights)[0]
        steps = 1e-4 * np.maximum(np.abs(alpha), 1e-3)
        curve = partial(self._curve, self.data, latent)
        moves = [np.std(curve(alpha + step) - curve(alpha)) for step in np.diag(steps)]
        return design.dose.std() * steps / moves

    def fitted_at(self, changes: Changes) -> Floats:
        """The fitted values, moved along the user's curve."""
        design = self.setup.design
        variables = variables_at(design, np.arange(design.n), changes)
        changed = pd.DataFrame({column: variables[column] for column in self.used})
        latent = self.setup.signed(self.latent, design.weights)[0]
        before, after = (self._curve(data, latent, self.start) for data in (self.data, changed))
        return self.fitted + after - before

    def headline(self, estimates: Estimates) -> Headline | None:
        """The first parameter, whose meaning only the user knows."""
        return Headline.of(f"The estimate of {estimates.names[0]} in your function is", estimates)

    def estimate(self, weights: Floats) -> Floats:
        """Both steps, on other weights."""
        return self._fit(self.setup.step.latent(weights), weights)[0]

    def changes(self, rows: Ints, moves: Sequence[Move]) -> Averages:
        """Along the user's function, holding each row's confounder fixed."""
        design = self.setup.design
        ends = [variables_at(design, rows, end) for move in moves for end in move]
        frames = [pd.DataFrame({column: own[column] for column in self.used}) for own in ends]
        return Averages(partial(self._changes, rows, frames))

    def _changes(self, rows: Ints, frames: list[pd.DataFrame], weights: Floats) -> Floats:
        doses = self.setup.step.latent(weights)
        alpha, latent = self._fit(doses, weights)[0], self.setup.signed(doses, weights)[0]
        curves = [self._curve(data, latent[rows], alpha[self.required]) for data in frames]
        means = np.average(curves, axis=1, weights=weights[rows])
        return means[1::2] - means[::2]

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        """The mean slope of the user's function, holding each row's confounder fixed."""
        design, doses = self.setup.design, self.setup.step.latent(weights)
        alpha, name = self._fit(doses, weights)[0][self.required], design.point.variable
        latent, observed = self.setup.signed(doses, weights)[0], design.variables[name]
        scale = np.array([np.ptp(self._curve(self.data, latent, alpha))])

        def curve(places: Ints, values: Floats) -> Floats:
            variables = variables_at(design, rows[places], {name: values})
            data = pd.DataFrame({column: variables[column] for column in self.used})
            return self._curve(data, latent[rows[places]], alpha)[:, None]

        grid = [observed[rows]] if at is None else [np.full(len(rows), value) for value in at]
        found = [slopes(curve, values, observed, scale)[:, 0] for values in grid]
        return np.average(found, axis=1, weights=weights[rows])
