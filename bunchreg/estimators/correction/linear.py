"""The corrected regression itself (equation 5), and its partially linear form."""

import copy
import inspect
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bunchreg.arrays import Floats, Ints
from bunchreg.errors import EstimationError, OptionError
from bunchreg.estimators.common import display_order, sample_of
from bunchreg.estimators.correction.setup import Setup, plain_controls
from bunchreg.inference.sandwich import sandwich
from bunchreg.numerics.linear import (
    estimable,
    joint_gram,
    least_squares,
    orthonormalise,
    solve_normal,
)
from bunchreg.numerics.splines import spline_basis
from bunchreg.numerics.weighted import group_rows

FOLDS = 5


class Model(ABC):
    """An outcome equation. `values` and `fitted` are its estimates on the sample itself."""

    title: str
    assumption: str
    names: list[str]
    order: list[int]  # of `names`, for display
    required: Ints  # the estimates without which a draw has failed
    values: Floats
    fitted: Floats
    settings: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()
    default_reps = 200

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.psi = setup.step.psi(setup.design.weights)

    @abstractmethod
    def estimate(self, weights: Floats) -> Floats:
        """Both steps, on other weights."""

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        """The mean effect of the treatment on these rows, at their own doses or at each of `at`."""
        raise NotImplementedError


class LinearModel(Model):
    title = "Regression corrected for endogeneity by bunching"
    assumption = "The confounder enters the outcome and the latent treatment linearly"
    default_reps = 1000

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design = setup.design
        latent = setup.latent(self.psi, design.weights)[0]
        unit = np.sqrt(np.average(latent**2, weights=design.weights))
        self.modifiers, delta_back = np.full((1, 1), 1 / unit), np.full((1, 1), 1 / unit)
        if setup.modifiers is not None:
            basis = orthonormalise(setup.modifiers, design.weights)
            self.modifiers, delta_back = basis.apply(setup.modifiers) / unit, basis.back / unit
        self.offset: Floats | None = None
        self.positions, self.matrix, self.y, back = self._regressors(latent)
        self.back = block_diag(back, delta_back)
        self.names = [*design.names(self.positions), *setup.delta_names]
        self.order = display_order(design, self.positions, len(delta_back))
        self.required = np.append(
            np.flatnonzero(np.isin(self.positions, design.treated)), len(self.positions)
        )
        self.corrections = self._corrections(latent)
        self.products, moments = self._normal_equations(self.corrections, design.weights)
        self.solution, null = solve_normal(self.products, moments)
        if null is not None:
            raise EstimationError(
                f"The correction term {setup.delta_names[0]} is collinear with the other terms, so "
                "δ is not identified. Remove any term that singles out the rows at the point, "
                f"such as a dummy for {design.point} or C({design.point.variable})."
            )
        self.values = self.back @ self.solution
        width = self.matrix.shape[1]
        self.residuals = self.y - self.matrix @ self.solution[:width]
        self.residuals -= self.corrections @ self.solution[width:]
        self.fitted = design.y - self.residuals
        self._warn_if_jump_is_absorbed()

    def _regressors(self, latent: Floats) -> tuple[list[int], Floats, Floats, Floats]:
        design = self.setup.design
        basis = design.basis(design.exogenous + design.treated)
        return basis.kept, self.setup.controls, design.y, basis.back

    def _warn_if_jump_is_absorbed(self) -> None:
        design, width = self.setup.design, self.matrix.shape[1]
        weights = design.weights[design.bunched]
        overlap = weights @ self.matrix[design.bunched]
        if (
            overlap @ np.linalg.solve(self.products[:width, :width], overlap)
            > (1 - 1e-9) * weights.sum()
        ):
            self.warnings = (
                f"The formula's own terms absorb the jump at {design.point}, so δ rests on the "
                "functional form of ψ alone. Remove the term that singles out those rows.",
            )

    def _corrections(self, latent: Floats) -> Floats:
        corrections = latent[:, None] * self.modifiers
        return corrections if self.offset is None else corrections - self.offset

    def _normal_equations(self, corrections: Floats, weights: Floats) -> tuple[Floats, Floats]:
        products = joint_gram([self.matrix, corrections, self.y[:, None]], weights)
        return products[:-1, :-1], products[:-1, -1]

    def second_step(self, psi: Floats, weights: Floats) -> Floats:
        latent, weights = self.setup.latent(psi, weights)
        solved = solve_normal(*self._normal_equations(self._corrections(latent), weights))
        return estimable(self.back, *solved)

    def estimate(self, weights: Floats) -> Floats:
        return self.second_step(self.setup.step.psi(weights), weights)

    def covariance(self) -> Floats:
        """Theorem 3.2: the sandwich, with each row's influence through ψ added to its score."""
        design, width = self.setup.design, self.matrix.shape[1]
        at = design.bunched
        modifiers = self.modifiers[at]
        signed = design.point.sign * design.weights[at]
        delta = modifiers @ self.solution[width:]
        pull = np.empty((design.n_at, len(self.solution)), order="F")
        np.multiply(self.matrix[at], (-signed * delta)[:, None], out=pull[:, :width])
        pull[:, width:] = (
            self.residuals[at, None] * modifiers - delta[:, None] * self.corrections[at]
        )
        pull[:, width:] *= signed[:, None]
        first_step = self.setup.step.influence(design.weights, pull)
        del pull

        def scores(rows: slice) -> Floats:
            total = np.vstack([self.matrix[rows].T, self.corrections[rows].T]).T
            total *= self.residuals[rows, None]
            total += first_step(rows)
            return total

        return self.back @ sandwich(self.products, scores, sample_of(design)) @ self.back.T


class PartiallyLinearModel(LinearModel):
    """Section 2.2.3 by Robinson's method, cross-fitted.

    The moment is orthogonal to the fitted conditional means, so draws hold them fixed.
    """

    title = "Partially linear regression corrected for endogeneity by bunching"
    assumption = "The confounder enters linearly, beside any smooth function of the controls"

    def _regressors(self, latent: Floats) -> tuple[list[int], Floats, Floats, Floats]:
        design, learner = self.setup.design, self.setup.spec.learner
        controls, count = plain_controls(design), len(design.treated)
        if not controls.shape[1]:
            raise OptionError("model='partially_linear' needs controls. Add some, or use 'linear'.")
        targets = np.column_stack(
            [design.y, design.matrix[:, design.treated], self._corrections(latent)]
        )
        # Equal rows share a fold, so neither the order of rows nor their repetition matters.
        units = design.clusters
        if units is None:
            units = group_rows([design.dose, design.y, *controls.T], design.n)[0]
        folds = np.random.default_rng(0).permutation(units.max() + 1)[units] % FOLDS
        features = spline_basis(controls, design.weights) if learner is None else controls
        predicted = np.empty_like(targets)
        for fold in np.unique(folds):
            held = folds == fold
            if learner is None:
                coefficients = least_squares(features, targets, design.weights * ~held)[0]
                predicted[held] = features[held] @ coefficients
            else:
                weights = design.weights[~held] if "weights" in design.roles else None
                for place, target in enumerate(targets.T):
                    predicted[held, place] = _predict(
                        learner, features[~held], target[~held], weights, features[held]
                    )
        self.offset = predicted[:, 1 + count :]
        residuals = (targets - predicted)[:, : 1 + count]
        basis = orthonormalise(residuals[:, 1:], design.weights)
        if (
            len(basis.kept) < count
            or (residuals.std(axis=0) < 1e-7 * targets.std(axis=0)[: 1 + count])[1:].any()
        ):
            raise EstimationError(
                "The controls predict the treatment exactly, so its effect is not identified."
            )
        how = f"{features.shape[1]} spline terms" if learner is None else type(learner).__name__
        self.settings = (("Controls", f"{how}, cross-fitted in {FOLDS} folds"),)
        return design.treated, basis.apply(residuals[:, 1:]), residuals[:, 0], basis.back


def _predict(
    learner: Any, train: Floats, target: Floats, weights: Floats | None, held: Floats
) -> Floats:
    learner = copy.deepcopy(learner)
    if weights is None:
        learner.fit(train, target)
    elif "sample_weight" in inspect.signature(learner.fit).parameters:
        learner.fit(train, target, sample_weight=weights)
    else:
        raise OptionError(
            "With weights=, the learner's fit() must take sample_weight. Use one that does."
        )
    predicted = np.asarray(learner.predict(held), dtype=float).ravel()
    if len(predicted) != len(held) or not np.isfinite(predicted).all():
        raise OptionError("The learner's predict() must return one finite number for each row.")
    return predicted
