"""The censored regressions that have a smooth likelihood in each row's index and precision."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from bunchreg.core.arrays import Floats, Ints
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import (
    FittedStep,
    IndexTerms,
    Parameters,
    Pull,
    Search,
)
from bunchreg.estimators.correction.first_steps.distributional import (
    NUDGE,
    ParametricStep,
    in_user_units,
    scale_name,
)
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.censored_rows import RowModel, Solver
from bunchreg.numerics.families import Family
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.linear import gram, orthonormalise, solve_normal
from bunchreg.numerics.newton import Curvature, Objective
from bunchreg.numerics.skew import straighten
from bunchreg.numerics.sparse import Matrix, product, side_by_side


class LikelihoodStep(ParametricStep):
    """A `model` of the doses in units of `unit`, and the `point` that maximises its likelihood."""

    analytic = has_influence = has_cdf_influence = has_law_influence = True
    point: Floats
    n_precisions = 1  # the last entries of `point`, which are in inverse units of the dose

    def __init__(self, family: Family, design: Design, matrix: Matrix, top: float | None) -> None:
        super().__init__(family, design)
        free = design.unbunched
        self.top, self.unit = top, float(np.average(self.dose[free], weights=self.weights[free]))
        censored = None if top is None else self.dose == top
        self.model = CensoredModel(family, matrix, self.dose / self.unit, self.n_at, censored)

    @abstractmethod
    def _maximum(self, model: CensoredModel, weights: Floats, start: Floats) -> Floats:
        """The best point for another model or other weights."""

    @abstractmethod
    def rows(self, count: int | None = None) -> tuple[Floats, Floats | float]:
        """The index and the precision of at least `count` rows; NaN where not identified."""

    @abstractmethod
    def _influence(self, pull: Pull, by_index: Floats, by_precision: Floats) -> Scores:
        """`influence`, given each latent dose's derivatives in its row's index and precision."""

    @abstractmethod
    def objective(self) -> Objective:
        """The mean log-likelihood of this step's model, on its weights."""

    def at(self, model: CensoredModel, point: Floats) -> Self:
        """The same step with another model and point, whether or not that is its maximum."""
        other = copy.copy(self)
        vars(other).pop("information", None)
        other.model, other.point, other.rounding_step = model, point, model.step * self.unit
        return other

    def before_fitting(self, model: CensoredModel, weights: Floats) -> Self:
        """The same point, with this model and as many of these weights as it can use."""
        other = self.at(model, self.point)
        other.weights = weights
        return other

    def refitted(self, model: CensoredModel, weights: Floats, start: Floats | None = None) -> Self:
        """The same step, with this model and these weights as its sample."""
        other = self.before_fitting(model, weights)
        other.point = self._maximum(model, other.weights, self.point if start is None else start)
        return other

    def on(self, weights: Floats) -> Self:
        """The step as fitted on these weights."""
        return self if self._is_sample(weights) else self.refitted(self.model, weights)

    def rounded(self, step: float) -> Self:
        """The interval likelihood, started from the continuous fit."""
        other = self.refitted(replace(self.model, step=step / self.unit), self.weights)
        other.rounding_step = step
        return other

    def _nudged_rows(self, weights: Floats, count: int | None) -> tuple[Floats, Floats | float]:
        index, precision = self.on(weights).rows(count)
        if any(self.nudge):
            return index + self.nudge[0], precision * np.exp(self.nudge[1])
        return index, precision

    def laws(self, weights: Floats) -> Laws:
        """Each row's law. One that the weights leave wholly bunched lies far beyond the point."""
        index, precision = self._nudged_rows(weights, None)
        scale = np.broadcast_to(self.unit / precision, len(index))
        location = scale * np.where(np.isnan(index), -40, index)
        return Laws(self.family, location, scale, self.model.skew / self.unit)

    def latent(self, weights: Floats) -> Floats:
        """The mean of each row's law within the limits that its dose sets."""
        return self.unit * self.model.latent_at(*self._nudged_rows(weights, self.n_hidden))

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """Through the likelihood's scores (Theorem 3.2)."""
        factors = self.model.latent_factors_at(*self.rows(self.n_hidden))
        return self._influence(pull, *self.unit * factors)

    def law_influence(self, pull_of: Callable[[FittedStep], Pull]) -> Scores:
        """Through the same scores."""
        (by_index, by_log), unit = self._moves(pull_of), np.full(len(self.dose), 1 / NUDGE)
        of_index = self._influence(by_index, unit, 0 * unit)
        of_precision = self._influence(by_log, 0 * unit, unit / self.rows()[1])
        return lambda rows: np.asarray(of_index(rows)) + np.asarray(of_precision(rows))

    def cdf_influence(self, rows: Ints, shares: Floats, doses: Floats) -> Scores:
        """Through the same scores. The probability is F(precision·dose − index)."""
        laws, count = self.row_laws(self.weights, rows).upright(), len(self.dose)
        densities = np.zeros((len(doses), count)).T
        densities[rows] = shares[:, None] * np.exp(self.family.log_density(laws.standard(doses)))
        ones, straight = np.ones(count), straighten(doses / self.unit, self.model.skew)
        pull = Pull.of(densities)
        of_index, of_precision = (
            self._influence(pull, *own) for own in ((-ones, 0 * ones), (0 * ones, ones))
        )
        return lambda rows: np.asarray(of_index(rows)) + np.asarray(of_precision(rows)) * straight


class IndexStep(LikelihoodStep):
    """One Tobit or censored logistic regression (Models 4.2.1 and 4.2.3)."""

    def __init__(
        self, family: Family, design: Design, terms: IndexTerms, top: float | None
    ) -> None:
        super().__init__(family, design, terms.matrix, top)
        self.terms = terms
        self.point, vars(self)["information"] = self.model.fit_with_information(self.weights)

    @cached_property
    def information(self) -> Floats:
        """Minus the Hessian of the mean log-likelihood."""
        return self.model.information(self.point, self.weights)

    def _maximum(self, model: CensoredModel, weights: Floats, start: Floats) -> Floats:
        return model.fit(weights, (start, self.information if model is self.model else None))

    def objective(self) -> Objective:
        """The model's own, and the terms that it leaves out."""
        inner, rest = self.model.objective(self.weights), self.model.log_jacobian(self.weights)

        def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Curvature]]:
            value, gradient, information = inner(theta)
            return value + rest, gradient, information

        return evaluate

    def rows(self, count: int | None = None) -> tuple[Floats, float]:
        """Each row's index, and the one precision."""
        return self.model.matrix[:count] @ self.point[:-1], self.point[-1]

    def spread(self, design: Design) -> float:
        """The fitted deviation."""
        return float(self.family.deviation * self.unit / self.point[-1])

    def _influence(self, pull: Pull, by_index: Floats, by_precision: Floats) -> Scores:
        matrix = self.model.matrix[: len(pull)]
        return self._through(np.vstack([pull.cross(matrix, by_index), pull.total(by_precision)]))

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """The coefficients and the scale."""
        back, shift = in_user_units(self.terms, design, self.unit)

        def estimate(weights: Floats) -> Floats:
            theta = self.on(weights).point
            return np.append(shift + back @ theta[:-1] / theta[-1], self.unit / theta[-1])

        moved = block_diag(back.T, 0.0)
        moved[-1] = np.append(shift, 0) - estimate(self.weights)
        names = [*self.terms.names, scale_name(self.terms)]
        return Parameters(names, estimate, self._through(moved / self.point[-1]))

    def _through(self, moved: Floats) -> Scores:
        """Each row's influence on quantities whose gradients in θ are the columns of `moved`."""
        matrix = self.model.matrix
        loading = solve_normal(self.information, moved)[0] / self.weights.sum()
        first, second = self.model.score_factors(self.point)
        return lambda rows: product(
            side_by_side([matrix[rows] * first[rows, None], second[rows, None]]), loading
        )


class RowStep(LikelihoodStep):
    """The same models with fixed effects in the index, log σ linear in `scale`, or both."""

    def __init__(
        self,
        family: Family,
        design: Design,
        terms: IndexTerms,
        scale: IndexTerms | None,
        top: float | None,
        search: Search,
    ) -> None:
        super().__init__(family, design, terms.matrix, top)
        self.terms, self.scale, self.index = terms, scale, design.index_on(terms.matrix)
        self.lost = np.zeros(design.n, dtype=bool)
        free = design.unbunched
        varying = orthonormalise(scale.matrix[free], self.weights[free]).kept if scale else []
        if scale and len(varying) < len(scale.names):
            raise EstimationError(
                f"Some terms of scale= do not vary {design.point.side} {design.point}, where the "
                "spread is seen. Merge levels, or use fewer terms."
            )
        model, guess = self._row_model(self.model), search.start
        if guess is None:
            start = model.start(self.weights)
        else:
            sigma, flat = (
                np.average(guess.scale, weights=self.weights),
                np.zeros(model.scale.shape[1]),
            )
            start = np.concatenate([guess.location / sigma, flat, [self.unit / sigma]])
        self.point = model.fit(self.weights, start, is_rough=search.is_rough)

    @cached_property
    def information(self) -> Solver:
        """The inverse information of the mean log-likelihood."""
        model, terms = self._row_model(self.model), self.model.terms(*self._all_rows())
        return Solver(model, self.point, self.weights / self.weights.sum(), terms)

    def _all_rows(self) -> tuple[Floats, Floats]:
        return self._row_model(self.model).rows(self.point)

    def _row_model(self, model: CensoredModel) -> RowModel:
        columns = model.matrix[:, :0] if self.scale is None else self.scale.matrix[:, 1:]
        return RowModel(model, self.index, columns)

    def _maximum(self, model: CensoredModel, weights: Floats, start: Floats) -> Floats:
        return self._row_model(model).fit(weights, start, self.information)

    def objective(self) -> Objective:
        """That of the rows."""
        return self._row_model(self.model).objective(self.weights)

    def before_fitting(self, model: CensoredModel, weights: Floats) -> Self:
        """Without the levels that these weights leave at one corner."""
        if weights is self.weights:
            return super().before_fitting(model, weights)
        other = super().before_fitting(model, self._row_model(model).usable(weights))
        other.lost = other.weights != weights
        return other

    def rows(self, count: int | None = None) -> tuple[Floats, Floats]:
        """Each row's index and precision."""
        index, precision = self._all_rows()
        return np.where(self.lost, np.nan, index), precision

    def _influence(self, pull: Pull, by_index: Floats, by_precision: Floats) -> Scores:
        model, hidden = self._row_model(self.model), slice(len(pull))
        by_index, by_log, by_precision = model.chained(self.point, by_index, by_precision)
        in_rest = np.vstack([pull.cross(model.scale[hidden], by_log), pull.total(by_precision)])
        return self._through(pull.whole(by_index), in_rest)

    def _loadings(self, back: Floats) -> Matrix:
        """Maps the rows' τ to coefficients, which `back` has put in the user's terms."""
        matrix, weights = self._row_model(self.model).matrix, self.weights
        if not matrix.shape[1]:
            return matrix
        matrix = self.index.projection(weights).residuals(matrix)
        return product(matrix * weights[:, None], np.linalg.solve(gram(matrix, weights), back.T))

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """The index's coefficients, then σ or those of log σ. The effects are not reported."""
        count, shown = design.n, self.index.free
        back, shift = in_user_units(self.terms, design, self.unit)
        back, shift, names = back[shown, shown], shift[shown], self.terms.names[shown]

        def estimate(weights: Floats) -> Floats:
            own = self.on(weights)
            slopes = shift + own.point[:count] @ own._loadings(back) / own.point[-1]
            sigma = self.unit / own.point[-1]
            if self.scale is None:
                return np.append(slopes, sigma)
            return np.append(slopes, self.scale.back @ [np.log(sigma), *own.point[count:-1]])

        found, width = estimate(self.weights), len(names)
        in_rows = product(self._loadings(back), np.eye(width, len(found)) / self.point[-1])
        gradient = np.zeros((len(self.point) - count, len(found)))
        gradient[-1, :width] = shift - found[:width]
        if self.scale is None:
            gradient[-1, width], names = -found[width], [*names, scale_name(self.terms)]
        else:
            gradient[:-1, width:] = self.scale.back[:, 1:].T
            gradient[-1, width:] = -self.scale.back[:, 0]
            names = [*names, *(f"log(scale):{name}" for name in self.scale.names)]
        gradient[-1] /= self.point[-1]
        return Parameters(names, estimate, self._through(in_rows, gradient))

    def _through(self, in_rows: Matrix, in_rest: Floats) -> Scores:
        """Each row's influence on quantities with these gradients in τ, and in the rest."""
        model = self._row_model(self.model)
        own, of_rest = self.information.inverse(in_rows, in_rest)
        terms = self.model.terms(*self._all_rows())
        slopes = model.chained(self.point, terms.by_index, terms.by_precision)
        by_index, by_log, by_precision = slopes[:, :, None] / self.weights.sum()

        def scores(rows: slice) -> Matrix:
            by_rest = np.hstack([by_log[rows] * model.scale[rows], by_precision[rows]])
            return own(rows) * by_index[rows] + product(by_rest, of_rest)

        return scores
