"""Least squares, two-stage least squares and probits, as columns for comparison."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from bunchreg import options
from bunchreg.arrays import Floats
from bunchreg.errors import DataError, EstimationError, listing, warn
from bunchreg.estimators.baseline_effects import average_slopes
from bunchreg.estimators.common import display_order, sample_of
from bunchreg.estimators.instruments import require_instruments, weak_instruments
from bunchreg.estimators.jump import predictable
from bunchreg.estimators.least_squares import LeastSquares, fit_statistics, with_residual_df
from bunchreg.formula.build import Needs, build_design
from bunchreg.formula.design import Design
from bunchreg.formula.new_rows import checked_changes, join, unjoined
from bunchreg.formula.ready_made import with_functions_of
from bunchreg.inference.bootstrap import Statistic
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import sandwich
from bunchreg.keywords import Data, Level, Numbers, Shared
from bunchreg.numerics.absorb import Effects, within
from bunchreg.numerics.bivariate_probit import BivariateProbit
from bunchreg.numerics.censored import fit_probit, probit_scores
from bunchreg.numerics.linear import cross, estimable, gram, least_squares, solve_normal
from bunchreg.numerics.newton import require_curvature
from bunchreg.report.result import Curve, Result
from bunchreg.report.summary import Report


@dataclass(frozen=True, repr=False, eq=False)
class RegressionResult(Result):
    """A comparison regression."""

    _design: Design
    _fitted: Floats
    _every: Estimates  # the coefficients, with those that are not shown
    _is_linear: bool

    def augment(self) -> pd.DataFrame:
        """`fitted` and `residual`, on the index of the data.

        Returns
        -------
        DataFrame
        """
        residuals = self._design.y - self._fitted
        return self._design.per_row({"fitted": self._fitted, "residual": residuals})

    @options.entry_point
    def predict(self, data: Data | None = None, at: Mapping[str, Level] | None = None) -> pd.Series:
        """Fitted values on the index of `data`, with the variables in `at` set to its values.

        Parameters
        ----------
        data : frame, optional
            New rows, with the columns that the formula uses; by default the fit's own. A row with a
            missing value gets NaN, and a level that the fit never saw is an error.
        at : dict, optional
            Variables and the values to set them to, such as `{"cigs": 0}`.

        Returns
        -------
        Series
        """
        design = self._design
        formula = design.formula
        changes = checked_changes(
            at, [*dict.fromkeys([*formula.interest.variables, *design.control_variables])]
        )
        design = with_functions_of(design, changes)
        warn(design.warnings[len(self._design.warnings) :])
        joined = unjoined(design) if data is None else join(design, data, dose=False)
        design = joined.design
        every = pd.Series(self._every.values, self._every.names)
        coefficients = every.reindex(
            design.names(range(len(design.columns))), fill_value=0.0
        ).to_numpy()
        values = design.matrix_at(np.arange(design.n), changes) @ coefficients
        if design.absorber is not None:
            rest = design.weights * (design.y - design.matrix @ coefficients)
            values += design.absorber.weighted(design.weights).fit(rest)
            values[~predictable(design, slice(None), design.weights)] = np.nan
        return joined.series(design.rows, values if self._is_linear else special.ndtr(values))

    @options.entry_point
    def marginal_effects(
        self,
        at: Numbers | None = None,
        given: Mapping[str, Level] | None = None,
        variable: str | None = None,
    ) -> Curve:
        """The mean slope of the outcome in a variable; for a probit, that of its probability.

        Parameters
        ----------
        at : float or list of float, optional
            Values of the variable at which to take the slope; by default each row's own.
        given : dict, optional
            Keep the rows whose controls have these values.
        variable : str, optional
            By default the one in the formula's marker, or else each numeric variable of interest.
            A column of zeros and ones is differentiated like any other.

        Returns
        -------
        Curve

        Examples
        --------
        >>> import bunchreg as br
        >>> fit = br.fit("bwt ~ cigs + I(cigs^2) | faminc", br.datasets.load("births"))
        >>> fit.marginal_effects(at=[0, 20]).params.index.tolist()
        ['cigs = 0', 'cigs = 20']
        """
        values = None if at is None else options.reals("at", at)
        found = average_slopes(self._design, self._every, self._is_linear, values, given, variable)
        names = listing(found.variables)
        title = f"Average marginal effect of {names}"
        report = self._derived(title, found.settings, warnings=found.warnings)
        return Curve(found.estimates, report, () if values is None else tuple(values), names)


@dataclass(frozen=True)
class _Strength:
    """What a summary says of the instruments."""

    settings: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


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
    report: _Strength = field(default_factory=_Strength)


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
    return basis.apply(design.working()), basis.back


def _instruments(design: Design) -> tuple[Floats, _Strength]:
    """The controls and instruments, orthonormal, and what a report says of their strength."""
    names = design.names(design.treated)
    require_instruments(design, names)
    strength, warnings = weak_instruments(design, names)
    basis = design.basis(design.exogenous + design.with_role("instrument"))
    return basis.apply(design.working()), _Strength([strength], warnings)


def _iv_draw(
    effects: Effects | None, parts: tuple[Floats, Floats, Floats], back: Floats, weights: Floats
) -> Floats:
    matrix, instruments, y = within(effects, weights, *parts)
    projection = solve_normal(
        gram(instruments, weights), moments := cross(instruments, matrix, weights)
    )[0]
    return estimable(
        back, *solve_normal(projection.T @ moments, (weights * y) @ instruments @ projection)
    )


def _two_stage(design: Design) -> _Fit:
    (matrix, back), y = _orthonormal(design), design.working_y
    (instruments, report), split = _instruments(design), len(design.exogenous)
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
        partial(_iv_draw, design.absorber, (matrix, instruments, y), back),
        lambda: sandwich(
            design.weights.sum() * projection.T @ projection,
            lambda at: instruments[at] @ projection * residuals[at, None],
            sample_of(design),
        ),
        report=report,
    )


def _binary(name: str, values: Floats) -> Floats:
    if not np.isin(values, (0, 1)).all():
        raise DataError(f"A probit needs {name} to be 0 or 1. Recode it.")
    return values


def _probit_draw(matrix: Floats, y: Floats, back: Floats, start: Floats, weights: Floats) -> Floats:
    null = least_squares(matrix, y, weights)[1]
    return estimable(back, fit_probit(matrix, y, weights, "The probit", start), null)


def _probit(design: Design) -> _Fit:
    matrix, back = _orthonormal(design)
    y = _binary(design.formula.outcome.name, design.y)
    solution = fit_probit(matrix, y, design.weights, "The probit", strict=True)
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
    (instruments, report), weights, width = _instruments(design), design.weights, len(back)
    outcomes = _binary(design.formula.outcome.name, design.y), _binary(name, design.variables[name])
    model = BivariateProbit((matrix, instruments), outcomes)
    starts = [
        fit_probit(m, y, weights, "The probit", strict=True)
        for m, y in zip(model.matrices, outcomes, strict=True)
    ]
    theta = model.fit(weights, np.concatenate([*starts, [0.0]]))
    information, scores = model.information(theta, weights), model.rows(theta)[1]
    require_curvature(information / weights.sum(), "The bivariate probit")
    report.settings.append(("Correlation", f"{np.tanh(theta[-1]):.3f} between the two errors"))
    return _Fit(
        "Bivariate probit",
        "Bivariate probit",
        "Two jointly normal errors decide the outcome and the endogenous regressor.",
        theta[:width],
        special.ndtr(matrix @ theta[:width]),
        partial(_bivariate_draw, model, back, theta),
        lambda: sandwich(information, lambda at: scores[at], sample_of(design), 1)[:width, :width],
        is_linear=False,
        report=report,
    )


def _entry(
    estimator: Callable[[Design], _Fit], absorbs: bool, uses_instruments: bool
) -> Callable[..., RegressionResult]:
    @options.entry_point
    def fit(
        formula: str,
        data: Data,
        **shared: Unpack[Shared],
    ) -> RegressionResult:
        """A comparison column, on the rows that the formula's own method would use."""
        plan = Plan.checked(shared).settled("", analytic=True)
        needs = Needs(several_treatments=True, absorbs=absorbs, singles_out=uses_instruments)
        design = build_design(formula, data, shared, needs)
        if design.formula.kind == "select":
            design = design.keeping(design.dose > 0, f"not selected ({design.point})")
            if np.isnan(design.y).any():
                design = design.keeping(
                    ~np.isnan(design.y), f"with no {design.formula.outcome.name}"
                )
        basis = design.basis(design.exogenous + design.treated)
        back = basis.back
        found = estimator(design)
        estimates = plan.infer(
            design.names(basis.kept),
            back @ found.solution,
            sample_of(design),
            found.statistic,
            analytic=lambda: back @ found.covariance() @ back.T,
            required=np.flatnonzero(
                np.isin(basis.kept, design.treated or design.with_role("interest")[:1])
            ),
        )
        residuals = design.y - found.fitted
        stats = fit_statistics(design, residuals) if found.is_linear else {}
        estimates = with_residual_df(estimates, design, len(back)) if found.is_linear else estimates
        report = Report.of(
            design,
            found.title,
            found.method,
            found.assumption,
            stats=stats,
            settings=found.report.settings,
            warnings=found.report.warnings,
        )
        shown = estimates.take(display_order(design, basis.kept))
        return RegressionResult(shown, report, design, found.fitted, estimates, found.is_linear)

    return fit


ols = _entry(_ols, absorbs=True, uses_instruments=False)
two_stage = _entry(_two_stage, absorbs=True, uses_instruments=True)
probit = _entry(_probit, absorbs=False, uses_instruments=False)
bivariate_probit = _entry(_bivariate_probit, absorbs=False, uses_instruments=True)
