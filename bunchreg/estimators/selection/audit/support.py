"""Warnings for an estimand that needs values of the regressors and of V that are never seen."""

from collections.abc import Sequence

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Level
from bunchreg.core.phrases import listing
from bunchreg.estimators.selection.fitted import FittedStages
from bunchreg.estimators.selection.outcome import FirstStage
from bunchreg.estimators.selection.population import Population
from bunchreg.estimators.selection.requests import as_text
from bunchreg.estimators.selection.scenario import Scenario

_OFF_SUPPORT = 0.01  # the share of rows beyond the support of V that earns a warning
_SLACK = 0.01  # of V, past the ends that the sample happens to reach


def outside_range(fitted: FittedStages, name: str, xs: Sequence[Level | None]) -> list[Finding]:
    """A warning for values of the variable that no selected row comes near."""
    design = fitted.stages.design
    if design.is_categorical(name):
        return []
    seen = design.variables[name][fitted.stages.used]
    far = [x for x in xs if x is not None and not seen.min() <= x <= seen.max()]
    message = (
        f"{name} = {listing(map(as_text, far))} is outside the selected rows' range, so "
        "this is an extrapolation."
    )
    return [Finding("extrapolation", message)] if far else []


def _support(fitted: FittedStages, scenario: Scenario, first: FirstStage) -> tuple[Floats, Floats]:
    """For each row in a scenario, the least and the greatest rank along the dose that is seen."""
    stages = fitted.stages
    if stages.design.treated:
        least, most = scenario.rank_range()
        return least - _SLACK, most + _SLACK
    least = scenario.unselected_range(first)[0]
    return least, np.full(len(least), stages.oriented(first.v).max() + _SLACK)


def outside_support(
    fitted: FittedStages,
    name: str,
    xs: Sequence[Level | None],
    scenarios: Sequence[Scenario],
    ranks: Floats | None,
    population: Population,
) -> list[Finding]:
    """A warning if, in some scenario, many rows have a V that is never seen there."""
    stages = fitted.stages
    first, shares = stages.unpack(fitted.packed), population.shares(stages.design.weights)
    worst, where = 0.0, ""
    for x, scenario in zip(xs, scenarios, strict=True):
        least, most = _support(fitted, scenario, first)
        for v in [None] if ranks is None else ranks:
            if v is None and population.is_whole:
                share = shares @ (np.maximum(least, 0) + np.maximum(1 - most, 0))
            elif v is None and x is None:
                continue  # each row is then where it was seen
            else:
                rank = stages.oriented(first.v if v is None else v)
                share = shares @ ((rank < least) | (rank > most))
            if share > worst:
                asked = [
                    f"{k} = {as_text(at)}" for k, at in ((name, x), ("v", v)) if at is not None
                ]
                worst, where = share, f"at {', '.join(asked)}, " if asked else ""
    if not (worst > _OFF_SUPPORT and stages.degree):
        return []
    who = "the whole population" if population.is_whole else "the rows"
    fate, remedy = "would never be selected", "See bounds(), or use given=."
    if stages.design.treated:
        fate = f"would never be seen with that {stages.design.point.variable}"
        remedy = "derivative() among the selected rows needs no such values."
    elif population.is_whole:
        remedy = "See bounds(population='all'), or report the selected rows' effect."
    message = (
        "This leaves the support of V, which is the range of it that the data show: "
        f"{where}{worst:.0%} of {who} {fate}, so their part rests on the functional form. {remedy}"
    )
    return [Finding("outside-support", message)]
