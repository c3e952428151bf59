"""Warnings for a fit that is faithfully the paper's estimator, but misleads on these data.

Where it can, each one fits the remedy and speaks only if the effect moves by enough to matter.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.design.design import Design
from bunchreg.design.point import Point
from bunchreg.errors import BunchregError
from bunchreg.estimators.correction.audit.rivals import Objections, Rival
from bunchreg.estimators.correction.first_steps.base import FittedStep
from bunchreg.estimators.correction.outcomes.base import Model
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Setup, prepare
from bunchreg.estimators.shared.rounding import COARSE
from bunchreg.inference.estimates import Estimates
from bunchreg.numerics.lattice import empty_stretch

# Shifts in standard errors. These lower the coverage of a 95% interval to 92%, 93.6% and 94.5%.
_MATERIAL, _NOTICEABLE, _NEGLIGIBLE = 0.5, 0.35, 0.2
_OF_DELTA = 0.01  # a smaller shift is of no interest, however precise the fit
_LEAST_PILE, _LARGE_PILE = 0.01, 0.05  # shares at the far end: worth a refit, or a warning without
_PILE_OVER_NEXT = 1.25  # a pile has this many times the rows of the dose before it, and more
_VARIES = 0.25  # of the unbunched rows; a rarer value could miss the bunched rows by chance
_WORTH_REPORTING = 1.0  # standard errors, for another first step, which may itself be wrong
_ENOUGH_DRAWS = 20
_REPORT_BOTH = (
    "The data cannot show which first step is right beyond the bunching point, so report them "
    "side by side; compare_first_steps() does that."
)


@dataclass(frozen=True)
class _Shift:
    """The effect that moves most under a remedy, and by how many standard errors."""

    term: str
    before: float
    after: float
    size: float

    def __str__(self) -> str:
        return (
            f"{self.term} is {self.after:.4g} in place of {self.before:.4g}, "
            f"{self.size:.1f} standard errors away"
        )


class _EffectShifts:
    """Measures changes in a model's effects against their standard errors."""

    def __init__(self, model: Model, estimates: Estimates) -> None:
        self.model, self.estimates = model, estimates
        self.terms = [model.names[place] for place in model.effect_terms]

    @cached_property
    def linear(self) -> LinearModel:
        """The model itself, or the linear one that stands in where it has no cheap answer."""
        return self.model if isinstance(self.model, LinearModel) else LinearModel(self.model.setup)

    @cached_property
    def linear_errors(self) -> Floats:
        """The standard errors of `linear`'s effects."""
        if self.linear is self.model and self._has_errors:
            return self.errors
        cov = self.linear.covariance(self.model.setup.step.has_influence)
        return np.sqrt(cov.diagonal())[self.linear.effect_terms]

    @property
    def _has_errors(self) -> bool:
        draws = self.estimates.draws
        return self.estimates.cov is not None and (draws is None or len(draws) >= _ENOUGH_DRAWS)

    @cached_property
    def errors(self) -> Floats:
        """The fit's own errors, or with too few draws those that the linear model suggests."""
        if self._has_errors:
            return self.estimates.errors[[self.estimates.names.index(t) for t in self.terms]]
        if self.linear is self.model:
            return self.linear_errors
        return self.linear_errors[0] * self.model.per_unit_of_outcome()

    def shift(self, after: Floats) -> _Shift:
        """How far the model's effects are from `after`."""
        before = self.model.values[self.model.effect_terms]
        sizes = np.nan_to_num(np.abs(after - before) / self.errors)
        place = int(np.argmax(sizes))
        return _Shift(self.terms[place], before[place], after[place], sizes[place])

    def refit(self, setup: Setup) -> _Shift:
        """The shift when the same outcome equation is fitted on another setup."""
        other = type(self.model)(setup)
        return self.shift(other.values[other.effect_terms])

    def linear_shift(self, latent: Floats) -> float:
        """How many standard errors the linear model's effects move with other latent doses."""
        model = self.linear
        moved = model.second_step(latent, model.setup.design.weights) - model.values
        return float(np.nanmax(np.abs(moved[model.effect_terms]) / self.linear_errors))


@dataclass(frozen=True)
class Verdict:
    """What the check of the first step found, and the rivals that it quotes."""

    code: str = ""
    text: str = ""
    passed: bool = True
    quoted: tuple[Rival, ...] = ()


def cautions(
    model: Model, estimates: Estimates, base: Design, objections: Objections
) -> tuple[list[Finding], Verdict]:
    """Every remark that applies. `base` is the design as the formula gave it."""
    effects, found, verdict = _EffectShifts(model, estimates), list[Finding](), Verdict()
    # A remedy that cannot be fitted is none to recommend.
    for check in (_rounding, _variation_of_psi, _far_corner, _empty_stretch, _hidden_treatment):
        with contextlib.suppress(BunchregError, np.linalg.LinAlgError):
            found += check(effects, base)
    with contextlib.suppress(BunchregError, np.linalg.LinAlgError):
        if objections.far_rows is not None:
            verdict = _without_far_rows(effects, objections.far_rows)
        elif objections.rivals:
            verdict = _against_rivals(effects, objections.rivals)
    if verdict.text:
        text = f"{verdict.text} {_REPORT_BOTH}" if verdict.quoted else verdict.text
        found.append(Finding(verdict.code, text, is_warning=not verdict.passed))
    return found, verdict


def _without_far_rows(effects: _EffectShifts, far: Ints) -> Verdict:
    model, design = effects.model, effects.model.setup.design
    weights, name = design.weights.copy(), design.point.variable
    weights[far] = 0
    shift = effects.shift(model.estimate(weights)[model.effect_terms])
    values = listing(f"{value:g}" for value in np.unique(design.variables[name][far]))
    text = (
        f"{name} is {values} in {rows(design.count(far))}, far beyond its other values, and "
        f"the first step fits only those others. With the others alone, {shift}."
    )
    if shift.size < _WORTH_REPORTING:
        return Verdict("harmless-outlier", text)
    remedy = f"Check for an error in the data. If there is none, {name} may be skewed"
    text += f" {remedy}: see compare_first_steps()."
    return Verdict("treatment-outlier", text, passed=False)


def _against_rivals(effects: _EffectShifts, rivals: Sequence[tuple[Rival, FittedStep]]) -> Verdict:
    """Other first steps fit the visible doses clearly better. Do they give another effect?"""
    setup, point = effects.model.setup, effects.model.setup.design.point
    shifts = {rival: effects.refit(replace(setup, step=step)) for rival, step in rivals}
    large = [rival for rival, shift in shifts.items() if shift.size >= _WORTH_REPORTING]
    best, *others = large or list(shifts)[:1]
    own = "a symmetric one" if setup.spec.first_step.family is None else "this first step"
    text = (
        f"{best.claim(setup)} fits the values of {point.variable} {point.side} {point.at:g} "
        f"clearly better than {own} does"
    )
    is_doubtful = not set(dict(rivals)[best].warnings) <= set(setup.step.warnings)
    if not large:
        text += f", but that matters little: with {best.options(setup)}, {shifts[best]}."
        return Verdict() if is_doubtful else Verdict("harmless-misfit", text)
    text += f". With {best.options(setup)}, {shifts[best]}"
    text += " (though that fit cannot be trusted either, and says why)" if is_doubtful else ""
    others = [rival for rival in others if rival.word != best.word]
    for rival in others:
        text += f"; with {rival.options(setup)}, it is {shifts[rival].after:.4g}"
    return Verdict("first-step-misfit", f"{text}.", False, (best, *others))


def _rounding(effects: _EffectShifts, base: Design) -> Iterator[Finding]:
    setup = effects.model.setup
    design, rounding, name = setup.design, setup.rounding, base.point.variable
    if rounding is None:
        return
    yield from rounding.warnings
    if setup.step.rounding_step:
        return
    finer = setup.step.rounded(rounding.step) if not setup.is_coarse else None
    if setup.is_coarse and setup.step.rounded(max(rounding.step, base.dose.std())) is not None:
        return  # a declared step too fine to change anything
    opening = f"{name} is rounded to multiples of {rounding.step:g}"
    remedy = "Use expectation='tobit', 'logistic' or 'skewed' without smooth=, which allow for it"
    if setup.is_coarse:
        yield Finding(
            "rounded-treatment",
            f"{opening}, and this first step treats it as continuous, which biases the effect. "
            f"{remedy}; bunch({name}, step=0) says that {name} is exact.",
        )
        return
    # Rounding lifts the edge of the bunched rows, and so their mean, by half a step.
    lifted = effects.model.latent + rounding.step / 2 * (design.dose == 0)
    size = effects.linear_shift(lifted)
    if finer is not None and setup.step.rounding_moves_shape:
        size = max(size, effects.linear_shift(finer.latent(design.weights)))
    is_near_coarse = rounding.step > COARSE / 2 * setup.step.spread(design)
    if size < _NEGLIGIBLE:
        return
    if size < _WORTH_REPORTING and not is_near_coarse:
        yield Finding.note(
            "fine-rounding",
            f"Allowing for the rounding, with bunch({name}, step={rounding.step:g}), would move "
            f"the effect by about {size:.1f} standard errors.",
        )
        return
    if finer is None:
        text = f"{opening}. That is fine-grained, yet worth {size:.1f} standard errors. {remedy}."
        yield Finding("rounded-treatment", text)
        return
    yield Finding(
        "rounded-treatment",
        f"{opening}. That is fine-grained, but the estimate is precise enough to feel it: with "
        f"bunch({name}, step={rounding.step:g}), {effects.refit(replace(setup, step=finer))}.",
    )


def _variation_of_psi(effects: _EffectShifts, base: Design) -> Iterator[Finding]:
    setup, spec = effects.model.setup, effects.model.setup.spec
    if spec.cell_effects or effects.model.needs_cells:
        return
    has_cells = spec.fits_by_cell(setup.design, setup.cells) and len(setup.cells or ()) > 1
    after = effects.model.with_cell_effects() if has_cells else None
    if after is not None and (shift := effects.shift(after)).size > _MATERIAL:
        yield Finding(
            "no-cell-effects",
            "The first step is fitted by cell, but the outcome equation has no cell effects, so "
            "whatever else differs between cells lands on the effect. With cell_effects=True, "
            f"{shift}. Prefer that, or a first step without cells.",
        )
    elif np.isfinite(setup.step.noise_limit):
        yield from _uneven_psi(effects)


def _uneven_psi(effects: _EffectShifts) -> Iterator[Finding]:
    """An error in how ψ varies with the controls biases δ, as a mismeasured regressor would."""
    model = effects.linear
    after, variance = model.with_mean_psi()
    moves = np.abs(after - model.values[model.effect_terms])
    is_clear = moves > model.setup.step.noise_limit * np.sqrt(variance)
    sizes = np.where(is_clear, moves, 0) / effects.linear_errors
    delta = model.values[model.required[-1]]
    if sizes.max() > _NOTICEABLE and moves.max() > _OF_DELTA * abs(delta):
        moved = f"the effect moves by {sizes.max():.1f} standard errors"
        moved = str(effects.shift(after)) if model is effects.model else moved
        yield Finding(
            "noisy-first-step",
            "This first step is noisy, because it is estimated separately for small groups of "
            "rows, and that noise biases the effect. With one first-step mean for all the "
            f"bunched rows, {moved}. Fit the model again with the default first step, without "
            "cells= or smooth=, and report both.",
        )


def _far_corner(effects: _EffectShifts, base: Design) -> Iterator[Finding]:
    """A pile at the far end of the range that the formula does not declare."""
    setup, point = effects.model.setup, base.point
    doses, weights = base.dose[base.unbunched], base.weights[base.unbunched]
    at_end = doses == doses.max()
    end = float(base.variables[point.variable][base.unbunched][at_end][0])
    share = weights[at_end].sum() / weights.sum()
    if share < _LEAST_PILE or any(other.at == end for other in base.points):
        return
    beside = doses == doses[~at_end].max()
    piled, before = (_units(base, base.n_at + np.flatnonzero(own)) for own in (at_end, beside))
    if piled < _PILE_OVER_NEXT * before + 3 * np.sqrt(before + 1):
        return
    opening = (
        f"{share:.0%} of the unbunched rows pile up at {point.variable} = {end:g}, the other "
        "end of its range. If that is a corner too, the effect is biased."
    )
    marker, spec = f"bunch({point.variable}, at={end:g})", setup.spec
    if spec.first_step.handles_top and not spec.smooth and effects.model.takes_second_point:
        both = replace(base, points=(*base.points, Point(point.variable, end, -point.sign)))
        cells = setup.cells if setup.design.n == base.n else None
        if (shift := effects.refit(prepare(both, spec, cells))).size > _MATERIAL:
            remedy = f"With {marker} added to correct at both, {shift}."
            yield Finding("second-corner", f"{opening} {remedy}")
    elif share >= _LARGE_PILE:
        remedy = f"Add {marker}, with the default first step and model, to correct at both."
        yield Finding("second-corner", f"{opening} {remedy}")


def _units(design: Design, rows: Ints) -> int:
    """How many clusters these rows are in, or without clusters how many they are."""
    return design.count(rows) if design.clusters is None else len(np.unique(design.clusters[rows]))


def _empty_stretch(effects: _EffectShifts, base: Design) -> Iterator[Finding]:
    setup, free = effects.model.setup, base.unbunched
    if not setup.spec.uses_rows:
        return
    step = 0.0 if setup.rounding is None else setup.rounding.step
    counts = None if base.counts is None else base.counts[free]
    gap = empty_stretch(base.dose[free], base.weights[free], step, counts)
    if not gap:
        return
    lifted = effects.model.latent + gap * (setup.design.dose == 0)
    if effects.linear_shift(lifted) > _MATERIAL:
        yield Finding(
            "gap-at-point",
            f"No row lies between {base.point} and {base.point.value(np.array(gap + step)):.4g}, "
            "where the first step expects many. It takes the bunched rows to lie beyond the "
            "bunching point, so the effect is biased. If smaller treatment values were recorded "
            "as the bunching point, move them and at= to the smallest treatment value.",
        )


def _hidden_treatment(effects: _EffectShifts, base: Design) -> Iterator[Finding]:
    """Controls that only the unbunched rows have, such as years of smoking."""
    found, at, free = [], base.bunched, base.unbunched
    for name in base.control_variables if base.count(at) >= 30 else ():
        values = base.variables[name]
        if base.is_categorical(name) or np.ptp(values[at][:30]) > 0 or np.ptp(values[at]) > 0:
            continue
        varies = base.count(values != values[0]) > _VARIES * base.count(free)
        if varies and len(np.unique(values[free])) > 3:
            found.append(name)
    if found:
        yield Finding(
            "control-follows-treatment",
            f"{listing(found)} has one value in every bunched row and varies elsewhere, so it "
            "looks like a consequence of the treatment. As a control it distorts the first "
            f"step. Remove it, or write it as a function of {base.point.variable}.",
        )
