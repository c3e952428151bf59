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
from bunchreg.estimators.correction.audit.rivals import Rival, find_objections
from bunchreg.estimators.correction.audit.shifts import WORTH_REPORTING, FinishedFit
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.setup import Setup, with_first_step

_REPORT_BOTH = (
    "The data cannot show which first step is right beyond the bunching point, so report them "
    "side by side; compare_first_steps() does that."
)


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
        text = f"{verdict.text} {_REPORT_BOTH}" if verdict.quoted else verdict.text
        yield Finding(verdict.code, text, is_warning=not verdict.passed)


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


def _takes_ranks(setup: Setup) -> bool:
    """Whether the user's call would work as it is with `expectation="ranks"`."""
    spec = setup.spec
    obstacles = spec.cells, spec.smooth, spec.second, spec.function, setup.treatment.scale
    is_by_index = spec.fits_by_index(setup.design, setup.cells)
    return is_by_index and not spec.outcome_model.needs_units and all(o is None for o in obstacles)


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
    setups = dict(rivals)
    doubts = set(step_warnings(setups[best]))
    is_doubtful = bool(doubts and doubts - set(step_warnings(setup)))
    if not large:
        text += f", but that matters little: with {best.options(setup)}, {shifts[best]}."
        return Verdict() if is_doubtful else Verdict("harmless-misfit", text)
    if any(doubt.code == "heaped-treatment" for doubt in doubts) and _takes_ranks(setup):
        ranks = with_first_step(setup, FIRST_STEPS["ranks"])
        text += (
            f", but {point.variable} heaps on a few values, which that one does not allow for. "
            f"With expectation='ranks', which does, {fit.refit(ranks)}."
        )
        return Verdict("first-step-misfit", text, False, ((Rival("ranks", ()), ranks),))
    text += f". With {best.options(setup)}, {shifts[best]}"
    text += " (though that fit cannot be trusted either, and says why)" if is_doubtful else ""
    others = [rival for rival in others if rival.word != best.word]
    for rival in others:
        text += f"; with {rival.options(setup)}, it is {shifts[rival].after:.4g}"
    return Verdict(
        "first-step-misfit",
        f"{text}.",
        False,
        tuple((rival, setups[rival]) for rival in (best, *others)),
    )
