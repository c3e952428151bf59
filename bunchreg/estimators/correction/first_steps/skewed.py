"""The Tobit with one more parameter: log(1 + kX*)/k is normal, given the controls.

For a fixed k this is a Tobit in the transformed dose. The search runs over κ = log(1 + k·largest
dose), in which the likelihood is nearly quadratic and k needs no constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.correction.first_steps.base import (
    FirstStep,
    FittedStep,
    Parameters,
    Pull,
    Treatment,
)
from bunchreg.estimators.correction.first_steps.distributional import ParametricStep
from bunchreg.estimators.correction.first_steps.joint_cells import JointCellStep
from bunchreg.estimators.correction.first_steps.likelihood import LikelihoodStep
from bunchreg.estimators.correction.first_steps.parametric import Parametric
from bunchreg.estimators.shared.grouping import Cells
from bunchreg.inference.sandwich import Scores
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.families import NORMAL
from bunchreg.numerics.laws import Laws
from bunchreg.numerics.newton import NEAR, Curvature, climb, maximise, newton_step, with_one_more
from bunchreg.numerics.skew import by_skew
from bunchreg.numerics.sparse import product

SKEW = "skew (k)"
_LEAST_KAPPA = np.log(1e-4)  # the largest dose is then all but the end of the distribution
_MOST_SKEW = 1e5  # times the mean dose off the point; the law is then a log-normal in the dose
_MOST_STEPS = 25  # of Newton's method
_NUDGE = 1e-3  # of κ, for derivatives along the profile


@dataclass(frozen=True)
class Skewed(FirstStep):
    """`expectation="skewed"`. By cell, the cells share one k."""

    options = frozenset({"cells", "first_stage", "scale"})
    family, is_symmetric = NORMAL, False

    @property
    def handles_top(self) -> bool:
        """As the Tobit does."""
        return True

    @property
    def absorbs(self) -> bool:
        """As the Tobit does."""
        return True

    def beyond_tobit(self, width: int) -> int:
        """k alone."""
        return 1

    def build(self, treatment: Treatment) -> FittedStep:
        """The Tobit of the same form, from which k is then searched for."""
        design = treatment.design
        if treatment.cells is None:
            rough = replace(treatment, search=replace(treatment.search, is_rough=True))
            tobit = Parametric("Skewed", NORMAL).build(rough)
            assert isinstance(tobit, LikelihoodStep)
        else:
            tobit = JointCellStep(design, treatment.cells, treatment.top)
            tobit.label = "Skewed by cell"
            tobit.description = f"latent {design.point.variable} is normal in each cell"
        return SkewedStep(design, tobit, treatment.search.skew)


class _Profile:
    """The best fit at each κ, on one vector of weights."""

    def __init__(self, start: LikelihoodStep, weights: Floats) -> None:
        self.start, self.weights = start, weights
        # Rows that are not drawn, or only predicted for, must not limit k.
        self.largest = start.model.dose[weights > 0].max() + start.model.step / 2
        self.fits: dict[float, LikelihoodStep] = {}

    def search(self, stride: float, skew: float | None = None) -> tuple[float, bool]:
        """The best κ, from this k or the start's own, and whether that is only a limit."""
        skew = self.start.model.skew if skew is None else skew * self.start.unit
        limits = _LEAST_KAPPA, float(np.log1p(_MOST_SKEW * self.largest))
        first = np.clip(np.log1p(max(skew * self.largest, -0.99)), *limits)
        try:
            return self._jointly(first, *limits), False
        except EstimationError:  # the slower search is sure to end, if only at a limit
            kappa = climb(self.slope, first, stride, *limits)
        return kappa, kappa in limits

    def _model(self, kappa: float) -> CensoredModel:
        return replace(self.start.model, skew=float(np.expm1(kappa) / self.largest))

    def _stretch(self, near: LikelihoodStep, model: CensoredModel) -> Floats:
        """Another skew stretches the transformed doses. These factors on the point undo that."""
        factors, weights = np.ones(len(near.point)), self.weights
        factors[-near.n_precisions :] = weights @ near.model.straight / (weights @ model.straight)
        return factors

    def _jointly(self, first: float, least: float, most: float) -> float:
        """Newton's method in κ and in the point before its stretch, both at once."""
        base = self.start.before_fitting(self.start.model, self.weights)
        last, free = slice(-base.n_precisions, None), slice(base.n_at, None)

        def at(point: Floats, kappa: float) -> tuple[float, Floats, Callable[[], Curvature]]:
            if not least < kappa < most:
                raise EstimationError("The skew has reached a limit.")
            model = self._model(kappa)
            factors = self._stretch(base, model)
            fit = base.at(model, point * factors)
            value, gradient, curvature = fit.objective()(fit.point)
            growth = self.weights[free] @ by_skew(model.dose[free], model.skew)
            growth *= np.exp(kappa) / self.largest / (self.weights @ model.straight)
            slope = self._slope_of(fit, kappa) - growth * gradient[last] @ fit.point[last]

            def stretched() -> Curvature:
                information = curvature()
                return lambda gradient: newton_step(information, gradient / factors) / factors

            return value, np.append(gradient * factors, slope), stretched

        whole = maximise(
            with_one_more(at, stride=1.5),
            np.append(base.point, first),
            "",
            most=_MOST_STEPS,
            near=NEAR,
        )
        kappa, model = float(whole[-1]), self._model(whole[-1])
        self.fits = {kappa: base.at(model, whole[:-1] * self._stretch(base, model))}
        return kappa

    def fit(self, kappa: float) -> LikelihoodStep:
        if kappa not in self.fits:
            nearest = min(self.fits, key=lambda known: abs(known - kappa), default=None)
            near, model = self.start if nearest is None else self.fits[nearest], self._model(kappa)
            self.fits = {nearest: near} if nearest is not None else {}  # each holds a few columns
            point = near.point * self._stretch(near, model)
            self.fits[kappa] = self.start.refitted(model, self.weights, point)
        return self.fits[kappa]

    def slope(self, kappa: float) -> float:
        """Of the mean log-likelihood in κ. At their maximum the other parameters add nothing."""
        return self._slope_of(self.fit(kappa), kappa)

    def _slope_of(self, fit: LikelihoodStep, kappa: float) -> float:
        scores = fit.model.skew_scores(*fit.rows())
        scores[np.isnan(scores)] = 0
        return float(fit.weights @ scores / fit.weights.sum() * np.exp(kappa) / self.largest)


class SkewedStep(ParametricStep):
    """`best` is the Tobit in the transformed dose, at the estimated k."""

    analytic = has_influence = has_cdf_influence = has_law_influence = True
    rounding_moves_shape = True
    remark = "including the first step and its k"

    def __init__(self, design: Design, start: LikelihoodStep, guess: float | None = None) -> None:
        super().__init__(NORMAL, design)
        self.design, self.shape = design, "skewed"
        self.label = start.label
        self.noise_limit = start.noise_limit
        self.top = start.top
        self.rounding_step = start.rounding_step
        profile = _Profile(start, self.weights)
        self.kappa, self.at_limit = profile.search(0.5, guess)
        self.best, self.largest = profile.fit(self.kappa), profile.largest
        skew = self.best.model.skew / start.unit
        self.description = start.description.replace(
            " is normal", f" is skewed (k = {skew:.3g}, where 0 is normal)", 1
        )
        if self.at_limit:
            end = "its largest value" if self.kappa < 0 else "the bunching point"
            message = (
                f"The skewed first step found no best k, because {design.point.variable} crowds "
                f"against {end}. Neither its estimate nor its standard error can be trusted. "
                "Report the interval that compare_first_steps() gives instead."
            )
            self.warnings = (Finding("no-best-skew", message),)

    def _on(self, weights: Floats) -> LikelihoodStep:
        if self._is_sample(weights):
            return self.best
        profile = _Profile(self.best, weights)
        return profile.fit(profile.search(0.1)[0])

    def rounded(self, step: float) -> FittedStep:
        """The interval likelihood, started from the continuous fit."""
        start = self.best
        # The largest dose now stands for values half a step beyond it, which k must allow.
        if start.model.skew < (skew := -0.9 / (self.largest + step / start.unit / 2)):
            start = _Profile(start, self.weights).fit(np.log1p(skew * self.largest))
        return SkewedStep(self.design, start.rounded(step))

    def laws(self, weights: Floats) -> Laws:
        """Each row's law."""
        fit = self._on(weights)
        return fit.laws(fit.weights)

    def latent(self, weights: Floats) -> Floats:
        """The mean of each row's law within the limits that its dose sets."""
        return _latent(self._on(weights))

    @cached_property
    def _beside(self) -> tuple[list[LikelihoodStep], Floats]:
        """The fits at a slightly lower and a slightly higher κ, and each row's influence on κ."""
        profile, fits, ends = _Profile(self.best, self.weights), [], []
        for kappa in (self.kappa - _NUDGE, self.kappa + _NUDGE):
            fits.append(fit := profile.fit(kappa))
            ends.append((np.nan_to_num(fit.model.terms(*fit.rows()).value), profile.slope(kappa)))
        scores, curvature = ((b - a) / (2 * _NUDGE) for a, b in zip(*ends, strict=True))
        return fits, scores / (-curvature * self.best.weights.sum())

    def _through_skew(
        self, at_fixed_skew: Scores, quantities: Callable[[LikelihoodStep], Floats]
    ) -> Scores:
        """Each row's influence on `quantities`: that at a fixed k, plus that through k."""
        if self.at_limit:
            return at_fixed_skew
        (below, above), on_kappa = self._beside
        moves = (quantities(above) - quantities(below)) / (2 * _NUDGE)
        return lambda rows: at_fixed_skew(rows) + product(on_kappa[rows, None], moves[None])

    def influence(self, weights: Floats, pull: Pull) -> Scores:
        """Through the likelihood's scores, that of k included."""
        at_fixed_skew = self.best.influence(weights, pull)
        return self._through_skew(at_fixed_skew, lambda fit: pull.total(_latent(fit)[: len(pull)]))

    def law_influence(self, pull_of: Callable[[FittedStep], Pull]) -> Scores:
        """The same, for any function of each row's law."""
        ones = np.ones(len(self.dose))
        at_fixed_skew = self.best.law_influence(pull_of)
        return self._through_skew(at_fixed_skew, lambda fit: pull_of(fit).total(ones))

    def cdf_influence(self, rows: Ints, shares: Floats, doses: Floats) -> Scores:
        """The same, for the fitted distribution function."""
        return self._through_skew(
            self.best.cdf_influence(rows, shares, doses),
            lambda fit: shares @ fit.row_laws(fit.weights, rows).upright().cdf(doses),
        )

    def parameters(self, design: Design, cells: Cells | None) -> Parameters:
        """Those of the Tobit in the transformed dose, and then k."""

        def values(fit: LikelihoodStep) -> Floats:
            own = fit.parameters(design, cells).estimate(fit.weights)
            return np.append(own, fit.model.skew / fit.unit)

        inner = self.best.parameters(design, cells)
        inner_scores = inner.scores
        assert inner_scores is not None
        widened = np.eye(len(inner.names), len(inner.names) + 1)
        scores = self._through_skew(lambda rows: product(inner_scores(rows), widened), values)
        return Parameters([*inner.names, SKEW], lambda weights: values(self._on(weights)), scores)


def _latent(fit: LikelihoodStep) -> Floats:
    return fit.latent(fit.weights)
