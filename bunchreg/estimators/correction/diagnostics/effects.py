"""The one effect that a table of refitted corrections shows for each, and its errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import listing
from bunchreg.errors import BunchregError, OptionError
from bunchreg.estimators.correction.outcomes.base import Model
from bunchreg.estimators.correction.setup import Setup
from bunchreg.estimators.shared.marginal import slope_contrast
from bunchreg.inference.estimates import Estimates, EstimatesWithGaps
from bunchreg.inference.plan import Plan

_DRAWS = 50
_MOST_ROWS_TO_DRAW = 50_000  # unless reps= is given: the bounded families take minutes a draw


def effect_contrast(setup: Setup, names: Sequence[str]) -> tuple[str, Floats]:
    """What the treatment's one effect is called, and its weights on the named coefficients."""
    design = setup.design
    terms = [name for name in design.names(design.treated) if name not in setup.second_points]
    if len(terms) == 1:
        return f"Effect of {terms[0]}", 1.0 * (np.array(names) == terms[0])
    contrast = slope_contrast(design, names, np.arange(design.n))
    if not contrast.any():
        raise OptionError(
            f"{design.point.variable} enters through several dummies or bins, so it has no one "
            "effect to trace. Read each from params, or fit it as a line or a curve."
        )
    return f"Average marginal effect of {design.point.variable}", contrast


def effect_of(model: Model, plan: Plan, known: Estimates | None = None) -> Estimates:
    """The treatment's coefficient or its average marginal effect. `known` saves the inference."""
    design = model.setup.design
    if model.is_linear:
        estimates = known or model.infer(plan)[0]
        return estimates.linear(effect_contrast(model.setup, estimates.names)[1][None], ["effect"])
    return model.infer_averages(["effect"], model.slopes(np.arange(design.n), None), plan)


def _quick_plan(model: Model, plan: Plan, reps: int | None) -> Plan:
    """Analytic errors where they are this model's default, and otherwise a short bootstrap."""
    if plan.vcov in ("none", "jackknife"):
        return plan
    if model.has_formula and model.setup.step.analytic:
        return replace(plan, vcov="analytic", reps=None, scheme=None)
    if reps is None and model.setup.design.count() > _MOST_ROWS_TO_DRAW:
        raise OptionError("The bootstrap is slow on this many rows, so it runs only with reps=.")
    return plan.bootstrapping(reps or _DRAWS)


def quick_effect(model: Model, plan: Plan, reps: int | None) -> tuple[Estimates, str]:
    """`effect_of` with quick errors, or else without any, and then the reason."""
    try:
        return effect_of(model, _quick_plan(model, plan, reps)), ""
    except BunchregError as error:
        return effect_of(model, replace(plan, vcov="none", scheme=None)), str(error)


def side_by_side(
    names: Sequence[str], effects: Sequence[Estimates], steps: Sequence[str], plan: Plan
) -> Estimates:
    """Effects from separate fits with these first `steps`, so their covariances are unknown."""
    values = np.array([effect.values[0] for effect in effects])
    estimates: Estimates = EstimatesWithGaps(tuple(names), values)
    if plan.vcov == "none":
        return estimates
    cov = np.full((len(names), len(names)), np.nan)
    np.fill_diagonal(cov, [effect.errors[0] ** 2 for effect in effects])
    kinds: dict[str, dict[str, None]] = {}
    for step, effect in zip(steps, effects, strict=True):
        if effect.cov is not None:
            draws = "" if effect.draws is None else f" with {len(effect.draws):,} draws"
            kinds.setdefault(effect.method + draws, {})[step] = None
    return replace(
        estimates,
        cov=cov,
        df=next((effect.df for effect in effects if effect.df is not None), None),
        method="by row",
        description="; ".join(f"{kind} for {listing(own, 12)}" for kind, own in kinds.items()),
    )


def merged(remarks: Sequence[tuple[str, str, str]]) -> list[str]:
    """Each remark is a heading, a message and a row. A message's first sentence is given once."""
    terms: dict[tuple[str, str], list[str]] = {}
    for heading, message, term in remarks:
        terms.setdefault((heading, message.split(". ")[0].rstrip(".")), []).append(term)
    return [f"{heading} {listing(own, 12)}: {text}." for (heading, text), own in terms.items()]
