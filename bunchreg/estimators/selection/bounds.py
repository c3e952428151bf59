"""Bounds on structural functions and effects, where the support of V falls short."""

import itertools
from functools import partial

import numpy as np

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.keywords import Given, Levels, Numbers
from bunchreg.design.ready_made import moved_with, with_functions_of
from bunchreg.errors import OptionError
from bunchreg.estimators.selection import requests
from bunchreg.estimators.selection.answer import Answer
from bunchreg.estimators.selection.fitted import FittedStages, Functional
from bunchreg.estimators.selection.functionals import Envelope
from bunchreg.estimators.selection.headlines import feature, opening
from bunchreg.estimators.selection.outcome import FirstStage
from bunchreg.estimators.selection.population import population_of, require_identified
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import Distribution
from bunchreg.report.headline import Headline, like_the_rest


def bounds(
    fitted: FittedStages,
    x0: Levels,
    x1: Levels | None,
    quantile: Numbers | None,
    y: Numbers | None,
    population: literals.Population,
    control: literals.Support,
    variable: str | None,
    given: Given | None,
) -> tuple[Answer, dict[str, tuple[int | None, int | None]]]:
    stages, design, name = fitted.stages, fitted.stages.design, fitted.variable(variable)
    by_propensity = options.word("control", control, literals.Support) == "propensity"
    if not stages.degree:
        raise OptionError("Bounds need the control function. Fit with degree=1 or more.")
    if design.treated:
        raise OptionError(
            f"Section 3.4 has no bounds for a model with {design.point.variable} as a regressor. "
            "Use derivative(), which needs no extrapolation."
        )
    people = population_of(fitted, population, given, name, held=[name])
    if quantile is None and y is None:
        quantile = 0.5
    second = requests.asked_second_stage(fitted, quantile, y, False)
    assert isinstance(second, Distribution)
    if x1 is None:
        starts = []
        xs = requests.asked_values(fitted, name, "x0", x0)
    else:
        starts = requests.one_value(fitted, name, x0)
        xs = requests.asked_values(fitted, name, "x1", x1)
    design = with_functions_of(design, [name])
    scenarios = [Scenario(stages, design, people.rows, {name: value}) for value in [*starts, *xs]]
    require_identified(second, design, people, name, scenarios)
    envelope = Envelope(second, scenarios, people, by_propensity, bool(starts))
    axes = requests.labelled_axes(fitted, name, xs, starts[0] if starts else None, None, second)
    labels = [", ".join(label for _, label in point) for point in itertools.product(*axes.values())]
    values = fitted.value(second, envelope.ends)
    finite = np.flatnonzero(np.isfinite(values))
    names = [f"{label} ({side} bound)" for side in ("lower", "upper") for label in labels]
    places: list[int | None] = [None] * len(values)
    for position, place in enumerate(finite):
        places[place] = position
    extremes = np.array([stages.y.min(), stages.y.max()])
    if starts:
        extremes = np.ptp(stages.y) * np.array([-1, 1])
    functional = partial(_finite_part, envelope.ends, finite, extremes)
    estimates = fitted.infer(
        [names[place] for place in finite], values[finite], second, functional, percentile=False
    )
    basis = "the propensity score" if by_propensity else "V"
    if people.is_whole and by_propensity:
        basis += ", which for the whole population gives the bounds of V"
    settings = [
        ("Population", people.text),
        (
            "Bounds",
            f"any outcome is allowed for rows that lie beyond the observed range of {basis}",
        ),
        *requests.fixed_settings(fitted, None, second),
        *moved_with(design),
    ]
    pairs = zip(places[: len(labels)], places[len(labels) :], strict=True)
    ends = dict(zip(labels, pairs, strict=True))
    before = opening(name, feature(design.formula.outcome.name, second), starts, xs[0])
    headline = Headline(before, after=like_the_rest(len(labels)))
    warnings = list(design.warnings[len(stages.design.warnings) :])
    return Answer(estimates, settings, warnings, headline), ends


def _finite_part(
    ends: Functional,
    places: Ints,
    extremes: Floats,
    weights: Floats,
    first: FirstStage,
    theta: Floats,
) -> Floats:
    values = ends(weights, first, theta)[places]
    # A bound that a draw leaves open is as far out as the outcome's range allows.
    return np.where(np.isinf(values), extremes[(values > 0).astype(int)], values)
