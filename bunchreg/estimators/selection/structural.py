"""Structural functions, their derivatives and their changes."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Level
from bunchreg.core.phrases import listing
from bunchreg.design.ready_made import moved_with, with_functions_of
from bunchreg.errors import OptionError
from bunchreg.estimators.selection import requests
from bunchreg.estimators.selection.fitted import Fitted
from bunchreg.estimators.selection.functionals import Structural
from bunchreg.estimators.selection.requests import Answer, Request, as_text
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import SecondStage
from bunchreg.numerics.weighted import spread

_OFF_SUPPORT = 0.01  # the share of rows beyond the support of V that earns a warning
_MOST_POINTS, _MOST_ROWS = 5_000, 200_000_000


def structural(fitted: Fitted, request: Request) -> Answer:
    """A structural function, its derivative, or its change from a base."""
    x, base, v, given = request.x, request.base, request.v, request.given
    derivative, controls, method = request.derivative, request.controls, request.method
    quantile, y, variable = request.quantile, request.y, request.variable
    stages, design, name = fitted.stages, fitted.stages.design, fitted.variable(variable)
    if method is not None:
        options.word("method", method, literals.QuantileMethod)
    if method == "quantile" and v is None:
        raise OptionError(
            "Quantile regression gives local quantiles only. Pass v=, or leave method= out."
        )
    if derivative and design.is_categorical(name):
        raise OptionError(f"{name} is categorical, so it has no derivative. Use effect(x0, x1).")
    if controls is not None and not isinstance(controls, Mapping):
        raise OptionError("controls must be a dict of the values to hold, such as {'age': 40}.")
    held = {fitted.variable(key): value for key, value in (controls or {}).items()}
    by_quantile_regression = v is not None and method != "distribution"
    second = requests.asked_second_stage(fitted, quantile, y, by_quantile_regression)
    ranks = None if v is None else pd.unique(options.reals("v", v, -1e-12, 1 + 1e-12))
    xs = [None] if x is None and derivative else requests.asked_values(fitted, name, "x", x)
    starts = requests.one_value(fitted, name, base)
    design = with_functions_of(design, [name, *held])
    _check_request(len(stages.used), len(xs), ranks, second)
    scenarios = []
    slope_in = name if derivative else None
    for value in [*starts, *xs]:
        changes = held if value is None else held | {name: value}
        scenarios.append(Scenario(stages, design, stages.used, changes, slope_in))
    chosen, who = requests.averaged_rows(fitted, name, given, request.bandwidth)
    step = 0.25 * spread(design.variables[name], design.weights) if derivative else None
    functional = Structural(second, scenarios, ranks, chosen, step, bool(starts))
    axes = requests.labelled_axes(fitted, name, xs, starts[0] if starts else None, ranks, second)
    points = list(itertools.product(*axes.values()))
    names = [", ".join(label for _, label in point) for point in points]
    estimates = fitted.estimates(names, second, functional)

    who += "".join(f"; {key} = {as_text(value)}" for key, value in held.items())
    settings = [("Second stage", second.description), ("Averaged over", who)]
    settings += [*requests.fixed_settings(fitted, ranks, second), *moved_with(design)]
    warnings = _support_warnings(fitted, name, [*starts, *xs], scenarios, ranks, chosen)
    warnings += [*second.thin_tail(), *design.warnings[len(stages.design.warnings) :]]
    along = max(reversed(range(len(axes))), key=lambda place: len(list(axes.values())[place]))
    lines = [
        ", ".join(label for place, (_, label) in enumerate(p) if place != along) for p in points
    ]
    grid = tuple(point[along][0] for point in points)
    series = tuple(lines) if len(set(lines)) > 1 else ()
    return Answer(estimates, settings, warnings, grid, list(axes)[along], series)


def _support_warnings(
    fitted: Fitted,
    name: str,
    xs: Sequence[Level | None],
    scenarios: Sequence[Scenario],
    ranks: Floats | None,
    chosen: Floats | float,
) -> list[Finding]:
    stages, design = fitted.stages, fitted.stages.design
    first, mass = stages.unpack(fitted.packed), design.weights[stages.used] * chosen
    own, warnings = stages.oriented(first.v), []
    seen = design.variables[name][stages.used]
    if not design.is_categorical(name) and (
        far := [x for x in xs if x is not None and not seen.min() <= x <= seen.max()]
    ):
        message = (
            f"{name} = {listing(map(as_text, far))} is outside the selected rows' range, so "
            "this is an extrapolation."
        )
        warnings.append(Finding("extrapolation", message))
    worst, where = 0.0, ""
    for x, scenario in zip(xs, scenarios, strict=True):
        least = scenario.unselected_range(first)[0]
        for v in [None] if ranks is None else ranks:
            rank = own if v is None else stages.oriented(v)
            share = np.average((rank < least) | (rank > own.max() + 0.01), weights=mass)
            if share > worst and (x is not None or v is not None):
                worst = share
                asked = ((name, x), ("v", v))
                where = ", ".join(f"{key} = {as_text(at)}" for key, at in asked if at is not None)
    if worst > _OFF_SUPPORT and stages.degree:
        message = (
            f"This leaves the support of V: at {where}, {worst:.0%} of the rows would never be "
            "selected, so their part rests on the functional form. See bounds(), or use given=."
        )
        warnings.append(Finding("outside-support", message))
    return warnings


def _check_request(rows: int, values: int, ranks: Floats | None, second: SecondStage) -> None:
    sizes = [len(part) for part in (ranks, second.levels, second.y) if part is not None]
    if (points := values * math.prod(sizes)) > _MOST_POINTS or values * rows > _MOST_ROWS:
        raise OptionError(
            f"This asks for {points:,} estimates on {rows:,} rows. The limit is {_MOST_POINTS:,}, "
            f"and {_MOST_ROWS:,} rows over all values of the variable. Use a coarser grid."
        )
