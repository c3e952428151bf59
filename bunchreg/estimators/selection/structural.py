"""Structural functions, their derivatives and their changes."""

import itertools
import math
from collections.abc import Mapping

import pandas as pd

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats
from bunchreg.design.ready_made import moved_with, with_functions_of
from bunchreg.errors import OptionError
from bunchreg.estimators.selection import requests
from bunchreg.estimators.selection.answer import Answer, Estimand
from bunchreg.estimators.selection.fitted import FittedStages
from bunchreg.estimators.selection.functionals import Structural
from bunchreg.estimators.selection.headlines import feature, opening
from bunchreg.estimators.selection.population import population_of, require_identified
from bunchreg.estimators.selection.requests import Request, as_text
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import SecondStage
from bunchreg.numerics.weighted import spread
from bunchreg.report.headline import Headline, like_the_rest

_MOST_POINTS, _MOST_ROWS = 5_000, 200_000_000


def structural(fitted: FittedStages, request: Request) -> Answer:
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
    population = population_of(
        fitted,
        request.population,
        given,
        name,
        request.bandwidth,
        [*held, *[name] * (x is not None)],
    )
    is_set = design.point.variable in held or (name == design.point.variable and x is not None)
    if population.is_whole and design.treated and not is_set:
        raise OptionError(
            f"{design.point.variable} is a regressor, and rows that are not selected have no value "
            f"of it to keep. For the whole population, hold it at one value in controls=."
        )
    _check_request(len(population.rows), len(xs), ranks, second)
    scenarios = []
    slope_in = name if derivative else None
    for value in [*starts, *xs]:
        changes = held if value is None else held | {name: value}
        scenarios.append(Scenario(stages, design, population.rows, changes, slope_in))
    if (slope := scenarios[0].slope) is not None and x is None and not slope.change.any():
        raise OptionError(
            f"{name} enters the formula only through dummies or bins, so it has no slope. Use "
            "effect(x0, x1), with a value on each side of a cutoff."
        )
    require_identified(second, design, population, name, scenarios, bool(starts))
    step = 0.25 * spread(design.variables[name], design.weights) if derivative else None
    functional = Structural(second, scenarios, ranks, population, step, bool(starts))
    axes = requests.labelled_axes(fitted, name, xs, starts[0] if starts else None, ranks, second)
    points = list(itertools.product(*axes.values()))
    names = [", ".join(label for _, label in point) for point in points]
    estimates = fitted.estimates(names, second, functional)

    who = population.text + "".join(f"; {key} = {as_text(value)}" for key, value in held.items())
    settings = [("Second stage", second.description), ("Averaged over", who)]
    settings += [*requests.fixed_settings(fitted, ranks, second), *moved_with(design)]
    warnings = list(design.warnings[len(stages.design.warnings) :])
    estimand = Estimand(fitted, second, name, [*starts, *xs], scenarios, ranks, population)
    along = max(reversed(range(len(axes))), key=lambda place: len(list(axes.values())[place]))
    lines = [
        ", ".join(label for place, (_, label) in enumerate(p) if place != along) for p in points
    ]
    grid = tuple(point[along][0] for point in points)
    series = tuple(lines) if len(set(lines)) > 1 else ()
    what = feature(design.formula.outcome.name, second)
    before = opening(name, what, starts, xs[0], derivative, ranks)
    headline = Headline.of(before, estimates, after=f", among {who}{like_the_rest(len(names))}")
    return Answer(
        estimates, settings, warnings, headline, grid, list(axes)[along], series, estimand
    )


def _check_request(rows: int, values: int, ranks: Floats | None, second: SecondStage) -> None:
    sizes = [len(part) for part in (ranks, second.levels, second.y) if part is not None]
    if (points := values * math.prod(sizes)) > _MOST_POINTS or values * rows > _MOST_ROWS:
        raise OptionError(
            f"This asks for {points:,} estimates on {rows:,} rows. The limit is {_MOST_POINTS:,}, "
            f"and {_MOST_ROWS:,} rows over all values of the variable. Use a coarser grid."
        )
