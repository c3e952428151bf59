"""The corrected regression itself (equation 5)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bunchreg.core.arrays import Floats
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import Pull
from bunchreg.estimators.correction.outcomes.base import Model
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.headlines import regression_headline
from bunchreg.estimators.shared.least_squares import fit_statistics
from bunchreg.estimators.shared.sample import display_order, sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.sandwich import Scores, outer_sum
from bunchreg.numerics.linear import estimable, joint_gram, orthonormalise, solve_normal
from bunchreg.numerics.sparse import Matrix, by_level, mixed_rows, side_by_side
from bunchreg.report.headline import Headline

_MOST_LEVERAGE = 0.75  # a row that is fitted exactly must not get an infinite factor


@dataclass(frozen=True)
class Regression:
    """An outcome and orthonormal columns, which `back` maps to the design's `positions`."""

    positions: list[int]
    matrix: Matrix
    y: Floats
    back: Floats
    offset: Floats | None = None  # what was taken out of the corrections
    absorbed: int = 0  # coefficients that were fitted and taken out


def _normal_equations(
    matrix: Matrix, corrections: Floats, y: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    products = joint_gram([matrix, corrections, y[:, None]], weights)
    return products[:-1, :-1], products[:-1, -1]


def _by_mean_products(parts: Sequence[Matrix], weights: Floats, n_at: int) -> Floats:
    """The Gram matrix of some columns, when the bunched rows count only through their means."""
    at, free = slice(n_at), slice(n_at, None)
    sums = np.concatenate([weights[at] @ part[at] for part in parts])
    products = joint_gram([part[free] for part in parts], weights[free])
    return products + np.outer(sums, sums) / weights[at].sum()


class LinearModel(Model):
    """Least squares on the formula's terms and on E[X* | X, Z]."""

    title = "Regression corrected for endogeneity by bunching"
    kind = ""
    assumption = "An unobserved confounder acts linearly on it and on the outcome"
    options = frozenset({"delta_by"})
    is_linear = is_plain = True
    default_reps = 1000

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design = setup.design
        latent = setup.signed(self.latent, design.weights)[0]
        unit = np.sqrt(np.average(latent**2, weights=design.weights))
        self.modifiers, delta_back = np.full((1, 1), 1 / unit), np.full((1, 1), 1 / unit)
        if setup.modifiers is not None:
            basis = orthonormalise(setup.modifiers, design.weights)
            self.modifiers, delta_back = basis.apply(setup.modifiers) / unit, basis.back / unit
        self.regression = self._regression(latent[:, None] * self.modifiers)
        self.matrix, positions = self.regression.matrix, self.regression.positions
        self.back = block_diag(self.regression.back, delta_back)
        self.names = [*design.names(positions), *setup.delta_names]
        self.order = display_order(design, positions, len(delta_back))
        treated = np.flatnonzero(np.isin(positions, design.treated))
        self.required = np.append(treated, len(positions))
        self.effect_terms = [
            p for p in treated.tolist() if self.names[p] not in setup.second_points
        ]
        (self.corrections,) = setup.index.net(design.weights, self._corrections(latent))
        parts = self.matrix, self.corrections, self.regression.y
        self.products, moments = _normal_equations(*parts, design.weights)
        self.solution, null = solve_normal(self.products, moments)
        if null is not None:
            raise EstimationError(
                f"The correction term {setup.delta_names[0]} is collinear with the other terms, "
                "so δ is not identified. Remove any term that singles out the rows at the "
                f"bunching point, such as a dummy for {design.point} or "
                f"C({design.point.variable})."
            )
        self.values = self.back @ self.solution
        width = self.matrix.shape[1]
        self.residuals = self.regression.y - self.matrix @ self.solution[:width]
        self.residuals -= self.corrections @ self.solution[width:]
        self.fitted = design.y - self.residuals

    def _regression(self, corrections: Floats) -> Regression:
        design = self.setup.design
        basis = design.basis(design.exogenous + design.treated)
        return Regression(basis.kept, self.setup.index.matrix, design.working_y, basis.back)

    def _corrections(self, latent: Floats) -> Floats:
        corrections, offset = latent[:, None] * self.modifiers, self.regression.offset
        return corrections if offset is None else corrections - offset

    def second_step(self, latent: Floats, weights: Floats) -> Floats:
        """The coefficients, given E[X* | X, Z] as doses."""
        latent, weights = self.setup.signed(latent, weights)
        parts = self.matrix, self._corrections(latent), self.regression.y
        matrix, corrections, y = self.setup.index.net(weights, *parts)
        solved = solve_normal(*_normal_equations(matrix, corrections, y, weights))
        return estimable(self.back, *solved)

    def estimate(self, weights: Floats) -> Floats:
        """Both steps, on other weights."""
        return self.second_step(self.setup.step.latent(weights), weights)

    def stats(self) -> dict[str, float]:
        """R²."""
        return fit_statistics(self.setup.design, self.residuals)

    def headline(self, estimates: Estimates) -> Headline | None:
        """The effect, beside what the same regression gives without the correction."""
        design, width = self.setup.design, self.matrix.shape[1]
        is_widened = (
            self.setup.second_points or self.setup.spec.cell_effects or self.setup.modifier_names
        )
        if is_widened or not self.is_plain:  # the same columns are then not the formula's own
            return super().headline(estimates)
        moments = (self.products @ self.solution)[:width]
        plain = self.back[:, :width] @ solve_normal(self.products[:width, :width], moments)[0]
        return regression_headline(design, estimates, uncorrected=plain[self.order])

    def with_cell_effects(self) -> Floats | None:
        """The same normal equations within cells, which needs no dummies."""
        assert self.setup.cells is not None
        codes, weights = self.setup.cells.codes, self.setup.design.weights
        cells = by_level(codes, codes.max() + 1, weights).T
        parts = self.matrix, self.corrections, self.regression.y[:, None]
        sums = np.hstack([np.asarray(mixed_rows(cells, part)) for part in parts]).T
        between = sums / np.bincount(codes, weights) @ sums.T
        moments = self.products @ self.solution - between[:-1, -1]
        solved = solve_normal(self.products - between[:-1, :-1], moments)
        return estimable(self.back[self.effect_terms], *solved)

    def with_mean_psi(self) -> tuple[Floats, Floats]:
        """The effects when the bunched rows count only through their means, and the extra variance.

        That estimate does not depend on how ψ varies with the controls.
        """
        design = self.setup.design
        parts = [self.matrix, self.corrections, self.regression.y[:, None]]
        weights = design.weights
        products = _by_mean_products(parts, weights, design.n_at)
        rows = self.back[self.effect_terms]
        right = np.column_stack([products[:-1, -1], rows.T])
        solved, null = solve_normal(products[:-1, :-1], right)
        extra = np.diag(rows @ solved[:, 1:] - self.bread[self.effect_terms] @ rows.T)
        noise = np.average(self.residuals**2, weights=weights)
        return estimable(rows, solved[:, 0], null), noise * np.maximum(extra, 0)

    def _pull(self) -> Pull:
        """The derivative of the normal equations in each latent dose that the first step gives."""
        design, width = self.setup.design, self.matrix.shape[1]
        hidden = slice(self.setup.step.n_hidden)
        modifiers, signed = self.modifiers[hidden], design.point.sign * design.weights[hidden]
        delta = modifiers @ self.solution[width:]
        rest = self.residuals[hidden, None] * modifiers - delta[:, None] * self.corrections[hidden]
        return Pull(self.matrix[hidden], -signed * delta, rest * signed[:, None])

    def scores(self, first_step: bool = True) -> Scores:
        """Theorem 3.2: each row's score, with its influence through the first step added."""
        weights = self.setup.design.weights
        through = self.setup.step.influence(weights, self._pull()) if first_step else None

        def scores(rows: slice) -> Matrix:
            total = side_by_side([self.matrix[rows], self.corrections[rows]])
            total *= self.residuals[rows, None]
            return total if through is None else total + through(rows)

        return scores

    def linearised(self, contrast: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """For a combination of the coefficients, when the second step alone has these weights.

        That is each row's influence through its own residual, and the derivative in each latent
        dose that the first step gives.
        """
        latent, weights = self.setup.signed(self.latent, weights)
        parts = self.matrix, self._corrections(latent), self.regression.y
        matrix, corrections, y = self.setup.index.net(weights, *parts)
        products, moments = _normal_equations(matrix, corrections, y, weights)
        solved = solve_normal(products, np.column_stack([moments, contrast @ self.back]))[0]
        of_matrix, of_corrections = np.split(solved, [matrix.shape[1]])
        fitted, loadings = (np.asarray(matrix @ of_matrix) + corrections @ of_corrections).T
        residuals, (delta, own) = y - fitted, (self.modifiers @ of_corrections).T
        by_latent = self.setup.design.point.sign * weights * (residuals * own - delta * loadings)
        return (weights > 0) * loadings * residuals, by_latent[: self.setup.step.n_hidden]

    @property
    def bread(self) -> Floats:
        """Maps a sum of scores to the coefficients."""
        return self.back @ np.linalg.inv(self.products)

    def inflated(self, scores: Scores) -> Scores:
        """Each row's over one less its leverage, if the first step asks for that.

        The leverage is in the treatment's terms and the correction. Every row counts with the mean
        weight, so that grouping the rows changes nothing.
        """
        if not self.setup.step.allows_for_leverage:
            return scores
        width, weights = self.matrix.shape[1], self.setup.design.weights
        slopes = solve_normal(self.products[:width, :width], self.products[:width, width:])[0]
        own = np.asarray(self.matrix[:, self.required[:-1]])
        own = np.column_stack([own, self.corrections - self.matrix @ slopes])
        squares = orthonormalise(own, weights).apply(own) ** 2
        leverage = squares.sum(axis=1, keepdims=True) / sample_of(self.setup.design).size
        factors = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        return lambda rows: scores(rows) * factors[rows]

    def covariance(self, first_step: bool = True) -> Floats:
        """The sandwich of `scores`."""
        width, sample = len(self.products), sample_of(self.setup.design)
        fitted = width + self.regression.absorbed + sample.absorbed
        meat = outer_sum(self.inflated(self.scores(first_step)), width, sample, fitted)
        if first_step and self.setup.apart is not None:
            meat += self.setup.step.outside_variance(self._pull())
        return self.bread @ meat @ self.bread.T
