"""Warnings for a fit that is faithfully the paper's estimator, but misleads on these data.

Where it can, each one fits the remedy and speaks only if the effect moves by enough to matter.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bunchreg.core.arrays import Ints
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing
from bunchreg.design.design import Design
from bunchreg.design.point import Point
from bunchreg.design.slips import suspected_codes
from bunchreg.estimators.correction.audit.jumps import clearly_jumps_at_end
from bunchreg.estimators.correction.audit.shifts import WORTH_REPORTING, FinishedFit
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import prepare
from bunchreg.estimators.shared.rounding import COARSE
from bunchreg.numerics.lattice import empty_stretch

# Shifts in standard errors. These lower the coverage of a 95% interval to 92%, 93.6% and 94.5%.
_MATERIAL, _NOTICEABLE, _NEGLIGIBLE = 0.5, 0.35, 0.2
_OF_DELTA = 0.01  # a smaller shift is of no interest, however precise the fit
_LEAST_PILE, _LARGE_PILE = 0.01, 0.05  # shares at the far end: worth a refit, or a warning without
_PILE_OVER_NEXT = 1.25  # a pile has this many times the rows of the dose before it, and more
_VARIES = 0.25  # of the unbunched rows; a rarer value could miss the bunched rows by chance


@check_of("the treatment's rounding", "rounded-treatment", "fine-rounding")
def ignored_rounding(fit: FinishedFit) -> Iterator[Finding]:
    """A rounding that the first step does not allow for."""
    setup, base = fit.model.setup, fit.base
    design, rounding, name = setup.design, setup.rounding, base.point.variable
    if rounding is None or setup.step.rounding_step or not setup.spec.first_step.has_units:
        return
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
    lifted = fit.model.latent + rounding.step / 2 * (design.dose == 0)
    size = fit.linear_shift(lifted)
    if setup.step.rounding_moves_shape and (finer := setup.rounded(rounding.step)):
        size = max(size, fit.linear_shift(finer.latent(design.weights)))
    is_near_coarse = rounding.step > COARSE / 2 * setup.step.spread(design)
    if size < _NEGLIGIBLE:
        return
    if size < WORTH_REPORTING and not is_near_coarse:
        yield Finding.note(
            "fine-rounding",
            f"Allowing for the rounding, with bunch({name}, step={rounding.step:g}), would move "
            f"the effect by about {size:.1f} standard errors.",
        )
        return
    if (finer := setup.rounded(rounding.step)) is None:
        text = f"{opening}. That is fine-grained, yet worth {size:.1f} standard errors. {remedy}."
        yield Finding("rounded-treatment", text)
        return
    yield Finding(
        "rounded-treatment",
        f"{opening}. That is fine-grained, but the estimate is precise enough to feel it: with "
        f"bunch({name}, step={rounding.step:g}), {fit.refit(replace(setup, step=finer))}.",
    )


@check_of("the first step's noise", "no-cell-effects", "noisy-first-step")
def variation_of_psi(fit: FinishedFit) -> Iterator[Finding]:
    """A ψ that varies between cells or neighbours in a way that lands on the effect."""
    setup, spec = fit.model.setup, fit.model.setup.spec
    if spec.cell_effects or fit.model.needs_cells:
        return
    has_cells = spec.fits_by_cell(setup.design, setup.cells) and len(setup.cells or ()) > 1
    after = fit.model.with_cell_effects() if has_cells else None
    if after is not None and (shift := fit.shift(after)).size > _MATERIAL:
        yield Finding(
            "no-cell-effects",
            "The first step is fitted by cell, but the outcome equation has no cell effects, so "
            "whatever else differs between cells lands on the effect. With cell_effects=True, "
            f"{shift}. Prefer that, or a first step without cells.",
        )
    elif np.isfinite(setup.step.noise_limit):
        yield from _uneven_psi(fit)


def _uneven_psi(fit: FinishedFit) -> Iterator[Finding]:
    """An error in how ψ varies with the controls biases δ, as a mismeasured regressor would."""
    model = fit.linear
    after, variance = model.with_mean_psi()
    moves = np.abs(after - model.values[model.effect_terms])
    is_clear = moves > model.setup.step.noise_limit * np.sqrt(variance)
    sizes = np.where(is_clear, moves, 0) / fit.linear_errors
    delta = model.values[model.required[-1]]
    if sizes.max() > _NOTICEABLE and moves.max() > _OF_DELTA * abs(delta):
        moved = f"the effect moves by {sizes.max():.1f} standard errors"
        moved = str(fit.shift(after)) if model is fit.model else moved
        yield Finding(
            "noisy-first-step",
            "This first step is noisy, because it is estimated separately for small groups of "
            "rows, and that noise biases the effect. With one first-step mean for all the "
            f"bunched rows, {moved}. Fit the model again with the default first step, without "
            "cells= or smooth=, and report both.",
        )


@check_of("a second corner", "second-corner")
def far_corner(fit: FinishedFit) -> Iterator[Finding]:
    """A pile at the far end of the range that the formula does not declare."""
    setup, base, point = fit.model.setup, fit.base, fit.base.point
    doses, weights = base.dose[base.unbunched], base.weights[base.unbunched]
    at_end = doses == doses.max()
    end = float(base.variables[point.variable][base.unbunched][at_end][0])
    share = weights[at_end].sum() / weights.sum()
    # Ranks learn much from the far tail, so there even a small pile can matter.
    is_small = share < _LEAST_PILE and setup.spec.first_step.has_units
    if is_small or any(other.at == end for other in base.points):
        return
    if end in suspected_codes(base, point.variable):
        return  # it has a warning of its own, and to correct there would hide the slip
    beside = doses == doses[~at_end].max()
    piled, before = (_units(base, base.n_at + np.flatnonzero(own)) for own in (at_end, beside))
    if piled < _PILE_OVER_NEXT * before + 3 * np.sqrt(before + 1):
        return
    opening = (
        f"{share:.{0 if share >= 0.01 else 1}%} of the unbunched rows pile up at {point.variable} "
        f"= {end:g}, the other end of its range. If that is a corner or a top code, the effect is "
        "biased."
    )
    marker, spec = f"bunch({point.variable}, at={end:.15g})", setup.spec
    if spec.first_step.handles_top and not spec.smooth and fit.model.takes_second_point:
        points = *base.points, Point(point.variable, end, -point.sign)
        cells = setup.cells if setup.design.n == base.n else None
        both = prepare(replace(base, points=points), spec, cells)
        # Ranks allow for a corner already, so only a top code, with its own jump, can matter.
        is_real = spec.first_step.has_units or clearly_jumps_at_end(both)
        if is_real and (shift := fit.refit(both)).size > _MATERIAL:
            remedy = f"With {marker} added to correct at both, {shift}."
            yield Finding("second-corner", f"{opening} {remedy}")
    elif share >= _LARGE_PILE:
        remedy = f"Add {marker}, with the default first step and model, to correct at both."
        yield Finding("second-corner", f"{opening} {remedy}")


def _units(design: Design, rows: Ints) -> int:
    """How many clusters these rows are in, or without clusters how many they are."""
    return design.count(rows) if design.clusters is None else len(np.unique(design.clusters[rows]))


@check_of("a gap beside the bunching point", "gap-at-point")
def gap_at_point(fit: FinishedFit) -> Iterator[Finding]:
    """A stretch beside the point that has no rows, where the first step expects many."""
    setup, base, free = fit.model.setup, fit.base, fit.base.unbunched
    if not setup.spec.uses_rows or not setup.spec.first_step.has_units:
        return
    step = 0.0 if setup.rounding is None else setup.rounding.step
    counts = None if base.counts is None else base.counts[free]
    gap = empty_stretch(base.dose[free], base.weights[free], step, counts)
    if not gap:
        return
    lifted = fit.model.latent + gap * (setup.design.dose == 0)
    if fit.linear_shift(lifted) > _MATERIAL:
        yield Finding(
            "gap-at-point",
            f"No row lies between {base.point} and {base.point.value(np.array(gap + step)):.4g}, "
            "where the first step expects many. It takes the bunched rows to lie beyond the "
            "bunching point, so the effect is biased. If smaller treatment values were recorded "
            "as the bunching point, move them and at= to the smallest treatment value.",
        )


@check_of("controls that follow the treatment", "control-follows-treatment")
def hidden_treatment(fit: FinishedFit) -> Iterator[Finding]:
    """Controls that only the unbunched rows have, such as years of smoking."""
    base = fit.base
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


@check_of("the formula's own jump", "jump-absorbed")
def absorbed_jump(fit: FinishedFit) -> Iterator[Finding]:
    """Terms that together single out the bunched rows."""
    model, design = fit.model, fit.model.setup.design
    if not isinstance(model, LinearModel):
        return
    weights, width = design.weights[design.bunched], model.matrix.shape[1]
    overlap = weights @ model.matrix[design.bunched]
    explained = overlap @ np.linalg.solve(model.products[:width, :width], overlap)
    if explained > (1 - 1e-9) * weights.sum():
        yield Finding(
            "jump-absorbed",
            f"The formula's own terms absorb the jump at {design.point}, so the correction rests "
            "on the first step's functional form alone. Remove the term that singles out those "
            "rows.",
        )
