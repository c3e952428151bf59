"""Whether a first step that fits the doses better would give another effect."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bunchreg.core.arrays import Ints
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.estimators.correction.audit.first_step import step_warnings
from bunchreg.estimators.correction.audit.heaps import ranks_option
from bunchreg.estimators.correction.audit.rivals import Rival, find_objections
from bunchreg.estimators.correction.audit.shifts import WORTH_REPORTING, FinishedFit, Shift
from bunchreg.estimators.correction.bounds.audit import range_phrase, standing_bounds
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.setup import Setup, with_first_step


@dataclass(frozen=True)
class Verdict:
    """What the check of the first step found, and the rivals that it quotes with their setups."""

    code: str = ""
    text: str = ""
    passed: bool | None = True
    quoted: tuple[tuple[Rival, Setup], ...] = ()


def verdict_on(fit: FinishedFit) -> Verdict:
    """Whether the fit's own first step stands."""
    setup = fit.model.setup
    find = partial(find_objections, setup)
    objections = find() if fit.once is None else fit.once("objections", setup.design.rows, find)
    if objections.far_rows is not None:
        return _without_far_rows(fit, objections.far_rows)
    if objections.has_no_rival:
        return _without_rivals(fit)
    return _against_rivals(fit, objections.rivals) if objections.rivals else Verdict()


@check_of(
    "the first step's fit",
    "first-step-misfit",
    "harmless-misfit",
    "treatment-outlier",
    "harmless-outlier",
)
def first_step_fit(fit: FinishedFit) -> Iterator[Finding]:
    """The verdict as a warning, or as a note if the misfit hardly moves the effect."""
    verdict = verdict_on(fit)
    if verdict.text:
        yield Finding(verdict.code, verdict.text, is_warning=not verdict.passed)


def _without_far_rows(fit: FinishedFit, far: Ints) -> Verdict:
    model, design = fit.model, fit.model.setup.design
    weights, name = design.weights.copy(), design.point.variable
    weights[far] = 0
    shift = fit.shift(model.estimate(weights)[model.effect_terms])
    values = listing(f"{value:g}" for value in np.unique(design.variables[name][far]))
    text = (
        f"{name} is {values} in {rows(design.count(far))}, far beyond its other values, and "
        f"the first step fits only those others. With the others alone, {shift}."
    )
    if shift.size < WORTH_REPORTING:
        return Verdict("harmless-outlier", text)
    remedy = f"Check for an error in the data. If there is none, {name} may be skewed"
    text += f" {remedy}: see compare_first_steps()."
    return Verdict("treatment-outlier", text, passed=False)


def _against_rivals(fit: FinishedFit, rivals: Sequence[tuple[Rival, Setup]]) -> Verdict:
    """Other first steps fit the visible doses clearly better. Do they give another effect?"""
    setup, point = fit.model.setup, fit.model.setup.design.point
    shifts = {rival: fit.refit(replace(setup, step=other.step)) for rival, other in rivals}
    large = [rival for rival, shift in shifts.items() if shift.size >= WORTH_REPORTING]
    best, *others = large or list(shifts)[:1]
    own = "a symmetric one" if setup.spec.first_step.family is None else "this first step"
    text = (
        f"{best.claim(setup)} fits the values of {point.variable} {point.side} {point.at:g} "
        f"clearly better than {own} does"
    )
    setups, known = dict(rivals), set(step_warnings(setup))
    is_trusted = {rival: not set(step_warnings(other)) - known for rival, other in rivals}
    if not large:
        text += f", but that matters little: with {best.options(setup)}, {shifts[best]}."
        return Verdict("harmless-misfit", text) if is_trusted[best] else Verdict()
    quoted = [best, *(rival for rival in others if rival.word != best.word)]
    quoted = [rival for rival in quoted if is_trusted[rival]]
    effects = [shifts[rival] for rival in quoted]
    if best not in quoted:
        text += f", and gives another effect, but it does not describe {point.variable} well either"
    for place, rival in enumerate(quoted):
        shift = f"it is {shifts[rival].after:.4g}" if place else shifts[rival]
        text += f"{'; with' if place else '. With'} {rival.options(setup)}, {shift}"
    ending = _range_of_bounds(fit)
    if ending and not quoted and (ranks := ranks_option(setup)):
        ending += f" Add the estimate with {ranks}, which needs no family of distributions."
    text += ending or _range_of_steps(fit, effects, shifts[best])
    return Verdict("first-step-misfit", text, False, tuple((r, setups[r]) for r in quoted))


def _without_rivals(fit: FinishedFit) -> Verdict:
    point = fit.base.point
    text = (
        f"The values of {point.variable} {point.side} {point.at:g} clearly do not follow the "
        "normal distribution that this first step assumes, and no other one suits so short a panel"
    )
    otherwise = (
        ". Report the estimate with the plot of sensitivity(), which shows what is at stake."
    )
    return Verdict("first-step-misfit", text + (_range_of_bounds(fit) or otherwise), False)


def _range_of_bounds(fit: FinishedFit) -> str:
    """The bounds need no first step, so theirs is the best range to report, where they stand."""
    bounds = standing_bounds(fit.base) if _has_bounds(fit) else None
    if bounds is None or bounds.is_crossed:
        return ""
    return (
        ". Without assuming a distribution, br.bounds with assume='regular' puts "
        f"{range_phrase(bounds)}. Report that range beside this estimate, with the interval "
        "that br.bounds gives for it."
    )


def _has_bounds(fit: FinishedFit) -> bool:
    """Whether the user's own call of `bounds` would see the same rows and the same model."""
    spec, base = fit.model.setup.spec, fit.base
    return (
        spec.outcome_model.is_plain
        and not base.side_terms.get("delta_by")
        and not base.lost_bunched_levels
    )


def _range_of_steps(fit: FinishedFit, effects: list[Shift], best: Shift) -> str:
    """From this fit to the steps that can be trusted, or failing those to the best rival."""
    setup, text = fit.model.setup, ""
    if not effects and (option := ranks_option(setup)) == "expectation='ranks'":
        effects = [fit.refit(with_first_step(setup, FIRST_STEPS["ranks"]))]
        text = f". With {option}, which needs no family of distributions, {effects[0]}"
    effects = [shift for shift in effects if shift.term == effects[0].term] or [best]
    values = [effects[0].before, *(shift.after for shift in effects)]
    return (
        f"{text}. The data cannot show which first step is right beyond the bunching point, so "
        f"report the range: {effects[0].term} is between {min(values):.4g} and {max(values):.4g}. "
        "compare_first_steps() gives an interval for it."
    )
