"""Jumps that the correction should have removed, and has not."""

from collections.abc import Iterator

import numpy as np

from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.estimators.correction.audit.shifts import FinishedFit, Shift
from bunchreg.estimators.correction.jump_left import JumpLeft, psi_varies
from bunchreg.estimators.correction.outcomes.linear import LinearModel
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.report.table import p_phrase

_CLEAR = 0.003  # a p-value, so that a sound fit with two points seldom warns of either
_MATERIAL, _OF_EFFECT = 0.5, 0.05  # a shift in standard errors, and as a share of the effect


def _pvalue(setup: Setup, value: float, variance: float) -> float:
    clusters = sample_of(setup.design).n_clusters
    df = None if clusters is None else clusters - 1
    return float(Estimates(("jump",), np.array([value]), np.array([[variance]]), df=df).pvalues[0])


def left_over(fit: FinishedFit, jump: JumpLeft, p: float) -> str:
    """What a clear jump left means."""
    design = fit.model.setup.design
    varies = "the controls" if psi_varies(fit.linear) else f"the bend in {design.point.variable}"
    how = "its variation with" if psi_varies(fit.linear) else "what is learnt from"
    return (
        f"A jump in {design.formula.outcome.name} is left at {design.point}: a dummy for the "
        f"bunched rows should add nothing to the corrected regression, and it gets "
        f"{jump.values[0]:.4g} ({p_phrase(p)}). So the mean jump and {how} {varies} give different "
        "effects."
    )


def disagreement(fit: FinishedFit, jump: JumpLeft) -> tuple[Shift, str]:
    """How far the effect is from the mean jump's, and sentences with both sources' effects."""
    shift = fit.shift(jump.by_mean.values)
    by_variation = jump.wide.values[1 + fit.terms.index(shift.term)]
    text = (
        f"The effect of {shift.term} is {shift.after:.4g} by the mean jump and {by_variation:.4g} "
        f"by its variation. This fit uses both, and gives {shift.before:.4g}."
    )
    design = fit.model.setup.design
    # The bias from estimating each level's effect grows as the levels over the root of the rows.
    fixed = sum(codes.max() for name, codes in design.effects.items() if name != design.random)
    if fixed > np.sqrt(design.count()):
        text += (
            " With so many fixed effects, the first step's noise can bias the last two, and the "
            "mean jump is then the better guide."
        )
    return shift, f"{text} Report all three, and trust only what they agree on."


@check_of("the jump left at the point", "jump-left")
def at_the_point(fit: FinishedFit) -> Iterator[Finding]:
    """A step with no formula for its error is left to `variation_of_psi`, which asks the same."""
    setup = fit.model.setup
    if not (fit.model.is_plain and setup.step.has_influence and psi_varies(fit.linear)):
        return
    jump = JumpLeft(fit.linear)
    if np.isnan(jump.values).any():
        return
    shift, both = disagreement(fit, jump)
    if shift.size < _MATERIAL or abs(shift.after - shift.before) < _OF_EFFECT * abs(shift.before):
        return
    if (p := _pvalue(setup, jump.values[0], jump.covariance()[0, 0])) < _CLEAR:
        yield Finding(
            "jump-left",
            f"{left_over(fit, jump, p)} {both} jump_test() gives their intervals.",
        )


def clearly_jumps_at_end(setup: Setup) -> bool:
    """Whether the linear model's dummy for the last of its points is clearly not zero."""
    model = LinearModel(setup)
    place = model.names.index(setup.second_points[-1])
    return _pvalue(setup, model.values[place], model.covariance()[place, place]) < _CLEAR


@check_of("the jump left at a second point", "jump-left")
def at_further_points(fit: FinishedFit) -> Iterator[Finding]:
    """The test of Remark 2.3, on the fit's own errors if it has any."""
    model, design = fit.model, fit.model.setup.design
    for term, point in zip(model.setup.second_points, design.points[1:], strict=True):
        place = model.names.index(term)
        if fit.has_errors:
            variance = fit.estimates.errors[fit.estimates.names.index(term)] ** 2
        else:
            variance = fit.linear.covariance(model.setup.step.has_influence)[place, place]
        if (p := _pvalue(model.setup, model.values[place], variance)) < _CLEAR:
            text = (
                f"After the correction, {design.formula.outcome.name} still jumps by "
                f"{model.values[place]:.4g} at {point} ({p_phrase(p)}). "
            )
            if design.point.dose(np.array(point.at)) == model.setup.step.top:
                text += (
                    f"That is expected, and allowed for, if {point.at:g} is a top code, which "
                    "stands for true values beyond it. Otherwise the"
                )
            else:
                text += "So the"
            yield Finding(
                "jump-left",
                f"{text} confounder that explains the jump at {design.point} does not explain this "
                f"one, and some confounding may be left. Report {term} beside the effect.",
            )
