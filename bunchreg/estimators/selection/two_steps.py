"""Heckman's (1979) two steps, as a function of row weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.design.design import Design
from bunchreg.design.thin import thin_cells
from bunchreg.errors import DataError, EstimationError
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.estimators.shared.separation import separated
from bunchreg.inference.sandwich import Scores, outer_sum, sandwich
from bunchreg.numerics.censored import fit_probit, probit_scores
from bunchreg.numerics.families import mills
from bunchreg.numerics.linear import cross, estimable, gram, least_squares, orthonormalise

TERM = "inverse_mills"
SURE = 30.0  # the probit's index in a level where every row is selected


@dataclass(frozen=True)
class Slopes:
    """Some rows with a variable set, in the orthonormal columns of either step."""

    rows: Ints
    of_outcome: Floats  # the slopes of the outcome's regressors
    first: Floats  # the probit's regressors
    of_first: Floats  # and their slopes; zero if selection is not to count


class TwoSteps:
    """A probit for being selected, and least squares with its inverse Mills ratio."""

    def __init__(self, design: Design) -> None:
        self.design, self.selected = design, 1.0 * (design.dose > 0)
        name, self.what = (
            design.point.variable,
            f"The probit of {design.point.variable} {design.point.side} {design.point.at:g}",
        )
        self.levels, is_aside = separated(design, design.of_selection, self.selected)
        self.in_probit = ~is_aside
        if not (self.in_probit[design.bunched].any() and self.in_probit[design.unbunched].any()):
            raise DataError(
                f"{listing(self.levels)} tells exactly whether a row is selected, so nothing is "
                f"left for the probit. If that is a result of {name}, write it in selected_only()."
            )
        inside = np.flatnonzero(self.in_probit)
        self.first_basis = orthonormalise(
            design.matrix[inside], design.weights[inside], design.of_selection
        )
        self.first = self.first_basis.apply(design.matrix)
        self.has_outcome, self.y = ~np.isnan(design.y), np.nan_to_num(design.y)
        self.reporting = seen = np.flatnonzero(self.has_outcome)
        self.basis = orthonormalise(design.matrix[seen], design.weights[seen], design.regressors)
        if len(seen) <= len(design.regressors) + 1:
            raise DataError(
                f"There are only {len(seen)} selected rows with an outcome, for "
                f"{len(design.regressors) + 1} columns. Use fewer controls or more data."
            )
        if lost := [p for p in design.with_role("interest") if p not in self.basis.kept]:
            raise DataError(
                f"{listing(design.names(lost))} cannot be estimated from the selected rows."
                f"{thin_cells(design, lost, seen)} Merge levels, or remove the term that repeats "
                "it."
            )
        self.regressors = self.basis.apply(design.matrix)
        self.back = block_diag(self.basis.back, 1.0)
        weights = design.weights * self.in_probit
        self.gamma = fit_probit(self.first, self.selected, weights, self.what, strict=True)
        self.index = self._index(self.gamma)
        self.matrix = np.column_stack([self.regressors, mills(self.index)])
        self.solution, null = self._second(self.gamma, design.weights)
        if null is not None:
            raise EstimationError(
                f"{TERM} is collinear with the regressors, so selection cannot be told from their "
                "effects. Add an instrument after a second |."
            )
        self.residuals = (self.y - self.matrix @ self.solution) * self.has_outcome
        self.products = gram(self.matrix, design.weights * self.has_outcome)
        self.fall = self.matrix[:, -1] * (self.matrix[:, -1] + self.index)  # −d(ratio)/d(index)

    @property
    def set_aside(self) -> list[Finding]:
        """The note on levels that the probit leaves out."""
        if not self.levels:
            return []
        design, own = self.design, self.selected[~self.in_probit]
        who = "Everyone" if own.all() else "Everyone or nobody" if own.any() else "Nobody"
        lost = design.names([p for p in design.of_selection if p not in self.first_basis.kept])
        text = (
            f"{who} is selected in the {rows(design.count(~self.in_probit))} with "
            f"{listing(self.levels)}. As in Stata, the probit sets them aside, and so has no "
            f"{listing(lost)}. If that names another level, it is the probit's reference level."
        )
        text += " The selected ones stay in the outcome equation, uncorrected." * bool(own.any())
        return [Finding.note("separated-level", text)]

    def _index(self, gamma: Floats) -> Floats:
        return np.where(self.in_probit, self.first @ gamma, SURE * (2 * self.selected - 1))

    def _gamma(self, weights: Floats) -> Floats:
        return fit_probit(
            self.first, self.selected, weights * self.in_probit, self.what, self.gamma
        )

    def _second(self, gamma: Floats, weights: Floats) -> tuple[Floats, Floats | None]:
        matrix = np.column_stack([self.regressors, mills(self._index(gamma))])
        return least_squares(matrix, self.y, weights * self.has_outcome)

    def estimate(self, weights: Floats) -> Floats:
        """Both steps, on other weights."""
        return estimable(self.back, *self._second(self._gamma(weights), weights))

    def _probit(self) -> tuple[Floats, Floats]:
        """Each row's score factor, and the inverse information."""
        _, slope, bend = probit_scores(self.index, self.selected)
        return slope, np.linalg.inv(gram(self.first, self.design.weights * bend))

    def _scores(self) -> Scores:
        """Those of the second step, with each row's influence through the probit."""
        (slope, inverse), weights = self._probit(), self.design.weights * self.has_outcome
        moved = self.solution[-1] * cross(self.first, self.matrix, weights * self.fall)
        moved[:, -1] -= (weights * self.fall * self.residuals) @ self.first
        loading = inverse @ moved

        def scores(rows: slice) -> Floats:
            own = self.matrix[rows] * self.residuals[rows, None]
            return own + (self.first[rows] * slope[rows, None]) @ loading

        return scores

    def covariance(self) -> Floats:
        """The sandwich of both steps' moment conditions."""
        return (
            self.back
            @ sandwich(self.products, self._scores(), sample_of(self.design))
            @ self.back.T
        )

    @property
    def sigma(self) -> float:
        """The standard deviation of the outcome's error in the whole population."""
        squares = self.residuals**2 + self.solution[-1] ** 2 * self.fall
        return float(np.sqrt(np.average(squares, weights=self.design.weights * self.has_outcome)))

    def textbook_errors(self) -> Floats:
        """Heckman's own formula, which takes the errors to be normal with a constant variance."""
        rho = self.solution[-1] / self.sigma
        moved = cross(self.matrix, self.first, self.has_outcome * self.fall)
        meat = gram(self.matrix, self.has_outcome * (1 - rho**2 * self.fall))
        meat += rho**2 * moved @ self._probit()[1] @ moved.T
        bread = self.back @ np.linalg.inv(self.products)
        return self.sigma * np.sqrt(np.diag(bread @ meat @ bread.T))

    def first_step(self, weights: Floats) -> Floats:
        """The probit's coefficients, on other weights."""
        null = least_squares(self.first, self.selected, weights * self.in_probit)[1]
        return estimable(self.first_basis.back, self._gamma(weights), null)

    def first_covariance(self) -> Floats:
        """Their sandwich, with Stata's n/(n − 1) for maximum likelihood."""
        (slope, inverse), back = self._probit(), self.first_basis.back
        scores = self.first * slope[:, None] @ inverse @ back.T
        return outer_sum(lambda rows: scores[rows], len(back), sample_of(self.design))

    def _effects(
        self, own: Slopes, solution: Floats, gamma: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's slope, and its index and the fall of its ratio there."""
        index = np.where(self.in_probit[own.rows], own.first @ gamma, SURE)
        fall = mills(index) * (mills(index) + index)
        return (
            own.of_outcome @ solution[:-1] - solution[-1] * fall * (own.of_first @ gamma),
            index,
            fall,
        )

    def effects(self, asked: Sequence[Slopes], weights: Floats) -> Floats:
        """The mean of each of these slopes, on other weights."""
        gamma = self._gamma(weights)
        solution = self._second(gamma, weights)[0]
        rows = [self._effects(own, solution, gamma)[0] for own in asked]
        return np.average(rows, axis=1, weights=weights[asked[0].rows])

    def covariance_of_effects(self, asked: Sequence[Slopes]) -> Floats:
        """By the delta method in both steps, taking the rows of the average as given."""
        gradients, (slope, inverse) = [], self._probit()
        for own in asked:
            shares = self.design.weights[own.rows] / self.design.weights[own.rows].sum()
            _, index, fall = self._effects(own, self.solution, self.gamma)
            push, ratio = shares * (own.of_first @ self.gamma), mills(index)
            bend = ratio - fall * (2 * ratio + index)  # the slope of `fall` in the index
            in_gamma = (shares * fall) @ own.of_first + (push * bend) @ own.first
            gradients.append(
                [*shares @ own.of_outcome, -push @ fall, *-self.solution[-1] * in_gamma]
            )
        mix = block_diag(np.linalg.inv(self.products), inverse) @ np.transpose(gradients)
        second, sample = self._scores(), sample_of(self.design)

        def scores(rows: slice) -> Floats:
            return np.hstack([np.asarray(second(rows)), self.first[rows] * slope[rows, None]]) @ mix

        return outer_sum(scores, len(asked), sample, len(self.products))
