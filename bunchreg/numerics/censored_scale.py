"""Censored regression whose scale depends on covariates: X* = z'b + exp(s'g)·U."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bunchreg.arrays import Floats
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.linear import cross, gram
from bunchreg.numerics.newton import Objective, maximise


@dataclass(frozen=True)
class ScaledModel:
    """θ holds b, for the columns of `model`, and then g, for those of `scale`."""

    model: CensoredModel
    scale: Floats

    def rows(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each row's index z'b/σ and its precision 1/σ."""
        width = self.model.matrix.shape[1]
        precision = np.exp(-self.scale @ theta[width:])
        return self.model.matrix @ theta[:width] * precision, precision

    @staticmethod
    def chained(index: Floats, precision: Floats, by_index: Floats, by_precision: Floats) -> Floats:
        """Derivatives in the index and the precision, as derivatives in z'b and in log σ."""
        return np.array([precision * by_index, -index * by_index - precision * by_precision])

    def objective(self, weights: Floats) -> Objective:
        """The mean log-likelihood."""
        share, matrix, scale = weights / weights.sum(), self.model.matrix, self.scale

        def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
            t, p = self.rows(theta)
            rows = self.model.terms(t, p)
            by_mean, by_log = self.chained(t, p, rows.by_index, rows.by_precision)

            def information() -> Floats:
                mixed = by_mean - p * (t * rows.index_index + p * rows.index_precision)
                own = t * (t * rows.index_index + 2 * p * rows.index_precision)
                own += p * p * rows.precision_precision + by_log
                border = cross(matrix, scale, share * mixed)
                corner = gram(matrix, share * p * p * rows.index_index)
                return np.block([[corner, border], [border.T, gram(scale, share * own)]])

            gradient = np.append((share * by_mean) @ matrix, (share * by_log) @ scale)
            return float(share @ rows.value), gradient, information

        return evaluate

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        """θ at the maximum. The first column of `scale` is a constant."""
        if start is None:
            *slopes, precision = self.model.fit(weights)
            logs = np.eye(self.scale.shape[1])[0] * -np.log(precision) / self.scale[0, 0]
            start = np.append(np.array(slopes) / precision, logs)
        what = f"The censored {self.model.family.name} regression with scale="
        return maximise(self.objective(weights), start, what)

    def information(self, theta: Floats, weights: Floats) -> Floats:
        """Minus the Hessian of the mean log-likelihood."""
        return np.asarray(self.objective(weights)(theta)[2]())
