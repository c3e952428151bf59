"""First steps: each estimates ψ = E[X* | X* ≤ 0, Z] on the bunched rows from row weights.

Doses are distances from the point, so ψ is negative whichever side the rows lie on.
"""

from abc import ABC, abstractmethod

import numpy as np

from bunchreg.arrays import Floats, Ints, Mask
from bunchreg.errors import EstimationError
from bunchreg.estimators.grouping import Smoother
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.bounded import fit_bounded
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.families import Family
from bunchreg.numerics.linear import cross, solve_normal


class Step(ABC):
    analytic = False  # whether `influence` exists and should be the default

    @abstractmethod
    def psi(self, weights: Floats) -> Floats:
        """ψ for each bunched row; NaN where these weights do not identify it."""

    def below(self, weights: Floats, levels: Floats) -> Floats:
        """Quantiles of X* given X* ≤ 0: a row for each bunched row, a column for each level."""
        raise EstimationError(
            "This needs the whole distribution below the point, and your own ψ gives only its "
            "mean. Name a family in expectation=."
        )

    def influence(self, weights: Floats, pull: Floats) -> Scores:
        """Each row's effect, per unit of weight, on the sum of pull[j] * ψ[j]."""
        raise NotImplementedError

    @property
    def has_influence(self) -> bool:
        return type(self).influence is not Step.influence


class KnownStep(Step):
    """The user's own ψ, taken as known."""

    analytic = True

    def __init__(self, psi: Floats) -> None:
        self._psi = psi

    def psi(self, weights: Floats) -> Floats:
        return self._psi

    def influence(self, weights: Floats, pull: Floats) -> Scores:
        return lambda rows: np.zeros(1)


class ParametricStep(Step):
    """A family whose location and scale depend on the controls."""

    family: Family
    n_at: int
    units: Ints | None = None  # each row's cell or anchor; None when every row has its own law

    @abstractmethod
    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        """The location and the scale in each unit."""

    def _bunched(self, values: Floats) -> Floats:
        return values[: self.n_at] if self.units is None else values[self.units[: self.n_at]]

    def psi(self, weights: Floats) -> Floats:
        location, scale = self.laws(weights)
        if self.units is None:
            return self.family.psi(location[: self.n_at], scale[: self.n_at])
        return self._bunched(self.family.psi(location, scale))

    def below(self, weights: Floats, levels: Floats) -> Floats:
        location, scale = (self._bunched(part)[:, None] for part in self.laws(weights))
        share = np.maximum(self.family.cdf(-location / scale), 1e-200)
        return np.minimum(location + scale * self.family.quantile(share * levels), 0)


class IndexStep(ParametricStep):
    """One Tobit or censored logistic regression (Models 4.2.1 and 4.2.3)."""

    analytic = True

    def __init__(
        self,
        family: Family,
        matrix: Floats,
        dose: Floats,
        n_at: int,
        weights: Floats,
        top: Mask | None,
    ) -> None:
        self.family, self.n_at, self.unit = family, n_at, float(dose[n_at:].mean())
        self.model = CensoredModel(family, matrix, dose / self.unit, n_at, top)
        self.weights = weights
        self.theta = self.model.fit(weights)
        self.information = self.model.information(self.theta, weights)

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        theta = self.theta
        if weights is not self.weights:
            theta = self.model.fit(weights, (self.theta, self.information))
        sigma = self.unit / theta[-1]
        return self.model.matrix @ (sigma * theta[:-1]), np.broadcast_to(sigma, len(weights))

    def influence(self, weights: Floats, pull: Floats) -> Scores:
        matrix, sigma = self.model.matrix, self.unit / self.theta[-1]
        location, scale = map(self._bunched, self.laws(weights))
        by_location = self.family.psi_gradient(location, scale)[0]
        by_precision = -self.family.psi(location, scale) / self.theta[-1]
        moved = np.vstack(
            [cross(matrix[: self.n_at], pull, sigma * by_location), by_precision @ pull]
        )
        loading = solve_normal(self.information, moved)[0] / weights.sum()
        first, second = self.model.score_factors(self.theta)
        return lambda rows: (loading.T @ np.vstack([matrix[rows].T * first[rows], second[rows]])).T


class BoundedStep(ParametricStep):
    """The uniform and the exponential with two indices (Models 4.2.4 and 4.2.5)."""

    def __init__(self, family: Family, matrix: Floats, dose: Floats, n_at: int) -> None:
        self.family, self.n_at, self.unit = family, n_at, float(dose[n_at:].mean())
        self.matrix, self.dose = matrix, dose / self.unit

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        low, scale = (
            self.unit * fit_bounded(self.family, self.matrix, self.dose, weights) @ self.matrix.T
        )
        return low, np.maximum(scale, 1e-12 * self.unit)


class KernelStep(ParametricStep):
    """A family matched to kernel estimates of P(X=0|Z) and E[X|X>0,Z] (Model 4.2.2)."""

    def __init__(self, family: Family, smoother: Smoother, dose: Floats, n_at: int) -> None:
        self.family, self.n_at, self.dose = family, n_at, dose
        self.units, self.kernel = smoother.anchors, smoother.kernel()

    def neighbours(self, weights: Floats) -> Floats:
        """The smoothed weight of bunched rows, of other rows, and of their doses."""
        assert self.units is not None
        at = self.dose == 0
        sums = [np.bincount(self.units, weights * part) for part in (at, ~at, self.dose)]
        return np.array(sums) @ self.kernel

    def laws(self, weights: Floats) -> tuple[Floats, Floats]:
        bunched, others, doses = self.neighbours(weights)
        share = np.clip(bunched / (bunched + others), 1e-6, 1 - 1e-9)
        return self.family.from_moments(share, doses / others)
