"""Least squares, two-stage least squares and probits, as columns for comparison."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import Audit
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Shared
from bunchreg.core.phrases import listing, rows
from bunchreg.design.build import build_design
from bunchreg.design.design import Design
from bunchreg.design.needs import Needs
from bunchreg.design.rank import keeping
from bunchreg.errors import DataError, EstimationError
from bunchreg.estimators.baseline.result import RegressionResult
from bunchreg.estimators.shared.audit import weak_instruments
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.headlines import (
    CAUSES,
    GOES_WITH,
    main_variable,
    regression_headline,
)
from bunchreg.estimators.shared.instruments import (
    first_stage_strength,
    require_instruments,
    strength_setting,
)
from bunchreg.estimators.shared.least_squares import LeastSquares, fit_statistics, with_residual_df
from bunchreg.estimators.shared.sample import display_order, sample_of
from bunchreg.estimators.shared.separation import separated
from bunchreg.formula.parse import marker_kind
from bunchreg.inference.bootstrap import Statistic
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import sandwich
from bunchreg.numerics.bivariate_probit import BivariateProbit
from bunchreg.numerics.censored import fit_probit, probit_scores
from bunchreg.numerics.index import Index
from bunchreg.numerics.linear import cross, estimable, gram, least_squares, solve_normal
from bunchreg.numerics.newton import require_curvature
from bunchreg.report.summary import Facts, Report

_SMALL_LEVELS = 0.1  # the share of the rows that a probit may set aside with only a note


@dataclass(frozen=True)
class _Fit:
    """A fit on orthonormal columns. `back` maps its coefficients to the design's own."""

    title: str
    method: str
    assumption: str
    solution: Floats
    fitted: Floats
    statistic: Statistic
    covariance: Callable[[], Floats]
    is_linear: bool = True
    settings: Facts = ()
    strengths: Mapping[str, float] = field(default_factory=dict)  # of the first stages


def _ols(design: Design) -> _Fit:
    model = LeastSquares(design)
    return _Fit(
        "Least squares, uncorrected",
        "OLS",
        "No unobserved cause of the outcome is related to the regressors.",
        model.solution,
        design.y - model.residuals,
        model.estimate,
        model.covariance,
    )


def _orthonormal(design: Design) -> tuple[Floats, Floats]:
    """The regressors as orthonormal columns, and the map back to their own coefficients."""
    basis = design.basis(design.exogenous + design.treated)
    return basis.apply(np.asarray(design.working())), basis.back


def _instruments(design: Design) -> tuple[Floats, dict[str, float]]:
    """The controls and instruments, orthonormal, and the first stages' strength."""
    names = design.names(design.treated)
    require_instruments(design, names)
    index = design.orthonormal(design.exogenous + design.with_role("instrument"))
    return np.asarray(index.matrix), first_stage_strength(design, names)


def _iv_draw(index: Index, instruments: Floats, y: Floats, back: Floats, weights: Floats) -> Floats:
    matrix, instruments, y = index.within(weights, instruments, y)
    moments = cross(instruments, matrix, weights)
    projection = solve_normal(gram(instruments, weights), moments)[0]
    solved = solve_normal(projection.T @ moments, (weights * y) @ instruments @ projection)
    return estimable(back, *solved)


def _two_stage(design: Design) -> _Fit:
    (matrix, back), y = _orthonormal(design), design.working_y
    (instruments, strengths), split = _instruments(design), len(design.exogenous)
    share = design.weights / design.weights.sum()
    projection = cross(instruments, matrix, share)
    if np.linalg.svd(projection[split:, split:], compute_uv=False).min() < 1e-7:
        raise EstimationError(
            "The instruments do not move the endogenous regressors separately. Add another."
        )
    from linearmodels.iv import IV2SLS

    # The bases are triangular, so their last columns have the controls partialled out already.
    # linearmodels copies its inputs many times, and this way it is given only those columns.
    controls = (share * y) @ matrix[:, :split]
    rest = y - matrix[:, :split] @ controls
    model = IV2SLS(rest, None, matrix[:, split:], instruments[:, split:], weights=design.weights)
    solution = np.append(controls, model.fit(cov_type="unadjusted").params)
    residuals = y - matrix @ solution
    return _Fit(
        "Two-stage least squares",
        "2SLS",
        "The instruments move the outcome only through the endogenous regressors, linearly.",
        solution,
        design.y - residuals,
        partial(_iv_draw, design.index_on(matrix), instruments, y, back),
        lambda: sandwich(
            design.weights.sum() * projection.T @ projection,
            lambda at: instruments[at] @ projection * residuals[at, None],
            sample_of(design),
        ),
        settings=[strength_setting(strengths)],
        strengths=strengths,
    )


def _binary(name: str, values: Floats) -> Floats:
    if not np.isin(values, (0, 1)).all():
        raise DataError(f"A probit needs {name} to be 0 or 1. Recode it.")
    return values


def _probit_draw(matrix: Floats, y: Floats, back: Floats, start: Floats, weights: Floats) -> Floats:
    null = least_squares(matrix, y, weights)[1]
    return estimable(back, fit_probit(matrix, y, weights, "The probit", start), null)


def _without_separated_levels(design: Design) -> Design:
    """As Stata does. The first variable of interest is not given up."""
    name, places = design.formula.outcome.name, design.regressors
    levels, is_aside = separated(design, places, _binary(name, design.y))
    if not levels or is_aside.all():
        return design
    main = main_variable(design)
    if main is not None and len(pd.unique(design.variables[main][~is_aside])) == 1:
        raise EstimationError(
            f"{name} never varies in the rows with {listing(levels)}, so the probit's coefficient "
            f"of {main} would be infinite. Use method='ols', or merge levels."
        )
    smaller = keeping(design, ~is_aside, f"with {listing(levels)}")
    text = (
        f"{name} never varies in the {rows(design.count(is_aside))} with {listing(levels)}, so "
        "their coefficient would be infinite. They are set aside, as in Stata, and the estimates "
        "describe the other rows."
    )
    finding = Finding.note("separated-level", text)
    if design.count(is_aside) > _SMALL_LEVELS * design.count():
        finding = Finding("groups-set-aside", f"{text} Merge levels to keep them.")
    return replace(smaller, warnings=design.warnings).noting(finding)


def _refuse_separating_terms(design: Design, y: Floats) -> None:
    """Name a term that by itself tells the ones from the zeros."""
    for place in design.regressors:
        column = design.column(place)
        ones, zeros = column[y == 1], column[y == 0]
        if ones.min() > zeros.max() or ones.max() < zeros.min():
            raise EstimationError(
                f"{design.names([place])[0]} predicts {design.formula.outcome.name} perfectly, so "
                "the probit has no finite estimate. Drop that term, or use method='ols'."
            ) from None


def _probit(design: Design) -> _Fit:
    matrix, back = _orthonormal(design)
    y = _binary(design.formula.outcome.name, design.y)
    try:
        solution = fit_probit(matrix, y, design.weights, "The probit", strict=True)
    except EstimationError:
        _refuse_separating_terms(design, y)
        raise
    fitted, slope, bend = probit_scores(matrix @ solution, y)
    return _Fit(
        "Probit, uncorrected",
        "Probit",
        "A normal error, unrelated to the regressors, decides the outcome.",
        solution,
        fitted,
        partial(_probit_draw, matrix, y, back, solution),
        lambda: sandwich(
            gram(matrix, design.weights * bend),
            lambda at: matrix[at] * slope[at, None],
            sample_of(design),
            fitted=1,  # Stata's n/(n − 1) for maximum likelihood
        ),
        is_linear=False,
    )


def _bivariate_draw(model: BivariateProbit, back: Floats, start: Floats, weights: Floats) -> Floats:
    return back @ model.fit(weights, start)[: len(back)]


def _bivariate_probit(design: Design) -> _Fit:
    matrix, back = _orthonormal(design)
    name, *others = design.formula.marked
    if others:
        raise DataError("The bivariate probit takes one endogenous regressor. Use method='2sls'.")
    instruments, strengths = _instruments(design)
    weights = design.weights
    width = len(back)
    outcomes = _binary(design.formula.outcome.name, design.y), _binary(name, design.variables[name])
    model = BivariateProbit((matrix, instruments), outcomes)
    starts = [
        fit_probit(m, y, weights, "The probit", strict=True)
        for m, y in zip(model.matrices, outcomes, strict=True)
    ]
    theta = model.fit(weights, np.concatenate([*starts, [0.0]]))
    information, scores = model.information(theta, weights), model.rows(theta)[1]
    require_curvature(information / weights.sum(), "The bivariate probit")
    correlation = "Correlation", f"{np.tanh(theta[-1]):.3f} between the two errors"
    return _Fit(
        "Bivariate probit",
        "Bivariate probit",
        "Two jointly normal errors decide the outcome and the endogenous regressor.",
        theta[:width],
        special.ndtr(matrix @ theta[:width]),
        partial(_bivariate_draw, model, back, theta),
        lambda: sandwich(information, lambda at: scores[at], sample_of(design), 1)[:width, :width],
        is_linear=False,
        settings=[strength_setting(strengths), correlation],
        strengths=strengths,
    )


def _entry(
    model: Callable[[Design], _Fit], is_linear: bool, uses_instruments: bool
) -> Callable[..., RegressionResult]:
    def fit(formula: str, data: Data, **shared: Unpack[Shared]) -> RegressionResult:
        """A comparison column, on the rows that the formula's own method would use."""
        plan = Plan.checked(shared).settled("", analytic=True)
        needs = Needs(
            several_treatments=True,
            varying_dose=marker_kind(formula) != "select",
            absorbs=is_linear,
            sparse=model is _ols,
            singles_out=uses_instruments,
        )
        design = build_design(formula, data, shared, needs)
        if design.formula.kind == "select":
            design = keeping(design, design.dose > 0, f"not selected ({design.point})")
            if np.isnan(design.y).any():
                reason = f"with no {design.formula.outcome.name}"
                design = keeping(design, ~np.isnan(design.y), reason)
        design = _without_separated_levels(design) if model is _probit else design
        basis = design.basis(design.exogenous + design.treated)
        back = basis.back
        found = model(design)
        essential = design.treated or design.with_role("interest")[:1]
        estimates = plan.infer(
            design.names(basis.kept),
            back @ found.solution,
            sample_of(design),
            found.statistic,
            analytic=lambda: back @ found.covariance() @ back.T,
            required=np.flatnonzero(np.isin(basis.kept, essential)),
        )
        residuals = design.y - found.fitted
        stats = fit_statistics(design, residuals) if found.is_linear else {}
        estimates = with_residual_df(estimates, design, len(back)) if found.is_linear else estimates
        shown = estimates.take(display_order(design, basis.kept))
        verb = CAUSES if uses_instruments else GOES_WITH
        verb = verb if found.is_linear else verb.format("the probit index of {}")
        report = Report.of(
            design,
            found.title,
            found.method,
            found.assumption,
            stats=stats,
            settings=found.settings,
            audit=Audit.of([weak_instruments], found.strengths),
            headline=regression_headline(design, shown, verb),
        )
        return RegressionResult(
            shown, report, design, found.fitted, estimates, found.is_linear, uses_instruments
        )

    return estimator(can_group=is_linear, title="A probit")(fit)


ols = _entry(_ols, is_linear=True, uses_instruments=False)
two_stage = _entry(_two_stage, is_linear=True, uses_instruments=True)
probit = _entry(_probit, is_linear=False, uses_instruments=False)
bivariate_probit = _entry(_bivariate_probit, is_linear=False, uses_instruments=True)
