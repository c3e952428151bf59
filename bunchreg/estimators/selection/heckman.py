"""Heckman's (1979) two-step estimator, as a column for comparison."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Shared
from bunchreg.core.phrases import listing
from bunchreg.design.build import build_design
from bunchreg.design.needs import Needs
from bunchreg.errors import DataError, EstimationError, OptionError
from bunchreg.estimators.selection.audit import audit_heckman
from bunchreg.estimators.selection.heckman_result import HeckmanResult
from bunchreg.estimators.selection.outcome import lost_among_selected
from bunchreg.estimators.selection.two_steps import TERM, TwoSteps
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.headlines import regression_headline
from bunchreg.estimators.shared.sample import display_order, sample_of
from bunchreg.inference.plan import Plan
from bunchreg.numerics.linear import orthonormalise
from bunchreg.report.summary import Report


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
    try:
        model = TwoSteps(design)
    except EstimationError as error:
        for cause in audit_heckman(design, 0).findings:  # it says more than a failed probit can
            raise DataError(cause.message) from error
        raise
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
    return HeckmanResult(shown, report, model, plan)


def _report(model: TwoSteps, leading: dict[str, int]) -> Report:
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
    findings += model.set_aside
    # A level in which nobody is selected explains why its own column is lost.
    left = np.flatnonzero(model.in_probit | (design.dose > 0))
    possible = orthonormalise(design.matrix[left], design.weights[left], design.regressors).kept
    explained = [place for place in design.regressors if place not in possible]
    findings += lost_among_selected(design, model.basis.kept + explained, model.reporting)
    count = design.count(model.has_outcome)
    silent = design.count(design.unbunched) - count
    less = f"; the probit also keeps {silent:,} with no {outcome}" if silent else ""
    spread = (
        f"the outcome equation's error has a standard deviation of {model.sigma:.4g}, and a "
        f"correlation of {rho:.3f} with the probit's error"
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
        audit=audit_heckman(design, float(rho)),
    )
