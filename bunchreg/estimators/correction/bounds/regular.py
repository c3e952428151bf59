"""Bounds from the treatment's own distribution, which hold when most rows are bunched too.

As for the paper's bounds, β = b − jump/ψ̄. Here both ends of ψ̄ are smooth functions of a few means,
so there are no cells and no bandwidth, and the errors have a formula.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bunchreg.core.arrays import Floats, Mask
from bunchreg.core.phrases import rows
from bunchreg.design.design import Design
from bunchreg.design.rank import of_full_rank
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.bounds.estimator import EXTRAS
from bunchreg.estimators.shared.grouping import without_fully_bunched_levels
from bunchreg.estimators.shared.jump import LinearJump
from bunchreg.estimators.shared.rounding import find_rounding
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import outer_sum
from bunchreg.numerics import regular_bounds
from bunchreg.numerics.weighted import tabulate

SHAPES = ("regular", "log_concave")
_WINDOWS = (0.2, 0.9)  # the shares of the unbunched rows that the far and the near end use
_LEAST_ROWS, _LEAST_DOSES = 40, 4
_NUDGE = 1e-4  # standard errors
_NEAREST = 1e-4  # of the near end's window: the depth in a draw where ψ is not below the point


def _with_comparable_rows(design: Design) -> Design:
    """Without the bunched rows whose level has no other kind, since nothing predicts those."""
    keep = design.index_on(design.stored).identified(design.weights_in(design.unbunched))
    if not keep.all():
        if not keep[design.bunched].any():
            raise EstimationError(
                "No level of the fixed effects has both bunched and unbunched rows, so there is no "
                "jump to measure. Use coarser effects."
            )
        text = f"{rows(design.count(~keep))} in wholly bunched levels of the fixed effects"
        design = design.taking(keep, int(keep[design.bunched].sum()), ("Set aside", text))
        design = of_full_rank(design)
    return without_fully_bunched_levels(design)


class RegularBounds:
    """Called on weights, it gives the effect at the lower and the upper ψ, the jump and b."""

    def __init__(self, design: Design, assume: str = "regular") -> None:
        self.design, self.assume = design, assume
        free, rounding, point = design.unbunched, find_rounding(design), design.point
        doses, mass = tabulate(design.dose[free], design.weights[free])
        if len(doses) < _LEAST_DOSES or design.count(free) < _LEAST_ROWS:
            raise EstimationError(
                f"These bounds read the shape of {point.variable} {point.side} {point.at:g}, "
                f"which needs {_LEAST_ROWS} rows and four distinct values there. br.correct needs "
                "fewer."
            )
        self.jump = LinearJump.of(_with_comparable_rows(design))
        self.used: Mask | slice = slice(None)
        if self.jump.design.n < design.n:
            self.used = np.isin(design.rows, self.jump.design.rows)
        self.step = 0.0 if rounding is None else rounding.step
        places = np.searchsorted(np.cumsum(mass) / mass.sum(), np.array(_WINDOWS) - 1e-9)
        # The largest dose may be a top code, so no window holds it.
        self.windows = doses[np.clip(places, [1 - bool(self.step), 2], len(doses) - 2)]
        self.means = self.means_on(design.weights)
        self.is_crossed = bool(np.subtract(*self.rates(self.means)) > 0)
        # Coarsely rounded rows may average the point itself, and then the jump bounds nothing.
        self.is_closed = bool(self.psi(self.means).max() < -_NEAREST * self.windows[1])

    @cached_property
    def parts(self) -> Floats:
        """What is averaged: two columns for the far end, and three for the near one.

        Bunched rows that were set aside lie deeper than the others. So counting them makes the far
        end safe, and leaving them out makes the near end safe.
        """
        dose = self.design.dose
        # A rounded dose stands for a whole step, and the bunched rows reach to half of the first.
        far, near = np.maximum(dose - self.step / 2, 0) / self.windows[:, None]
        in_far, in_near = (dose > 0) & (dose <= self.windows[:, None])
        moment = near * (1 - near) - (self.step / self.windows[1]) ** 2 / 12
        kept = np.zeros(len(dose))
        kept[self.used] = dose[self.used] == 0
        columns = dose == 0, in_far * (1 - far), kept, in_near * (1 - near), in_near * moment
        return np.array(columns).T

    def means_on(self, weights: Floats) -> Floats:
        """The means of `parts`, the jump and the slope among the unbunched rows."""
        jump, solution = self.jump.solve(weights[self.used])
        slope = self.jump.back[-1] @ solution
        return np.append(weights @ self.parts / weights.sum(), [jump, slope])

    def rates(self, means: Floats) -> Floats:
        """One over the greatest and the least depth, from the edge of the bunched rows."""
        share, in_far, kept, in_near, moment = np.maximum(means[:5], 1e-12)
        near = regular_bounds.nearest(kept, in_near, moment, self.assume == "log_concave")
        return np.array([regular_bounds.farthest(share, in_far), near]) / self.windows

    def psi(self, means: Floats) -> Floats:
        """The lower and the upper ψ̄, as doses. By chance, or if the shape is wrong, they cross."""
        return self.step / 2 - 1 / np.maximum(self.rates(means), 0)

    def effects(self, means: Floats, least: float = -np.inf) -> Floats:
        """What a call gives, from its means. Errors need rates that may go below zero."""
        rates, (jump, slope) = np.maximum(self.rates(means), least), means[5:]
        depths = np.maximum(1 - rates * self.step / 2, _NEAREST * self.windows[1] * rates)
        return np.append(slope + self.design.point.sign * jump * rates / depths, [jump, slope])

    def __call__(self, weights: Floats) -> Floats:
        return self.effects(self.means_on(weights))

    @cached_property
    def covariance_of_means(self) -> Floats:
        """Their sandwich."""
        design, jump = self.design, self.jump.influence()
        scores = np.zeros((design.n, 7))
        scores[:, :5] = (self.parts - self.means[:5]) / design.weights.sum()
        loadings = np.column_stack([jump.loadings, self.jump.slope_loadings()])
        scores[self.used, 5:] = loadings * jump.errors
        return outer_sum(lambda rows: scores[rows], 7, sample_of(design), jump.fitted)

    def covariance(self, function: Callable[[Floats], Floats]) -> Floats:
        """That of a function of the means, by the delta method."""
        means, cov = self.means, self.covariance_of_means
        nudges = _NUDGE * np.sqrt(np.abs(cov.diagonal())) + 1e-9 * np.abs(means) + 1e-300
        moves = [function(means + nudge) - function(means - nudge) for nudge in np.diag(nudges)]
        gradient = np.transpose(moves) / (2 * nudges)
        return gradient @ cov @ gradient.T

    def infer(self, plan: Plan) -> Estimates:
        """`EXTRAS`, with the errors that a settled plan asks for."""
        return plan.infer(
            EXTRAS,
            self.effects(self.means, least=0),
            sample_of(self.design),
            self,
            analytic=lambda: self.covariance(self.effects),
            percentile=False,
        )
