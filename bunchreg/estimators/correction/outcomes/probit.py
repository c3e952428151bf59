"""The probit with an endogenous, bunched treatment."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.design.counterfactual import matrix_at, slope_matrix
from bunchreg.errors import DataError, EstimationError
from bunchreg.estimators.correction.outcomes.base import Model
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.headlines import regression_headline
from bunchreg.estimators.shared.sample import display_order
from bunchreg.inference.estimates import Estimates
from bunchreg.numerics.censored import fit_probit
from bunchreg.numerics.linear import gram, least_squares
from bunchreg.numerics.newton import maximise, require_curvature
from bunchreg.report.headline import Headline

_HOW_TO_READ = "These are index coefficients; marginal_effects() gives the average partial effect."


@dataclass(frozen=True)
class _Nodes:
    """A rule for averaging over the latent treatment of some rows."""

    rows: Ints
    latents: Floats  # a row of values for each
    spacing: Floats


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
        self.theta, latents, _ = self._fit(design.weights, check=True)
        self.values = self._coefficients(self.theta)
        index = setup.index.matrix @ self.theta[:-1]
        self.fitted = self._averaged(special.ndtr, index, self.theta[-1], latents)

    def _moved_by(self, index: Floats) -> Floats:
        index = index + self.setup.index.matrix @ self.theta[:-1]
        latents = self._nodes(self.setup.design.weights)[0]
        return self._averaged(special.ndtr, index, self.theta[-1], latents)

    def _coefficients(self, theta: Floats) -> Floats:
        return np.append(self.basis.back @ theta[:-1], theta[-1] / self.unit)

    def _averaged(
        self,
        function: Callable[[Floats], Floats],
        index: Floats,
        delta: float,
        latents: list[_Nodes],
    ) -> Floats:
        """`function` of each row's full index, averaged over the latent treatment."""
        found = np.empty(len(index))
        for part in latents:
            full_index = index[part.rows, None] + delta * part.latents
            found[part.rows] = function(full_index) @ part.spacing
        return found

    def _nodes(self, weights: Floats) -> tuple[list[_Nodes], Floats]:
        """Where each row's latent treatment may lie, and the weights of rows that have one."""
        design, step = self.setup.design, self.setup.step
        inside = np.flatnonzero((design.dose > 0) & (design.dose != step.top))
        parts = [_Nodes(np.arange(design.n_at), step.below(weights, self.levels), self.spacing)]
        if step.rounding_step:  # two points with the mean and the variance of a narrow interval
            offsets = step.rounding_step / np.sqrt(12) * np.array([-1, 1])
            pairs = step.latent(weights)[inside, None] + offsets
            parts.append(_Nodes(inside, pairs, np.full(2, 0.5)))
        else:
            parts.append(_Nodes(inside, design.dose[inside, None], np.ones(1)))
        if step.top is not None:
            top = np.flatnonzero(design.dose == step.top)
            parts.append(_Nodes(top, step.above(weights, self.levels, top), self.spacing))
        weights, scale = weights.copy(), design.point.sign / self.unit
        for part in parts:
            weights[part.rows[np.isnan(part.latents[:, 0])]] = 0
        return [replace(p, latents=scale * np.nan_to_num(p.latents)) for p in parts], weights

    def _fit(self, weights: Floats, check: bool = False) -> tuple[Floats, list[_Nodes], Floats]:
        design, matrix = self.setup.design, self.setup.index.matrix
        latents, weights = self._nodes(weights)
        share, sign = weights / weights.sum(), 2 * design.y - 1

        def parts(index: Floats, signs: Floats, delta: float, x: Floats, spacing: Floats) -> Floats:
            """Each row's log-probability, then P'/P and P''/P in the index and δ."""
            t = signs[:, None] * (index[:, None] + delta * x)
            chance = np.maximum(special.ndtr(t) @ spacing, 1e-300)
            density = np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)
            first, second = signs[:, None] * density, -t * density
            integrands = first, first * x, second, second * x, second * x * x
            return np.array([np.log(chance), *(part @ spacing / chance for part in integrands)])

        def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
            index = matrix @ theta[:-1]
            found = np.empty((6, design.n))
            for part in latents:
                found[:, part.rows] = parts(
                    index[part.rows], sign[part.rows], theta[-1], part.latents, part.spacing
                )
            value, a, d, aa, ad, dd = found

            def information() -> Floats:
                cross = (share * (a * d - ad)) @ matrix
                of_index = gram(matrix, share * (a * a - aa))
                return np.block([[of_index, cross[:, None]], [cross, share @ (d * d - dd)]])

            return share @ value, np.append((share * a) @ matrix, share @ d), information

        theta = maximise(evaluate, self.theta, "The corrected probit")
        if check:
            require_curvature(evaluate(theta)[2](), "The corrected probit")
        return theta, latents, weights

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

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        """Average partial effects, holding each row's confounder fixed."""
        design = self.setup.design
        theta, latents, weights = self._fit(weights)
        beta, name = self._coefficients(theta)[:-1], design.point.variable
        means, index = [], np.zeros(design.n)
        for matrix, slopes in self._counterfactuals(rows, at, name):
            index[rows] = matrix @ beta
            density = self._averaged(lambda t: np.exp(-0.5 * t * t), index, theta[-1], latents)
            means.append(np.average(density[rows] * (slopes @ beta), weights=weights[rows]))
        return np.array(means) / np.sqrt(2 * np.pi)

    def _counterfactuals(
        self, rows: Ints, at: Floats | None, name: str
    ) -> list[tuple[Floats, Floats]]:
        """Made on the first call and kept, so that no draw touches the formula."""
        if not hasattr(self, "_matrices"):
            design, kept = self.setup.design, self.basis.kept
            self._matrices = [
                (
                    matrix_at(design, rows, {} if value is None else {name: value})[:, kept],
                    slope_matrix(design, rows, name, value)[:, kept],
                )
                for value in ([None] if at is None else at)
            ]
        return self._matrices
