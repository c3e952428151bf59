"""Heckman's (1979) two-step estimator, as a column for comparison."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import special

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Shared
from bunchreg.core.phrases import listing
from bunchreg.design.build import Needs, build_design
from bunchreg.design.design import Design
from bunchreg.design.rank import levels_absent, require_variation
from bunchreg.errors import DataError, EstimationError, OptionError
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.headlines import regression_headline
from bunchreg.estimators.shared.sample import display_order, sample_of
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import sandwich
from bunchreg.numerics.censored import fit_probit, probit_scores
from bunchreg.numerics.families import mills
from bunchreg.numerics.linear import cross, estimable, gram, least_squares
from bunchreg.report.result import Result
from bunchreg.report.summary import Report

TERM = "inverse_mills"


class _TwoSteps:
    """A probit for being selected, and least squares with its inverse Mills ratio."""

    def __init__(self, design: Design) -> None:
        self.design, self.selected = design, 1.0 * (design.dose > 0)
        self.first = design.basis(range(len(design.columns))).apply(design.matrix)
        self.has_outcome, self.y = ~np.isnan(design.y), np.nan_to_num(design.y)
        reporting = replace(design, weights=design.weights * self.has_outcome)
        where = f"{design.point.side} {design.point}"
        self.basis = require_variation(reporting, design.regressors, design.unbunched, where)
        for side in (design.bunched, design.unbunched):
            if levels := levels_absent(design, side)[0]:
                raise DataError(
                    f"All rows with {listing(levels)} are selected, or none is, so the probit has "
                    "no finite estimate. Merge that level with another, or drop its rows."
                )
        self.regressors = self.basis.apply(design.matrix)
        self.back = np.pad(self.basis.back, (0, 1))
        self.back[-1, -1] = 1
        self.what = f"The probit of {design.point.variable} {design.point.side} {design.point.at:g}"
        self.gamma = fit_probit(self.first, self.selected, design.weights, self.what, strict=True)
        self.index = self.first @ self.gamma
        self.matrix = np.column_stack([self.regressors, mills(self.index)])
        self.solution, null = least_squares(self.matrix, self.y, reporting.weights)
        if null is not None:
            raise EstimationError(
                f"{TERM} is collinear with the regressors, so selection cannot be told from their "
                "effects. Add an instrument after a second |."
            )
        self.residuals = (self.y - self.matrix @ self.solution) * self.has_outcome
        self.products = gram(self.matrix, reporting.weights)
        self.fall = self.matrix[:, -1] * (self.matrix[:, -1] + self.index)  # −d(ratio)/d(index)

    def estimate(self, weights: Floats) -> Floats:
        """Both steps, on other weights."""
        gamma = fit_probit(self.first, self.selected, weights, self.what, self.gamma)
        matrix = np.column_stack([self.regressors, mills(self.first @ gamma)])
        return estimable(self.back, *least_squares(matrix, self.y, weights * self.has_outcome))

    def _probit(self) -> tuple[Floats, Floats]:
        """Each row's score factor, and the inverse information."""
        _, slope, bend = probit_scores(self.index, self.selected)
        return slope, np.linalg.inv(gram(self.first, self.design.weights * bend))

    def covariance(self) -> Floats:
        """The sandwich of both steps' moment conditions."""
        (slope, inverse), weights = self._probit(), self.design.weights * self.has_outcome
        moved = self.solution[-1] * cross(self.first, self.matrix, weights * self.fall)
        moved[:, -1] -= (weights * self.fall * self.residuals) @ self.first
        loading = inverse @ moved

        def scores(rows: slice) -> Floats:
            own = self.matrix[rows] * self.residuals[rows, None]
            return own + (self.first[rows] * slope[rows, None]) @ loading

        return self.back @ sandwich(self.products, scores, sample_of(self.design)) @ self.back.T

    @property
    def sigma(self) -> float:
        """The standard deviation of the outcome's error in the whole population."""
        squares = self.residuals**2 + self.solution[-1] ** 2 * self.fall
        return float(np.sqrt(np.average(squares, weights=self.design.weights * self.has_outcome)))

    def textbook_errors(self) -> Floats:
        """Heckman's own formula, which takes the errors to be normal with a constant variance."""
        rho = self.solution[-1] / self.sigma
        moved = cross(self.matrix, self.first, self.has_outcome * self.fall)
        meat = gram(self.matrix, self.has_outcome * (1 - rho**2 * self.fall))
        meat += rho**2 * moved @ self._probit()[1] @ moved.T
        bread = self.back @ np.linalg.inv(self.products)
        return self.sigma * np.sqrt(np.diag(bread @ meat @ bread.T))


@dataclass(frozen=True, repr=False, eq=False)
class HeckmanResult(Result):
    """Heckman's two steps. The coefficients describe everyone, selected or not."""

    _design: Design
    _index: Floats
    _fitted: Floats

    def augment(self) -> pd.DataFrame:
        """`selected`, `propensity`, and for selected rows the ratio, `fitted` and `residual`."""
        design = self._design
        own = {
            TERM: mills(self._index),
            "fitted": self._fitted,
            "residual": design.y - self._fitted,
        }
        columns = {
            "selected": pd.array(design.dose > 0, dtype="boolean"),
            "propensity": special.ndtr(self._index),
            **{name: np.where(design.dose > 0, values, np.nan) for name, values in own.items()},
        }
        return design.per_row(columns)


@estimator()
def heckman(formula: str, data: Data, **shared: Unpack[Shared]) -> HeckmanResult:
    """The two-step estimator on a `select()` formula, whose variable may be a dummy."""
    plan = Plan.checked(shared).settled("", analytic=True)
    design = build_design(formula, data, shared, Needs("select", varying_dose=False))
    if design.treated:
        raise OptionError(
            f"Heckman's model cannot have {design.point.variable} as a regressor, since it uses "
            "only whether a row is selected. Remove it, or use br.selection."
        )
    if TERM in design.column_names:
        raise DataError(f"The formula has a term named {TERM!r} already. Rename the column.")
    model = _TwoSteps(design)
    names = [*design.names(model.basis.kept), TERM]
    leading = [*np.flatnonzero(np.isin(model.basis.kept, design.with_role("interest"))), -1]
    estimates = plan.infer(
        names,
        model.back @ model.solution,
        sample_of(design),
        model.estimate,
        analytic=model.covariance,
        remark="including the probit",
        required=np.array(leading),
    )
    shown = estimates.take(display_order(design, model.basis.kept, 1))
    report = _report(model, {names[place]: place for place in leading})
    report = replace(report, headline=regression_headline(design, shown))
    return HeckmanResult(shown, report, design, model.index, model.matrix @ model.solution)


def _report(model: _TwoSteps, leading: dict[str, int]) -> Report:
    design, name = model.design, model.design.point.variable
    rho, outcome = model.solution[-1] / model.sigma, design.formula.outcome.name
    text = (
        f"{TERM} is 0 without selection. It is positive if what gets a row selected also raises "
        f"{outcome}."
    )
    findings = [Finding.note("how-to-read", text)]
    if not {"weights", "cluster"} & set(design.roles) and abs(rho) < 1:
        errors = model.textbook_errors()
        shown = listing(f"{term} {errors[place]:.3g}" for term, place in leading.items())
        text = (
            "Textbooks and Stata use Heckman's own formula for the standard errors, which assumes "
            f"a constant variance. It gives {shown}."
        )
        findings.append(Finding.note("how-to-read", text))
    if not design.with_role("instrument"):
        text = (
            "There is no instrument, so only the curve of the normal distribution tells selection "
            "from the regressors' effects. Add one after a second | if you can."
        )
        findings.append(Finding.note("no-instrument", text))
    count = design.count(model.has_outcome)
    silent = design.count(design.unbunched) - count
    less = f"; the probit also keeps {silent:,} with no {outcome}" if silent else ""
    spread = (
        f"that of {outcome} has a standard deviation of {model.sigma:.4g}, and a correlation of "
        f"{rho:.3f} with that of being selected"
    )
    return Report.of(
        design,
        "Heckman's two-step correction for selection",
        "Heckman",
        f"Two jointly normal errors decide {outcome} and whether {name} is {design.point.side} "
        f"{design.point.at:g}, and both are independent of the regressors and instruments.",
        settings=[*([("Outcome rows", f"{count:,}{less}")] if less else []), ("Errors", spread)],
        stats={"n_outcome": count, "sigma": model.sigma, "rho": float(rho)},
        findings=findings,
    )
