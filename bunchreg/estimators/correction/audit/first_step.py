"""Checks of what one kind of first step needs. None of them looks at the outcome."""

from collections.abc import Iterator

import numpy as np

from bunchreg.core.audit import check_of, run_checks
from bunchreg.core.findings import Finding
from bunchreg.design.effects import MOST_DUMMIES, are_short
from bunchreg.design.second_sample import in_second
from bunchreg.estimators.correction.audit.heaps import heaps
from bunchreg.estimators.correction.audit.shape import shared_shape
from bunchreg.estimators.correction.first_steps.own import KnownStep
from bunchreg.estimators.correction.first_steps.parametric import KernelStep
from bunchreg.estimators.correction.first_steps.symmetry import SymmetryStep
from bunchreg.estimators.correction.setup import Setup
from bunchreg.numerics.doses import mirror_tails
from bunchreg.numerics.weighted import mean_by

_LONELY = 0.05  # of the bunched rows; so many with a ψ of noise bias the effect
_TIES_MATTER = 0.05  # of ψ, and so of the correction


@check_of("the size of the fixed effects", "small-fixed-effects")
def _small_levels(setup: Setup) -> Iterator[Finding]:
    design = setup.design
    if (short := setup.short_levels) is None:
        return
    name, each = short
    is_default = setup.spec.first_step.takes_random_effects and setup.treatment.scale is None
    option = "first_stage_effects='random'"
    option = option if is_default else f"expectation='tobit', {option}"
    option += " without scale=" if setup.treatment.scale else ""
    remedy = f"Report the fit with {option} instead."
    if name not in design.effects:
        term = name if name.startswith("fe(") else f"fe({name})"
        remedy = f"Report the correction with {term} and no other options, which makes them random."
    levels = sorted(codes.max() + 1 for codes in design.effects.values())
    if sum(levels[:-1]) > MOST_DUMMIES or setup.spec.second is not None:
        remedy = "Report br.bounds with assume='regular' instead, which needs no first step."
    yield Finding(
        "small-fixed-effects",
        f"The first step has an effect for each level of {name}, and those have only {each:.1f} "
        "rows on average. That biases it, and the estimate with it: by about a tenth with 25 rows "
        f"a level, and with two it can have the wrong sign. {remedy}",
    )


@check_of("frequency weights in a panel", "copies-in-panel")
def _copies(setup: Setup) -> Iterator[Finding]:
    design = setup.design
    if not design.weighting.are_frequencies or design.stand_ins or design.weights.max() == 1:
        return
    for name, codes in design.effects.items():
        is_of_level = np.allclose(
            design.weights, mean_by(codes, design.weights, design.weights)[codes]
        )
        if is_of_level and are_short(design.n, codes.max() + 1) and setup.spec.uses_rows:
            yield Finding(
                "copies-in-panel",
                f"The frequency weights are the same within each level of {name}. The fit takes a "
                "weight of 2 for one level with twice the rows, and that biases the estimate if it "
                "stands for two like levels. In that case pass weight_type='sampling'.",
            )


@check_of("the kernel's width", "narrow-kernel")
def _narrow_kernel(setup: Setup) -> Iterator[Finding]:
    design, step = setup.design, setup.step
    if not isinstance(step, KernelStep):
        return
    lonely = design.count(np.flatnonzero(step.company < 1)) / design.count(design.bunched)
    if lonely > _LONELY:
        yield Finding(
            "narrow-kernel",
            f"{lonely:.0%} of the bunched rows have less than one unbunched neighbour under "
            "the kernel, so their first step is mostly noise. Widen smooth=, or smooth over "
            "fewer controls.",
        )


@check_of("your own ψ", "second-corner")
def _one_corner_only(setup: Setup) -> Iterator[Finding]:
    if isinstance(setup.step, KnownStep) and setup.treatment.top is not None:
        yield Finding(
            "second-corner",
            f"Your own ψ corrects at {setup.design.point} alone. If the far end is a corner too, "
            "the estimate is biased; expectation='tobit' corrects at both.",
        )


@check_of("the rule for ties", "ties-matter")
def _ties(setup: Setup) -> list[Finding]:
    design, step = setup.design, setup.step
    if not isinstance(step, SymmetryStep) or "ties" not in setup.spec.first_step.options:
        return []
    table, mass = step.table, step.table.mass(design.weights)
    both = np.array([mirror_tails(table, mass, ties).psi for ties in ("inclusive", "exact")])
    usable = np.isfinite(both).all(axis=0)
    tied = mirror_tails(table, mass, step.rule).at_pivot[usable].sum()
    if not usable.any() or tied <= 3 * usable.sum() * design.weights.sum() / design.count():
        return []
    inclusive, exact = np.average(both[:, usable], axis=1, weights=table.bunched(mass)[usable])
    text = (
        f"Ties in {design.point.variable} matter: the bunched rows lie on average "
        f"{-inclusive:.3g} beyond the bunching point with ties='inclusive' and {-exact:.3g} with "
        "ties='exact'. On rounded data 'exact' is usually nearer the truth; report both."
    )
    return [Finding("ties-matter", text)] if abs(inclusive / exact - 1) > _TIES_MATTER else []


CHECKS = (_small_levels, _copies, heaps, _narrow_kernel, _ties, shared_shape, _one_corner_only)


def check_step(setup: Setup) -> list[Finding]:
    """What those checks find, on the rows that the step was fitted on."""
    found = run_checks(CHECKS, setup.home)
    return found if setup.apart is None else list(map(in_second, found))


def step_warnings(setup: Setup) -> list[Finding]:
    """Every reason to doubt a step: what it says itself, and what the checks find."""
    return [*setup.step.warnings, *check_step(setup)]
