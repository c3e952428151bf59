"""From the arguments of a selection result's methods to estimates with labels."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats
from bunchreg.core.keywords import Given, Level, Levels, Numbers
from bunchreg.errors import OptionError
from bunchreg.estimators.selection.fitted import FittedStages
from bunchreg.estimators.selection.second_stages import SecondStage, second_stage


@dataclass(frozen=True)
class Request:
    """The arguments of a result's methods, which `SelectionResult` describes."""

    x: Levels | None
    v: Numbers | None
    given: Given | None
    variable: str | None
    controls: Mapping[str, Level] | None
    bandwidth: float | None
    population: literals.Population
    _: KW_ONLY
    base: Level | None = None
    quantile: Numbers | None = None
    y: Numbers | None = None
    derivative: bool = False
    method: literals.QuantileMethod | None = None


def as_text(value: Level | None) -> str:
    return f"{value:g}" if isinstance(value, float | int | np.number) else str(value)


def asked_values(
    fitted: FittedStages, name: str, option: str, values: Levels | None
) -> list[Level]:
    design = fitted.stages.design
    if isinstance(design.variables[name], pd.Categorical):
        return list(dict.fromkeys(np.ravel(np.array(values, dtype=object))))
    numbers = float(values) if isinstance(values, bool) else values
    return pd.unique(options.reals(option, numbers)).tolist()


def asked_second_stage(
    fitted: FittedStages, quantile: Numbers | None, y: Numbers | None, by_quantile_regression: bool
) -> SecondStage:
    if quantile is not None and y is not None:
        raise OptionError("quantile= and y= are alternatives. Leave one out.")
    levels = None if quantile is None else pd.unique(options.reals("quantile", quantile, 0, 1))
    values = None if y is None else pd.unique(options.reals("y", y))
    return second_stage(fitted.stages, levels, values, by_quantile_regression)


def labelled_axes(
    fitted: FittedStages,
    name: str,
    xs: Sequence[Level | None],
    base: Level | None,
    v: Floats | None,
    second: SecondStage,
) -> dict[str, list[tuple[Level | None, str]]]:
    """Each dimension of a request, as values with their labels."""
    start = f"{name} = " if base is None else f"{name}: {as_text(base)} → "
    outcome = fitted.stages.design.formula.outcome.name
    axes = {name: [(x, name if x is None else start + as_text(x)) for x in xs]}
    # A single v or quantile is named in the summary, so that tables can line such results up.
    for key, title, values in (
        ("v", "V", v),
        ("quantile", "Quantile", second.levels),
        (outcome, f"{outcome} ", second.y),
    ):
        if values is not None and len(values) > 1:
            relation = "≤" if values is second.y else "="
            axes[title] = [(value, f"{key} {relation} {value:g}") for value in values]
    return axes


def one_value(
    fitted: FittedStages, name: str, base: Levels | None, option: str = "x0"
) -> list[Level]:
    starts = [] if base is None else asked_values(fitted, name, option, base)
    if len(starts) > 1:
        raise OptionError(f"{option} takes one value. Make one call for each.")
    return starts


def fixed_settings(
    fitted: FittedStages, ranks: Floats | None, second: SecondStage
) -> list[tuple[str, str]]:
    pairs = (("At V", ranks), ("At quantile", second.levels), ("At outcome", second.y))
    return [
        (label, f"{values[0]:g}")
        for label, values in pairs
        if values is not None and len(values) == 1
    ]
