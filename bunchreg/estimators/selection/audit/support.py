"""Warnings for an estimand that needs values of the regressors and of V that are never seen."""

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.audit import check_of
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.estimators.selection.answer import Estimand
from bunchreg.estimators.selection.fitted import FittedStages
from bunchreg.estimators.selection.outcome import FirstStage
from bunchreg.estimators.selection.requests import as_text
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import Quantiles, SecondStage

_OFF_SUPPORT = 0.01  # the share of rows beyond the support of V that earns a warning
_SLACK = 0.01  # of V, past the ends that the sample happens to reach
_LEAST_BEYOND = 15  # rows
_LARGE_HEAP = 0.05  # of the selected rows, at one value of the outcome


@check_of("the values asked for", "extrapolation")
def outside_range(estimand: Estimand) -> list[Finding]:
    """A warning for values of the variable that no selected row comes near."""
    fitted, name, xs = estimand.fitted, estimand.name, estimand.xs
    design = fitted.stages.design
    if not name or design.is_categorical(name):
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


@check_of("the support of V", "outside-support")
def outside_support(estimand: Estimand) -> list[Finding]:
    """A warning if, in some scenario, many rows have a V that is never seen there."""
    fitted, name, ranks, population = (
        estimand.fitted,
        estimand.name,
        estimand.ranks,
        estimand.population,
    )
    stages = fitted.stages
    first, shares = stages.unpack(fitted.packed), population.shares(stages.design.weights)
    worst, where = 0.0, ""
    for x, scenario in zip(estimand.xs, estimand.scenarios, strict=True):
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
    elif population.is_whole and stages.design.formula.selected_only_variables:
        remedy = "Report the selected rows' effect."
    elif population.is_whole:
        remedy = "See bounds(population='all'), or report the selected rows' effect."
    message = (
        "This leaves the support of V, which is the range of it that the data show: "
        f"{where}{worst:.0%} of {who} {fate}, so their part rests on the functional form. {remedy}"
    )
    return [Finding("outside-support", message)]


@check_of("the rows beyond the quantile", "thin-tail")
def thin_tail(second: SecondStage) -> list[Finding]:
    """A warning if too few rows lie beyond a quantile for its errors to be trusted."""
    if second.levels is None:
        return []
    level, width = second.levels[np.argmax(np.abs(second.levels - 0.5))], len(second.stages.names)
    beyond = second.rows_beyond(level)
    if beyond >= max(_LEAST_BEYOND, 2 * width) or abs(level - 0.5) < 0.2:
        return []
    message = (
        f"Only about {rows(round(beyond))} lie beyond the {level:g} quantile, for {width} "
        "terms, so the estimate is unreliable and its errors too small. Ask for a less "
        "extreme quantile."
    )
    return [Finding("thin-tail", message)]


@check_of("heaps in the outcome", "heaped-outcome")
def heap_in_quantile_regression(second: SecondStage) -> list[Finding]:
    """A straight line cannot stay at a heap, as the quantile itself does."""
    stages = second.stages
    if not isinstance(second, Quantiles) or second.levels is None:
        return []
    shares = stages.design.weights[stages.reporting] / stages.design.weights[stages.reporting].sum()
    for heap in stages.heaps:
        low, high = shares @ (stages.y < heap), shares @ (stages.y <= heap)
        if high - low > _LARGE_HEAP and ((second.levels > low) & (second.levels <= high)).any():
            message = (
                f"{high - low:.0%} of the selected rows have {stages.design.formula.outcome.name} "
                f"= {heap:g}, and this quantile lies among them. A quantile regression cannot "
                "follow such a heap. Use qsf(), effect() or derivative() with "
                "method='distribution'."
            )
            return [Finding("heaped-outcome", message)]
    return []
