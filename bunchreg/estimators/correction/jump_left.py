"""The jump that a linear correction leaves at the point.

With controls, δ is learnt twice: from the bunched rows' mean jump, and from how their jump varies
with ψ(Z). A dummy for those rows frees the mean, so its coefficient is zero if the two agree.
"""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.estimators.correction.first_steps.base import Pull
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Setup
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


class _Pooled:
    """The regression in which the bunched rows are one row, their mean.

    Any fixed effects are taken out as the unbunched rows fit them. The mean row then has less
    weight, for the error of that fit, and moves each row's effects by `reach` times its residual.
    """

    def __init__(self, setup: Setup, matrix: Matrix, rest: Floats, weights: Floats) -> None:
        design, index, is_free = setup.design, setup.index, setup.design.dose > 0
        self.parts = index.net(weights * is_free, matrix, rest)
        bunched = weights * ~is_free
        if design.random or not setup.spec.uses_rows or weights is not design.weights:
            bunched = bunched * index.identified(weights * is_free)
        self.shares = bunched / bunched.sum()
        reach = index.projection(weights * is_free).fit(self.shares)
        self.weight = 1 / (1 / bunched.sum() + self.shares @ reach)
        self.reach, free = self.weight * reach, design.unbunched
        means = np.concatenate([self.shares @ part for part in self.parts])
        self.products = joint_gram([part[free] for part in self.parts], weights[free])
        self.products += self.weight * np.outer(means, means)
        if index.levels:  # which span the constant, so it gets a coefficient of zero
            self.products[0, 1:] = self.products[1:, 0] = 0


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
        self.wide, self.by_mean, self.pooled = self._fits(*self.parts, self.design.weights)
        self.values = np.append(self.wide.values, self.by_mean.values)

    def _fits(
        self, matrix: Matrix, rest: Floats, weights: Floats
    ) -> tuple[_Solved, _Solved, _Pooled]:
        effects = self.model.back[self.model.effect_terms]
        contrasts = np.pad(effects, ((1, 0), (0, 1)))
        contrasts[0, -1] = 1
        pooled = _Pooled(self.setup, matrix, np.delete(rest, -2, axis=1), weights)
        wide = _solved(joint_gram([matrix, rest], weights), contrasts)
        return wide, _solved(pooled.products, effects), pooled

    def estimate(self, weights: Floats) -> Floats:
        """`values` on other weights, with the first step fitted again."""
        latent, weights = self.setup.signed(self.setup.step.latent(weights), weights)
        rest = np.column_stack([latent[:, None] * self.model.modifiers, self.dummy, self.design.y])
        matrix, rest = self.setup.index.within(weights, rest)
        wide, by_mean, _ = self._fits(matrix, rest, weights)
        return np.append(wide.values, by_mean.values)

    def _linearised(self, fit: _Solved, pooled: _Pooled | None) -> tuple[Floats, Floats]:
        """Each row's influence through its residual, and the derivatives in its latent dose."""
        matrix, rest = self.parts if pooled is None else pooled.parts
        modifiers, weights, at = self.model.modifiers, self.design.weights, self.design.bunched
        solved = np.column_stack([fit.solution, fit.inverse])
        of_matrix, of_rest = np.split(solved, [matrix.shape[1]])
        found = matrix @ of_matrix + rest[:, :-1] @ of_rest
        found[:, 0] = rest[:, -1] - found[:, 0]
        if pooled is not None:
            found -= np.outer(pooled.reach, pooled.shares @ found)
        residuals, loadings = found[:, :1], found[:, 1:]
        delta, own = np.split(modifiers @ of_rest[: modifiers.shape[1]], [1], axis=1)
        by_latent = residuals * own
        if pooled is not None:
            loadings[at] = np.outer(pooled.shares[at] > 0, pooled.shares @ loadings)
            by_latent[at] = 0
        by_latent -= delta * loadings
        return loadings * residuals, by_latent * (self.design.point.sign * weights)[:, None]

    def covariance(self) -> Floats:
        """That of `values`, with the first step's error."""
        step, sample = self.setup.step, sample_of(self.design)
        parts = self._linearised(self.wide, None), self._linearised(self.by_mean, self.pooled)
        own, by_latent = (np.hstack(part) for part in zip(*parts, strict=True))
        pull = Pull.of(by_latent[: step.n_hidden])
        through = step.influence(self.design.weights, pull)
        scores = self.model.inflated(lambda rows: own[rows] + np.asarray(through(rows)))
        fitted = len(self.wide.solution) + sample.absorbed
        return outer_sum(scores, len(self.values), sample, fitted) + step.outside_variance(pull)
