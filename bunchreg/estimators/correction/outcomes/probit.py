"""The probit with an endogenous, bunched treatment."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.design.counterfactual import Move, matrix_at, slope_matrix
from bunchreg.design.estimable import require_slopes
from bunchreg.errors import DataError, EstimationError
from bunchreg.estimators.correction.first_steps.base import FittedStep, Pull
from bunchreg.estimators.correction.outcomes.base import Averages, Model
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.headlines import regression_headline
from bunchreg.estimators.shared.sample import display_order, sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.sandwich import Scores, outer_sum
from bunchreg.numerics.censored import fit_probit
from bunchreg.numerics.linear import gram, least_squares
from bunchreg.numerics.mixed_probit import Change, Nodes, Rule, Slope
from bunchreg.numerics.newton import maximise, require_curvature
from bunchreg.report.headline import Headline

_HOW_TO_READ = "These are index coefficients; marginal_effects() gives the average partial effect."


class ProbitModel(Model):
    """Section 2.2.5. A bunched row's probability is integrated over its latent treatment."""

    title = "Probit corrected for endogeneity by bunching"
    assumption = "An unobserved confounder acts linearly on it and on the probit's index"
    kind, moved_quantity = "probit", "the probability that {} = 1"
    needs_units = True
    notes = (Finding.note("how-to-read", _HOW_TO_READ),)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design = setup.design
        if not np.isin(design.y, (0, 1)).all():
            raise DataError(
                f"model='probit' needs {design.formula.outcome.name} to be 0 or 1. "
                "Recode it, or use model='linear'."
            )
        # Squaring the nodes crowds them into the far tail, where the quantile function is steep.
        nodes, spacing = np.polynomial.legendre.leggauss(24)
        self.levels, self.spacing = ((nodes + 1) / 2) ** 2, spacing * (nodes + 1) / 2
        self.basis = design.basis(design.exogenous + design.treated)
        self.unit = float(design.dose[design.unbunched].mean())
        self.names = [*design.names(self.basis.kept), *setup.delta_names]
        self.order = display_order(design, self.basis.kept, 1)
        self.required = np.arange(len(design.exogenous), len(self.names))
        self.effect_terms = [
            p for p in self.required[:-1] if self.names[p] not in setup.second_points
        ]
        latent = setup.signed(self.latent, design.weights)[0] / self.unit
        matrix = np.column_stack([setup.index.matrix, latent])
        if least_squares(matrix, design.y, design.weights)[1] is not None:
            raise EstimationError(
                "The correction is collinear with the other terms, so δ is not identified. "
                "Remove any term that singles out the rows at the bunching point."
            )
        self.theta = fit_probit(matrix, design.y, design.weights, "The probit", strict=True)
        self.nodes = self._nodes(setup.step, design.weights)
        self.theta = self._maximum(self.nodes)
        self.terms, total = self._terms(self.theta, self.nodes), self.nodes.weights.sum()
        self.information = self._information(self.terms, self.nodes.weights)
        require_curvature(self.information / total, "The corrected probit")
        self.values = self._coefficients(self.theta)
        self.fitted = self._moved_by(np.zeros(design.n))

    def _moved_by(self, index: Floats) -> Floats:
        index = index + self.setup.index.matrix @ self.theta[:-1]
        return self.nodes.chances(index, self.theta[-1])

    def _coefficients(self, theta: Floats) -> Floats:
        return np.append(self.basis.back @ theta[:-1], theta[-1] / self.unit)

    def _nodes(self, step: FittedStep, weights: Floats) -> Nodes:
        """Where each row's latent treatment may lie."""
        design = self.setup.design
        inside = np.flatnonzero((design.dose > 0) & (design.dose != step.top))
        parts = [Rule(np.arange(design.n_at), step.below(weights, self.levels), self.spacing)]
        if step.rounding_step:  # two points with the mean and the variance of a narrow interval
            offsets = step.rounding_step / np.sqrt(12) * np.array([-1, 1])
            parts.append(
                Rule(inside, step.latent(weights)[inside, None] + offsets, np.full(2, 0.5))
            )
        else:
            parts.append(Rule(inside, design.dose[inside, None], np.ones(1)))
        if step.top is not None:
            top = np.flatnonzero(design.dose == step.top)
            parts.append(Rule(top, step.above(weights, self.levels, top), self.spacing))
        return Nodes.of(parts, design.point.sign / self.unit, weights)

    def _terms(self, theta: Floats, nodes: Nodes) -> Floats:
        """Each row's log-probability, then P'/P and P''/P in the index and δ."""
        index = self.setup.index.matrix @ theta[:-1]
        chance, *slopes = nodes.moments(index, theta[-1], 2 * self.setup.design.y - 1)
        chance = np.maximum(chance, 1e-300)
        return np.array([np.log(chance), *(slopes / chance)])

    def _information(self, terms: Floats, share: Floats) -> Floats:
        (_, a, d, aa, ad, dd), matrix = terms, self.setup.index.matrix
        cross = (share * (a * d - ad)) @ matrix
        of_index = gram(matrix, share * (a * a - aa))
        return np.block([[of_index, cross[:, None]], [cross, share @ (d * d - dd)]])

    def _maximum(self, nodes: Nodes) -> Floats:
        share, matrix = nodes.weights / nodes.weights.sum(), self.setup.index.matrix

        def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
            terms = self._terms(theta, nodes)
            gradient = np.append((share * terms[1]) @ matrix, share @ terms[2])
            return share @ terms[0], gradient, partial(self._information, terms, share)

        return maximise(evaluate, self.theta, "The corrected probit")

    def _fit(self, weights: Floats) -> tuple[Floats, Nodes]:
        if weights is self.setup.design.weights:
            return self.theta, self.nodes
        nodes = self._nodes(self.setup.step, weights)
        return self._maximum(nodes), nodes

    @property
    def has_formula(self) -> bool:
        """The first step must say how it moves each row's whole law, and not only its mean."""
        return self.setup.step.has_law_influence

    def _scores(self, of_rows: Callable[[Nodes], Floats]) -> Scores:
        """Each row's part in the likelihood's scores, and then in the sums of `of_rows`."""
        matrix, weights = self.setup.index.matrix, self.nodes.weights

        def pull_of(step: FittedStep) -> Pull:
            nodes = self._nodes(step, self.setup.design.weights)
            _, a, d, *_ = self._terms(self.theta, nodes)
            return Pull(
                matrix, weights * a, weights[:, None] * np.column_stack([d, of_rows(nodes)])
            )

        rest = np.column_stack([self.terms[2], of_rows(self.nodes)])
        through = self.setup.step.law_influence(pull_of)
        return lambda rows: (
            np.asarray(through(rows))
            + np.column_stack([matrix[rows] * self.terms[1, rows, None], rest[rows]])
        )

    def covariance(self) -> Floats:
        """The sandwich, with the first step's error."""
        design = self.setup.design
        scores = self._scores(lambda nodes: np.empty((design.n, 0)))
        meat = outer_sum(scores, len(self.theta), sample_of(design))
        bread = block_diag(self.basis.back, 1 / self.unit) @ np.linalg.inv(self.information)
        return bread @ meat @ bread.T

    def per_unit_of_outcome(self) -> Floats:
        """One over the mean density, which turns a slope in probability into one in the index."""
        density = np.mean(np.exp(-0.5 * special.ndtri(self.fitted) ** 2)) / np.sqrt(2 * np.pi)
        return np.full(len(self.effect_terms), 1 / density)

    def headline(self, estimates: Estimates) -> Headline | None:
        """The effect on the index."""
        verb, others = "changes the probit index of {} by", tuple(self.setup.second_points)
        return regression_headline(self.setup.design, estimates, verb, leave_out=others)

    def estimate(self, weights: Floats) -> Floats:
        """Both steps, on other weights."""
        return self._coefficients(self._fit(weights)[0])

    def slopes(self, rows: Ints, at: Floats | None) -> Averages:
        """Average partial effects, holding each row's confounder fixed."""
        design, name, effects = self.setup.design, self.setup.design.point.variable, []
        for value in [None] if at is None else at:
            require_slopes(design, name, rows, value)
            matrix = matrix_at(design, rows, {} if value is None else {name: value})
            moves = slope_matrix(design, rows, name, value)
            effects.append(Slope(rows, self._orthonormal(matrix), self._orthonormal(moves)))
        return self._averages(effects)

    def changes(self, rows: Ints, moves: Sequence[Move]) -> Averages:
        """Changes in the probability, likewise."""
        design = self.setup.design
        ends = ((self._orthonormal(matrix_at(design, rows, end)) for end in move) for move in moves)
        return self._averages([Change(rows, before, after) for before, after in ends])

    def _orthonormal(self, matrix: Floats) -> Floats:
        return matrix[:, self.basis.kept] @ self.basis.back

    def _averages(self, effects: Sequence[Slope | Change]) -> Averages:
        """The matrices are made once, so that no draw touches the formula."""
        return Averages(partial(self._means, effects), partial(self._covariance_of, effects))

    def _means(self, effects: Sequence[Slope | Change], weights: Floats) -> Floats:
        theta, nodes = self._fit(weights)
        found = [effect.values(theta, nodes) for effect in effects]
        return np.average(found, axis=1, weights=nodes.weights[effects[0].rows])

    def _covariance_of(self, effects: Sequence[Slope | Change]) -> Floats:
        design, rows = self.setup.design, effects[0].rows
        means, weights = self._means(effects, design.weights), self.nodes.weights[rows]

        def of_rows(nodes: Nodes) -> Floats:
            found = np.zeros((design.n, len(effects)))
            found[rows] = np.transpose([own.values(self.theta, nodes) for own in effects]) - means
            return found / weights.sum()

        shares, scores = weights / weights.sum(), self._scores(of_rows)
        gradients = [effect.gradient(self.theta, self.nodes, shares) for effect in effects]
        of_theta = np.linalg.solve(self.information, np.transpose(gradients))
        mix = np.vstack([of_theta, np.eye(len(effects))])
        return outer_sum(lambda block: scores(block) @ mix, len(effects), sample_of(design))
