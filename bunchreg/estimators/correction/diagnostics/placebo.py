"""Would the correction have removed the bias of a confounder that we can see?

Each control in turn is the outcome, and is left out of both steps. The treatment does not cause it,
so its whole "effect" is bias. Times its coefficient, that is the bias which it would carry into the
effect if it were left out.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bunchreg.core import options
from bunchreg.core.audit import NO_CHECKS
from bunchreg.core.findings import Finding
from bunchreg.core.literals import Expectation
from bunchreg.core.phrases import listing, nearest
from bunchreg.core.progress import working_on
from bunchreg.design.design import Design
from bunchreg.design.encode import INTERCEPT
from bunchreg.errors import BunchregError, EstimationError, OptionError
from bunchreg.estimators.correction.diagnostics import effects
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Setup, prepare, switched
from bunchreg.estimators.correction.spec import Spec
from bunchreg.estimators.shared.jump import LinearJump
from bunchreg.estimators.shared.least_squares import LeastSquares
from bunchreg.formula.terms import Term, Terms
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.report.result.placebo import CLEAR, Placebo, PlaceboRow
from bunchreg.report.summary import Report

_MOST_CONTROLS = 60  # unless terms= names them, since each costs a fit
_MOST_MARKS = 5
_FAILURES = (BunchregError, np.linalg.LinAlgError)


def _controls(design: Design, known: Estimates) -> dict[str, int]:
    """The positions of the control columns that the fit shows."""
    places = {design.columns[place].name: place for place in design.exogenous}
    return {name: p for name, p in places.items() if name in known.names and name != INTERCEPT}


def _chosen(design: Design, known: Estimates, terms: str | Sequence[str] | None) -> dict[str, int]:
    """Those that `terms` names: each by itself, or by a variable in it."""
    controls = _controls(design, known)
    if not design.has_intercept:
        raise OptionError("placebo() needs an intercept. Remove the - 1 or 0 + from the formula.")
    if not controls:
        raise OptionError(
            "placebo() leaves out one control at a time, so it needs at least one control outside "
            "fe(). Add controls that the treatment cannot have changed."
        )
    if terms is None:
        if len(controls) > _MOST_CONTROLS:
            raise OptionError(
                f"There are {len(controls):,} control columns, and each placebo is a new fit. "
                "Choose some with terms=."
            )
        return controls
    chosen: dict[str, int] = {}
    for term in _several(terms):
        own = [name for name in controls if name == term] or [
            name
            for name, place in controls.items()
            if name.startswith(f"{term}[") or design.columns[place].variables == {str(term)}
        ]
        if not own:
            raise OptionError(
                f"terms= names {term!r}, which is not a control.{nearest(term, controls)} The "
                f"controls are {listing(controls, 12)}."
            )
        chosen |= {name: controls[name] for name in own}
    return chosen


def _is_whole(design: Design, place: int) -> bool:
    """Whether a column alone stands for its variables, so that their coding has no say."""
    own = design.columns[place].variables
    return sum(not own.isdisjoint(column.variables) for column in design.columns) == 1


def _several(given: object) -> list[object]:
    """One name or a list of them. An empty list stands for itself, and is then refused."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    return list(given) or [given]


def _as_outcome(design: Design, spec: Spec, place: int) -> tuple[Design, Spec]:
    """One column as the outcome. Whatever else would let the first step see it goes too."""
    hidden, formula = design.columns[place].variables, design.formula

    def seen(terms: Sequence[Term]) -> tuple[Term, ...]:
        return tuple(t for t in terms if all(hidden.isdisjoint(f.variables) for f in t))

    side_terms = {option: Terms(seen(own.terms)) for option, own in design.side_terms.items()}
    roles, cells, smooth = dict(design.roles), spec.cells, spec.smooth
    if "cells" in roles:
        roles["cells"] = tuple(name for name in roles["cells"] if name not in hidden)
    crossed = [p for p in design.treated if not hidden.isdisjoint(design.columns[p].variables)]
    others = [p for p in range(len(design.columns)) if p not in (place, *crossed)]
    if len(crossed) == len(design.treated):
        raise OptionError(f"Every term in {design.point.variable} involves this control.")
    design = replace(
        design,
        y=design.column(place),
        stored=design.stored[:, others],
        columns=tuple(design.columns[p] for p in others),
        formula=replace(
            formula,
            interest=Terms(seen(formula.interest.terms)),
            controls=Terms(seen(formula.controls.terms)),
            added=seen(formula.added),
        ),
        side_terms={k: own for k, own in side_terms.items() if own.terms or k == "first_stage"},
        roles={option: names for option, names in roles.items() if names},
    )
    if cells is not None and not roles.get("cells", design.control_variables):
        cells = 1
    if isinstance(smooth, Mapping):
        smooth = {name: width for name, width in smooth.items() if name not in hidden}
    elif isinstance(smooth, str | Sequence):
        smooth = [str(name) for name in _several(smooth) if name not in hidden]
    smooth = smooth if design.control_variables and smooth else None
    return design, replace(spec, cells=cells, smooth=smooth)


def _uncorrected(design: Design, setup: Setup) -> Estimates:
    """The effect by least squares, with errors that need no draws."""
    fit = LeastSquares(design)
    names, back = design.names(fit.basis.kept), fit.basis.back
    cov = back @ fit.covariance() @ back.T
    found = Estimates(tuple(names), back @ fit.solution, cov)
    return found.linear(effects.effect_contrast(setup, names)[1][None], ["effect"])


def _plain_coefficients(design: Design) -> dict[str, float]:
    fit = LeastSquares(design)
    values = (fit.basis.back @ fit.solution).tolist()
    return dict(zip(design.names(fit.basis.kept), values, strict=True))


def _steps(spec: Spec, expectation: object) -> dict[str, Expectation | None]:
    """Each first step to show, by name, and its word unless it is the fit's own."""
    words = [word for word, step in FIRST_STEPS.items() if step == spec.first_step]
    own: str = words[0] if words else "own" if spec.second is None else "observed"
    if expectation is None:
        return {own: None}
    allowed = dict.fromkeys([*FIRST_STEPS, own])
    asked = [options.choice("expectation", word, allowed) for word in _several(expectation)]
    return {word: None if word == own else cast(Expectation, word) for word in asked}


@dataclass(frozen=True)
class _Found:
    control: str
    step: str
    effect: Estimates
    row: PlaceboRow


def placebo(
    base: Design,
    setup: Setup,
    known: Estimates,
    plan: Plan,
    report: Report,
    terms: str | Sequence[str] | None,
    expectation: object,
    reps: int | None,
) -> Placebo:
    """The placebos of a fit with this `setup` and these `known` estimates."""
    if not setup.spec.outcome_model.is_plain:
        raise OptionError("placebo() is for model='linear'. Fit that model to run it.")
    controls, steps = _chosen(base, known, terms), _steps(setup.spec, expectation)
    of_plain = _plain_coefficients(base)
    found: list[_Found] = []
    remarks: list[tuple[str, str, str]] = []
    with working_on("placebos", len(controls) * len(steps)) as task:
        for control, place in controls.items():
            try:
                design, spec = _as_outcome(base, setup.spec, place)
            except OptionError as error:
                remarks.append(("No row for", str(error), control))
                continue
            plain = _uncorrected(design, setup)
            coefficients = float(known.values[known.names.index(control)]), of_plain[control]
            for step, word in steps.items():
                name = control if len(steps) == 1 else f"{control}, {step}"
                try:
                    other = (design, spec) if word is None else switched(design, spec, word)
                    effect, why = effects.quick_effect(LinearModel(prepare(*other)), plan, reps)
                    slope = plain.values[0], plain.errors[0]
                    row = control, step, *slope, *coefficients, _is_whole(base, place)
                    found.append(_Found(name, step, effect, row))
                    remarks += [("No standard error for", why, name)] if why else []
                except _FAILURES as error:
                    remarks.append(("No row for", str(error), name))
                task.done += 1
    if not found:
        raise EstimationError(f"No placebo could be fitted. {remarks[0][1]}")
    estimates = effects.side_by_side(
        [f.control for f in found], [f.effect for f in found], [f.step for f in found], plan
    )
    notes = [Finding.note("other-first-step", text) for text in effects.merged(remarks)]
    if not setup.spec.first_step.uses_rows and None in steps.values():
        text = (
            "Your own ψ is kept as it is. If it was made from these controls, they are not truly "
            "left out, and their placebos mean little."
        )
        notes.append(Finding.note("other-first-step", text))
    report = _report(report, base.point.variable, notes, base)
    return Placebo(estimates, report, tuple(f.row for f in found))


def _report(report: Report, name: str, notes: list[Finding], base: Design) -> Report:
    reading = (
        f"Each row makes one control the outcome, and leaves it out of both steps. {name} does not "
        f"cause it, so any effect of {name} on it is bias. Times the control's coefficient, that "
        f"is the bias which it would carry into the effect on {report.outcome} if it were "
        "unobserved. For least squares that is just what dropping the control does, unless it "
        f"interacts with {name}. A correction without it would also move because its first step "
        "changes. This shows what would happen if the confounder were like that control, and is "
        "no test of the model. Standard errors are in brackets."
    )
    return replace(
        report,
        title=f"Placebos: how much of a control's bias would the correction of {name} remove?",
        method="Placebos",
        assumption=f"The controls were settled before {name}, so that it has no effect on them.",
        settings=[fact for fact in report.settings if fact[0] != "First step"],
        findings=(Finding.note("how-to-read", reading), *notes, *base.warnings),
        audit=NO_CHECKS,
    )


def depths_of_controls(base: Design, setup: Setup, known: Estimates) -> list[tuple[str, float]]:
    """For the controls that would bias the effect most, the mean ψ that fits each one's jump.

    That is its jump over its slope among the unbunched rows.
    """
    design, controls, found = setup.design, _controls(base, known), []
    if not design.has_intercept or len(controls) > _MOST_CONTROLS:
        return []
    of_plain = _plain_coefficients(base)
    for control in [name for name, place in controls.items() if _is_whole(base, place)]:
        own = _as_outcome(design, setup.spec, design.column_names.index(control))[0]
        plain = _uncorrected(own, setup)
        if abs(plain.statistics[0]) >= CLEAR:
            found.append((-abs(plain.values[0] * of_plain[control]), control))
    depths = []
    for _, control in sorted(found)[:_MOST_MARKS]:
        own = _as_outcome(design, setup.spec, design.column_names.index(control))[0]
        try:
            fit = LinearJump.of(own)
        except _FAILURES:  # a control that does not vary off the point has no slope
            continue
        jump, solution = fit.solve(own.weights)
        slope = effects.effect_contrast(setup, own.names(fit.kept))[1] @ fit.back @ solution
        depths.append((control, float(design.point.at + jump / slope)))
    return depths
