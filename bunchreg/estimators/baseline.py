"""Least squares, two-stage least squares and the probit, as columns for comparison."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bunchreg import options
from bunchreg.arrays import Floats
from bunchreg.errors import DataError, EstimationError
from bunchreg.estimators.common import display_order, r_squared, sample_of
from bunchreg.estimators.instruments import require_instruments, weak_instruments
from bunchreg.formula.build import build_design
from bunchreg.formula.design import Design
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import sandwich
from bunchreg.numerics.censored import fit_probit, probit_scores
from bunchreg.numerics.linear import estimable, gram, least_squares, solve_normal
from bunchreg.report.result import Result
from bunchreg.report.summary import Report


@dataclass(frozen=True, repr=False, eq=False)
class RegressionResult(Result):
    """A comparison regression."""

    _rows: pd.DataFrame

    def augment(self) -> pd.DataFrame:
        """`fitted` and `residual`, on the index of the data."""
        return self._rows.copy()


def _ols_draw(matrix: Floats, y: Floats, back: Floats, weights: Floats) -> Floats:
    return estimable(back, *least_squares(matrix, y, weights))


def _iv_draw(
    matrix: Floats, instruments: Floats, y: Floats, back: Floats, weights: Floats
) -> Floats:
    cross = (instruments.T * weights) @ np.column_stack([matrix, y])
    projected = cross[:, :-1].T @ solve_normal(gram(instruments, weights), cross)[0]
    return estimable(back, *solve_normal(projected[:, :-1], projected[:, -1]))


def _probit_draw(matrix: Floats, y: Floats, back: Floats, start: Floats, weights: Floats) -> Floats:
    null = least_squares(matrix, y, weights)[1]
    return estimable(back, fit_probit(matrix, y, weights, "The probit", start), null)


def _finish(
    design: Design, plan: Plan, kept: list[int], fitted: Floats, report: Report, **inference: Any
) -> RegressionResult:
    required = np.flatnonzero(np.isin(kept, design.with_role("interest")))
    estimates = plan.infer(
        design.names(kept), sample=sample_of(design), required=required, **inference
    )
    if plan.vcov == "analytic" and estimates.df is None and report.method != "Probit":
        estimates = replace(estimates, df=design.n - len(kept))
    rows = design.per_row({"fitted": fitted, "residual": design.y - fitted})
    return RegressionResult(estimates.take(display_order(design, kept)), report, rows)


def _observed(design: Design) -> Design:
    if design.formula.kind != "select":
        return design
    return design.keeping(design.dose > 0, f"not selected ({design.point})")


@options.entry_point
def ols(
    formula: str,
    data: Any,
    *,
    vcov: str | None = None,
    cluster: Any = None,
    weights: Any = None,
    reps: int | None = None,
    seed: int | None = None,
    bootstrap: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> RegressionResult:
    """Least squares on the rows that the formula's own method would use."""
    plan = Plan.checked(vcov, reps, seed, bootstrap, n_jobs, progress).settled("OLS", analytic=True)
    design = _observed(
        build_design(formula, data, weights=weights, cluster=cluster, context=context)
    )
    basis = design.basis(design.regressors)
    matrix, back = basis.apply(design.matrix), basis.back
    solution = least_squares(matrix, design.y, design.weights)[0]
    fitted = matrix @ solution
    residuals = design.y - fitted

    def analytic() -> Floats:
        products = gram(matrix, design.weights)
        inner = sandwich(products, lambda at: matrix[at] * residuals[at, None], sample_of(design))
        return back @ inner @ back.T

    report = Report.of(
        design,
        "Least squares, uncorrected",
        "OLS",
        "No unobserved cause of the outcome is related to the regressors.",
        stats={"r_squared": r_squared(design, residuals)},
    )
    statistic = partial(_ols_draw, matrix, design.y, back)
    return _finish(
        design,
        plan,
        basis.kept,
        fitted,
        report,
        values=back @ solution,
        statistic=statistic,
        analytic=analytic,
    )


@options.entry_point
def two_stage(
    formula: str,
    data: Any,
    *,
    vcov: str | None = None,
    cluster: Any = None,
    weights: Any = None,
    reps: int | None = None,
    seed: int | None = None,
    bootstrap: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> RegressionResult:
    """Two-stage least squares, by linearmodels."""
    plan = Plan.checked(vcov, reps, seed, bootstrap, n_jobs, progress).settled(
        "2SLS", analytic=True
    )
    design = build_design(
        formula, data, marker="endog", weights=weights, cluster=cluster, context=context
    )
    require_instruments(design, design.names(design.treated))
    from linearmodels.iv import IV2SLS

    # Triangular bases keep the exogenous columns apart, and spare linearmodels the bad scaling.
    split = len(design.exogenous)
    basis = design.basis(design.exogenous + design.treated)
    matrix, back = basis.apply(design.matrix), basis.back
    instruments = design.basis(design.exogenous + design.with_role("instrument")).apply(
        design.matrix
    )
    relevance = (
        (instruments[:, split:].T * design.weights) @ matrix[:, split:] / design.weights.sum()
    )
    if np.linalg.svd(relevance, compute_uv=False).min() < 1e-7:
        raise EstimationError(
            "The instruments do not move the endogenous regressors separately. Add another."
        )
    model = IV2SLS(
        design.y,
        matrix[:, :split] if split else None,
        matrix[:, split:],
        instruments[:, split:],
        weights=design.weights,
    )
    kind = {"cov_type": "robust"}
    if design.clusters is not None:
        kind = {"cov_type": "clustered", "clusters": design.clusters}  # type: ignore[dict-item]
    fit = model.fit(debiased=True, **kind)
    fitted = matrix @ fit.params.to_numpy()
    strength, warnings = weak_instruments(
        design, design.matrix[:, design.treated], design.names(design.treated)
    )
    report = Report.of(
        design,
        "Two-stage least squares",
        "2SLS",
        "The instruments move the outcome only through the endogenous regressors, linearly.",
        settings=[strength],
        stats={"r_squared": r_squared(design, design.y - fitted)},
        warnings=warnings,
    )
    return _finish(
        design,
        plan,
        basis.kept,
        fitted,
        report,
        values=back @ fit.params.to_numpy(),
        statistic=partial(_iv_draw, matrix, instruments, design.y, back),
        analytic=lambda: back @ fit.cov.to_numpy() @ back.T,
    )


@options.entry_point
def probit(
    formula: str,
    data: Any,
    *,
    vcov: str | None = None,
    cluster: Any = None,
    weights: Any = None,
    reps: int | None = None,
    seed: int | None = None,
    bootstrap: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> RegressionResult:
    """The probit, with no correction."""
    plan = Plan.checked(vcov, reps, seed, bootstrap, n_jobs, progress).settled("", analytic=True)
    design = _observed(
        build_design(formula, data, weights=weights, cluster=cluster, context=context)
    )
    if not np.isin(design.y, (0, 1)).all():
        raise DataError(f"A probit needs {design.formula.outcome.name} to be 0 or 1. Recode it.")
    basis = design.basis(design.regressors)
    matrix, back = basis.apply(design.matrix), basis.back
    solution = fit_probit(matrix, design.y, design.weights, "The probit", strict=True)
    fitted, slope, bend = probit_scores(matrix @ solution, design.y)

    def analytic() -> Floats:
        products = gram(matrix, design.weights * bend)
        return (
            back
            @ sandwich(products, lambda at: matrix[at] * slope[at, None], sample_of(design))
            @ back.T
        )

    assumption = "A normal error, unrelated to the regressors, decides the outcome."
    report = Report.of(design, "Probit, uncorrected", "Probit", assumption)
    statistic = partial(_probit_draw, matrix, design.y, back, solution)
    return _finish(
        design,
        plan,
        basis.kept,
        fitted,
        report,
        values=back @ solution,
        statistic=statistic,
        analytic=analytic,
    )
