"""`selection`: its options and its report."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from bunchreg.core import literals
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data, Shared
from bunchreg.data.source import as_source
from bunchreg.design.build import build_design
from bunchreg.design.needs import Needs
from bunchreg.design.new_rows import lacking
from bunchreg.estimators.selection import scores
from bunchreg.estimators.selection.audit import audit_fit
from bunchreg.estimators.selection.fitted import FittedStages, how_drawn
from bunchreg.estimators.selection.outcome import Stages, lost_among_selected
from bunchreg.estimators.selection.result import SelectionResult
from bunchreg.estimators.selection.setup import Settings, planned
from bunchreg.estimators.shared.entry import estimator
from bunchreg.estimators.shared.headlines import CAUSES, GOES_WITH, regression_headline
from bunchreg.estimators.shared.instruments import first_stage_strength, strength_setting
from bunchreg.estimators.shared.sample import display_order, sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.report.summary import Report


@estimator()
def selection(
    formula: str,
    data: Data,
    *,
    degree: int = 2,
    interactions: bool = True,
    trim: float | None = None,
    ties: literals.RankTies = "inclusive",
    thresholds: int | None = None,
    **shared: Unpack[Shared],
) -> SelectionResult:
    """Correct for an outcome that is seen only when a censored variable is beyond its point.

    Adds the control function V = F(C|Z) to the outcome equation of the selected rows: sections
    4.1 and 4.2 of Fernández-Val, van Vuuren and Vella, with the bootstrap of their Algorithm 4.

    Parameters
    ----------
    formula : str
        `outcome ~ terms of interest | select(c, at=0) + controls | instruments`. Instruments
        are optional. Keep the rows that are not selected: their outcome may be missing.
        Selected rows with no outcome count in the first stage and in averages. The selection
        variable may be a regressor too, if there is an instrument. Write `selected_only(union)`
        for a regressor that only the selected rows have.
    data : pandas or polars frame, Arrow table, or dict of arrays
        The columns that the formula names. It is never modified.
    degree : int
        The highest power of V. Zero gives the uncorrected model with the same methods.
    interactions : bool
        Also multiply each regressor by V.
    trim : float, optional
        Rows whose selection variable lies beyond this value enter the first stage only: they are
        in neither the outcome equation nor any average over the selected rows.
    ties : {"inclusive", "midrank"}
        V at a heap is P(C ≤ c), or the middle of the heap.
    thresholds : int, optional
        The most thresholds in the first stage. By default each distinct value up to 1,000 of
        them, and otherwise a grid of 200.
    {common}

    Examples
    --------
    >>> import bunchreg as br
    >>> formula = "lwage ~ educ | select(hours) + exper + expersq | nwifeinc + age + kidslt6"
    >>> fit = br.selection(formula, br.datasets.load("wages"), trim=3000, vcov="none")
    >>> print(fit.derivative().params.round(2).to_dict())
    {'educ': 0.11}
    """
    asked = Plan.checked(shared)
    settings = Settings.checked(degree, interactions, trim, ties, thresholds)
    source = as_source(data)
    design = build_design(formula, source, shared, Needs("select"))
    plan = planned(asked, design, "selection()")
    control = partial(source.once, "V", design.rows, partial(settings.control, design))
    stages = settings.stages(design, control)
    packed = stages.pack(stages.control.coefficients[: stages.count])
    solution = stages.mean(stages.unpack(packed).v, design.weights)[0]
    estimates = Estimates(tuple(stages.names), stages.back @ solution)
    drawn = None
    count = len(stages.names)
    if plan.resamples:
        is_scored = plan.scheme == "score" and design.second_clusters is None
        first = scores.first_stages(stages, plan) if is_scored else None
        required = np.flatnonzero(np.isin(stages.basis.kept, design.with_role("interest")))
        draws = plan.draw(stages.draw, sample_of(design), required, first)
        coefficients = replace(draws, values=draws.values[:, :count])
        estimates = plan.from_draws(estimates, coefficients, sample_of(design), how_drawn(plan))
        drawn = draws.values[:, count:]
    order = display_order(design, stages.basis.kept, count - stages.width)
    # The powers of V come first among its terms, then its interactions.
    extras = sorted((p for p in order if p >= stages.width), key=lambda p: ":" in stages.names[p])
    order = [extras.pop(0) if place >= stages.width else place for place in order]
    hidden = {f"{c.name}:{stages.v_name}" for c in design.columns if not c.is_shown}
    order = [place for place in order if stages.names[place] not in hidden]
    shown, report = estimates.take(order), _report(stages, settings)
    if not stages.interactions:
        verb = CAUSES if stages.degree else GOES_WITH
        report = replace(report, headline=regression_headline(design, shown, verb))
    return SelectionResult(shown, report, FittedStages(stages, plan, packed, drawn))


def _rows_used(stages: Stages, trim: float | None) -> list[tuple[str, str]]:
    """Which rows each step and each average uses."""
    design, name = stages.design, stages.design.point.variable
    selected = np.count_nonzero(~lacking(design, {})[design.unbunched])
    trimmed, silent = selected - len(stages.used), len(stages.used) - len(stages.reporting)
    less = [f"{trimmed:,} trimmed with {name} beyond {trim:g}"] if trim is not None else []
    less += [f"{silent:,} with no {design.formula.outcome.name}"] if silent else []
    if not less:
        return []
    outcome_rows = (
        f"{len(stages.reporting):,}: the {selected:,} selected, less {' and '.join(less)}. "
        f"The first stage keeps all {design.n:,}"
    )
    if silent:
        outcome_rows += ", and averages keep the selected rows with no outcome"
    return [("Outcome rows", outcome_rows)]


def _report(stages: Stages, options: Settings) -> Report:
    midrank = options.midrank
    design, control, point = stages.design, stages.control, stages.design.point
    is_exact = len(control.thresholds) == control.n_distinct
    where = "every distinct value" if is_exact else "interpolated between them"
    ties = "middle of their ranks (mid-ranks)" if midrank else "top of their ranks (inclusive ties)"
    first_stage = (
        f"{stages.v_name}, the control function, is each row's rank in {point.variable} among "
        "rows like it. It comes from a distribution regression (a logit for each cutoff) at "
        f"{len(control.thresholds):,} thresholds ({where}); "
        f"rows with equal values take the {ties}"
    )
    settings = [("First stage", first_stage), *_rows_used(stages, options.trim), options.terms_in_v]
    findings, strengths = list[Finding](), {}
    if design.treated and stages.degree:
        selected = design.taking(design.dose > 0, 0)
        strengths = first_stage_strength(selected, design.names(design.treated[:1]))
        settings.append(strength_setting(strengths))
    if stages.interactions:
        message = (
            "With interactions, each coefficient is the slope at V = 0, and not an average "
            "effect. For effects use effect() or derivative()."
        )
        findings.append(Finding.note("how-to-read", message))
    if stages.v_name != "V":
        message = f"The control function is named {stages.v_name}, as the data have a column V."
        findings.append(Finding.note("how-to-read", message))
    if not design.with_role("instrument"):
        message = (
            "There is no instrument. Local effects then rest on the variation of "
            f"{point.variable} among the selected rows, and global effects on the functional form "
            "in V too; bounds() does without that."
        )
        findings.append(Finding.note("no-instrument", message))
    findings += lost_among_selected(design, stages.basis.kept, stages.reporting)
    return Report.of(
        design,
        "Regression corrected for selection"
        if stages.degree
        else "Regression on the selected rows, uncorrected",
        "Selection" if stages.degree else "Uncorrected",
        f"One unobserved trait moves {point.variable} steadily upward. It and the unobserved "
        f"causes of {design.formula.outcome.name} are independent of the regressors and "
        "instruments.",
        settings=settings,
        stats={"n_outcome": len(stages.reporting)},
        findings=findings,
        audit=audit_fit(stages, strengths),
    )
