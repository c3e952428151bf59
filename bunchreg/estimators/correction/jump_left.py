"""The jump that a linear correction leaves at the point.

With controls, δ is learnt twice: from the bunched rows' mean jump, and from how their jump varies
with ψ(Z). A dummy for those rows frees the mean, so its coefficient is zero if the two agree.
"""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.estimators.correction.first_steps.base import Pull
from bunchreg.estimators.correction.outcomes.linear import LinearModel, by_mean_products
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.sandwich import outer_sum
from bunchreg.numerics.linear import estimable, joint_gram, solve_normal
from bunchreg.numerics.sparse import Matrix

_SAME = 1e-9  # of the mean ψ


def psi_varies(model: LinearModel) -> bool:
    """Whether the first step puts some bunched rows deeper than others."""
    psi = model.latent[model.setup.design.bunched]
    return bool(np.ptp(psi) > _SAME * np.abs(psi).max())


@dataclass(frozen=True)
class _Solved:
    """Some combinations of one regression's coefficients."""

    values: Floats
    solution: Floats
    inverse: Floats  # the inverse of the normal equations, times each combination


def _solved(products: Floats, contrasts: Floats) -> _Solved:
    """From the products of the regressors and then the outcome."""
    right = np.column_stack([products[:-1, -1], contrasts.T])
    solved, null = solve_normal(products[:-1, :-1], right)
    return _Solved(estimable(contrasts, solved[:, 0], null), solved[:, 0], solved[:, 1:])


class JumpLeft:
    """`values` are that jump, the effects from the variation alone, and those from the mean.

    They are NaN if the corrected regression fits the bunched rows' mean whatever the data are.
    """

    def __init__(self, model: LinearModel) -> None:
        self.model, self.setup, self.design = model, model.setup, model.setup.design
        self.dummy = 1.0 * (self.design.dose == 0)
        (dummy,) = self.setup.index.net(self.design.weights, self.dummy)
        rest = np.column_stack([model.corrections, dummy, model.regression.y])
        self.parts = model.matrix, rest
        self.wide, self.by_mean = self._fits(*self.parts, self.design.weights)
        self.values = np.append(self.wide.values, self.by_mean.values)

    def _fits(self, matrix: Matrix, rest: Floats, weights: Floats) -> tuple[_Solved, _Solved]:
        effects = self.model.back[self.model.effect_terms]
        contrasts = np.pad(effects, ((1, 0), (0, 1)))
        contrasts[0, -1] = 1
        by_mean = by_mean_products([matrix, rest], weights, self.design.n_at)
        by_mean = np.delete(np.delete(by_mean, -2, axis=0), -2, axis=1)
        return _solved(joint_gram([matrix, rest], weights), contrasts), _solved(by_mean, effects)

    def estimate(self, weights: Floats) -> Floats:
        """`values` on other weights, with the first step fitted again."""
        latent, weights = self.setup.signed(self.setup.step.latent(weights), weights)
        rest = np.column_stack([latent[:, None] * self.model.modifiers, self.dummy, self.design.y])
        matrix, rest = self.setup.index.within(weights, rest)
        return np.concatenate([fit.values for fit in self._fits(matrix, rest, weights)])

    def _linearised(self, fit: _Solved, pools_bunched: bool) -> tuple[Floats, Floats]:
        """Each row's influence through its residual, and the derivatives in its latent dose."""
        (matrix, rest), modifiers, weights = self.parts, self.model.modifiers, self.design.weights
        at, solved = self.design.bunched, np.column_stack([fit.solution, fit.inverse])
        of_matrix, of_rest = np.split(solved, [matrix.shape[1]])
        fitted = matrix @ of_matrix + rest[:, : len(of_rest)] @ of_rest
        residuals, loadings = rest[:, -1:] - fitted[:, :1], fitted[:, 1:]
        delta, own = np.split(modifiers @ of_rest[: modifiers.shape[1]], [1], axis=1)
        by_latent = residuals * own
        if pools_bunched:
            loadings[at] = np.average(loadings[at], axis=0, weights=weights[at])
            by_latent[at] = 0
            (loadings,) = self.setup.index.net(weights, loadings)
        by_latent -= delta * loadings
        return loadings * residuals, by_latent * (self.design.point.sign * weights)[:, None]

    def covariance(self) -> Floats:
        """That of `values`, with the first step's error."""
        step, sample = self.setup.step, sample_of(self.design)
        parts = self._linearised(self.wide, False), self._linearised(self.by_mean, True)
        own, by_latent = (np.hstack(part) for part in zip(*parts, strict=True))
        pull = Pull.of(by_latent[: step.n_hidden])
        through = step.influence(self.design.weights, pull)
        fitted = len(self.wide.solution) + sample.absorbed
        cov = outer_sum(
            lambda rows: own[rows] + np.asarray(through(rows)), len(self.values), sample, fitted
        )
        return cov + step.outside_variance(pull)
