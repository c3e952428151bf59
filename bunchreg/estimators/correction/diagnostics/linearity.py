"""Checks of the linear model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bunchreg.core import options
from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.design.design import Design
from bunchreg.design.effects import absorbed_among
from bunchreg.design.rank import require_variation
from bunchreg.errors import EstimationError, OptionError
from bunchreg.estimators.correction.diagnostics.figures import plot_path
from bunchreg.estimators.correction.first_steps.base import Pull
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Setup, needs_psi
from bunchreg.estimators.shared.marginal import slope_contrast
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import FEW_CLUSTERS, Plan
from bunchreg.inference.sandwich import outer_sum
from bunchreg.inference.wald import largest_t_pvalue
from bunchreg.numerics.index import Index
from bunchreg.numerics.linear import gram, least_squares, solve_normal
from bunchreg.numerics.sparse import by_level, mixed_rows
from bunchreg.numerics.weighted import bin_codes, mean_by, quantiles
from bunchreg.report.check import Check
from bunchreg.report.table import p_phrase


def linear_model(setup: Setup) -> LinearModel:
    """The fitted outcome equation, for the checks that need it to be linear."""
    if not issubclass(setup.spec.outcome_model, LinearModel):
        raise EstimationError("This check is for the linear and the partially linear model.")
    return setup.spec.outcome_model(setup)


def interval_frame(index: pd.Index, estimates: Estimates) -> pd.DataFrame:
    """The table of a check that follows an estimate along a grid."""
    low, high = estimates.interval(0.95).T
    frame = pd.DataFrame({"estimate": estimates.values, "std_error": estimates.errors}, index)
    return frame.assign(conf_low=low, conf_high=high)


def with_verdict(check: Check, plan: Plan, design: Design) -> Check:
    """A test that rejects too often is not failed, and one that cannot reject is not passed."""
    clusters = sample_of(design).n_clusters
    if not check.passed and clusters is not None and clusters < FEW_CLUSTERS:
        text = (
            f"The test rejects ({p_phrase(check.pvalue or 0)}), but with only {clusters} clusters "
            "it often rejects a sound model too. Judge from its plot."
        )
        return replace(check, passed=None, finding=text)
    if not check.passed or plan.reps is None or 1 / (plan.reps + 1) < 0.05:
        return check
    text = f"With only {plan.reps} bootstrap draws this test can never reject. Raise reps."
    return replace(check, passed=None, finding=text)


def _small_sample_factor(design: Design, used: Mask, width: int) -> float:
    """On the residuals of a regression on some rows, for its coefficients and absorbed levels."""
    absorbed = absorbed_among(used, design.effects.values(), design.clusters)
    count = sample_of(design).count(used)
    return float(np.sqrt((count - 1) / max(count - width - absorbed, 1)))


def _residual_means(outcome: Floats, index: Index, bins: Ints, weights: Floats) -> Floats:
    matrix, y = index.within(weights * (bins > 0), outcome)
    coefficients = least_squares(matrix, y, weights * (bins > 0))[0]
    return mean_by(bins, y - matrix @ coefficients, weights)


def _residual_covariance(design: Design, index: Index, bins: Ints) -> Floats:
    """That of the mean residuals: from each bin's own rows, and from the regression."""
    weights, mass = design.weights * (bins > 0), np.bincount(bins, design.weights)
    matrix, y = index.within(weights, design.y)
    residuals = y - matrix @ least_squares(matrix, y, weights)[0]
    residuals[bins > 0] *= _small_sample_factor(design, bins > 0, matrix.shape[1])
    shares = by_level(bins, len(mass), design.weights / mass[bins])
    means = np.asarray(mixed_rows(shares.T, matrix)).T
    means[: index.free.start or 0] = 0  # the levels span the constant
    slopes = solve_normal(gram(matrix, weights), means)[0]
    loadings = matrix @ slopes + index.projection(weights).fit(shares.toarray())
    own = (residuals - mean_by(bins, residuals, design.weights)[bins]) / mass[bins]
    scores = by_level(bins, len(mass), own).toarray() - loadings * (residuals * (bins > 0))[:, None]
    return outer_sum(lambda rows: scores[rows], len(mass), sample_of(design))


def residual_check(setup: Setup, plan: Plan, reps: int | None) -> Check:
    """The first check of the paper's appendix 2."""
    design, free = setup.design, setup.design.unbunched
    if not setup.spec.outcome_model.is_plain:
        raise EstimationError("This check is for the linear model.")
    if not setup.spec.first_step.has_units:
        raise needs_psi("residual_check()", "by_truncation() asks the same question")
    require_variation(design, design.regressors, free, f"{design.point.side} {design.point}")
    bins = np.zeros(design.n, dtype=int)
    count = int(np.clip(design.weights[free].sum() // 30, 2, 12))
    bins[free] = 1 + bin_codes(design.dose[free], design.weights[free], count)
    statistic = partial(_residual_means, design.y, setup.index, bins)
    centres = design.point.value(mean_by(bins, design.dose, design.weights))
    names = [f"{centre:.4g}" for centre in centres]
    plan = plan.for_check(reps, True, sample_of(design))
    covariance = partial(_residual_covariance, design, setup.index, bins)
    estimates = plan.infer(
        names,
        statistic(design.weights),
        sample_of(design),
        statistic,
        analytic=covariance,
        required=slice(0),
    )
    # A bin of a few rows has no usable standard error, and one fitted exactly has none at all.
    testable = (np.bincount(bins, design.counts) >= 10) & (estimates.errors > 1e-9 * design.y.std())
    if testable[1:].sum() < 2:
        raise EstimationError("There are too few distinct treatment values to see any curvature.")
    p = largest_t_pvalue(estimates.take(1 + np.flatnonzero(testable[1:])))
    point = design.point
    among = f"Among the rows with {point.variable} {point.side} {point.at:g}, the residuals"
    finding = f"{among} show no pattern in {point.variable} ({p_phrase(p)})."
    if p < 0.05:
        finding = (
            f"{among} still vary with {point.variable} ({p_phrase(p)}). Add a polynomial in it, or "
            "try model='nonparametric'."
        )
    note = (
        "Each row is a mean residual. The first, for the bunched rows, need not be zero: it is "
        "the jump that the correction learns from. The test takes the largest t statistic among "
        "the others."
    )
    frame = interval_frame(pd.Index(names, name=design.point.variable), estimates)
    draw = partial(
        plot_path,
        grid=centres,
        frame=frame,
        title="Residuals by treatment value",
        ylabel="Mean residual",
        apart=True,
    )
    title = "Residuals of the regression on unbunched rows"
    notes = [note, f"Standard errors: {estimates.description}."]
    return with_verdict(Check(title, finding, frame, draw, p >= 0.05, p, notes), plan, design)


def _truncated_effects(
    model: LinearModel, contrast: Floats, cuts: Floats, weights: Floats
) -> Floats:
    latent, dose, used = model.setup.step.latent(weights), model.setup.design.dose, contrast != 0
    return np.array(
        [model.second_step(latent, weights * (dose <= cut))[used] @ contrast[used] for cut in cuts]
    )


def _truncated_covariance(model: LinearModel, contrast: Floats, cuts: Floats) -> Floats:
    """That of the effects, which share the first step."""
    design, step = model.setup.design, model.setup.step
    parts = [model.linearised(contrast, design.weights * (design.dose <= cut)) for cut in cuts]
    own, by_latent = (np.array(part).T for part in zip(*parts, strict=True))
    pull = Pull.of(by_latent)
    through = step.influence(design.weights, pull)
    cov = outer_sum(
        lambda rows: own[rows] + np.asarray(through(rows)), len(cuts), sample_of(design)
    )
    width = len(model.products) + model.regression.absorbed
    factors = [_small_sample_factor(design, design.dose <= cut, width) for cut in cuts]
    return cov * np.outer(factors, factors) + step.outside_variance(pull)


def by_truncation(
    setup: Setup, limits: Sequence[float] | None, plan: Plan, reps: int | None
) -> Check:
    """The second check of the paper's appendix 2."""
    design, model = setup.design, linear_model(setup)
    doses, weights = design.dose[design.unbunched], design.weights[design.unbunched]
    cuts = quantiles(doses, weights, np.linspace(0.3, 1, 8))
    if limits is not None:
        cuts = np.minimum(design.point.dose(options.reals("limits", limits)), doses.max())
    cuts = np.unique(np.append(cuts, doses.max()))
    contrast = slope_contrast(design, model.names, np.flatnonzero(design.dose <= max(cuts[0], 0)))
    found = _truncated_effects(model, contrast, cuts, design.weights)
    if limits is not None and not np.isfinite(found).all():
        raise OptionError(
            "Some limits leave too few distinct treatment values to estimate the effect. Widen "
            "them."
        )
    cuts, found = cuts[np.isfinite(found)], found[np.isfinite(found)]
    if len(cuts) < 2:
        raise EstimationError("There are too few distinct treatment values to truncate.")
    values = design.point.value(cuts)
    names = [f"{value:.4g}" for value in values]
    statistic = partial(_truncated_effects, model, contrast, cuts)
    plan = plan.for_check(reps, setup.step.analytic, sample_of(design))
    covariance = partial(_truncated_covariance, model, contrast, cuts)
    estimates = plan.infer(
        names, found, sample_of(design), statistic, analytic=covariance, required=slice(-1, None)
    )
    changes = np.column_stack([np.eye(len(cuts) - 1), -np.ones(len(cuts) - 1)])
    p = largest_t_pvalue(estimates.linear(changes, names[:-1]))
    verdict = "more than chance explains, so the model may not be linear"
    if p >= 0.05:
        verdict = "no more than chance explains"
    finding = (
        f"As the rows farthest from {design.point} are left out, the estimate ranges from "
        f"{found.min():.3g} to {found.max():.3g}: {verdict} ({p_phrase(p)})."
    )
    finding += f" Add a polynomial in {design.point.variable}." if p < 0.05 else ""
    index = pd.Index(names, name=f"{design.point.variable} kept as far as")
    frame = interval_frame(index, estimates)
    draw = partial(plot_path, grid=values, frame=frame, title="The effect by truncation point")
    note = "The test is of the largest t statistic among the differences from the last row."
    title = "The effect against the truncation point"
    notes = [note, f"Standard errors: {estimates.description}."]
    return with_verdict(Check(title, finding, frame, draw, p >= 0.05, p, notes), plan, design)
