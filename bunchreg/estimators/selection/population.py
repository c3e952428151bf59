"""Whom an average runs over: the selected rows or everyone, and perhaps only some of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from bunchreg.core import literals, options
from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.keywords import Given, Level
from bunchreg.core.phrases import listing, nearest
from bunchreg.design.design import Design
from bunchreg.design.estimable import require_known
from bunchreg.errors import EstimationError, OptionError
from bunchreg.estimators.selection.fitted import FittedStages
from bunchreg.estimators.selection.outcome import FirstStage, Ranks, Stages, relations_among
from bunchreg.estimators.selection.requests import as_text, one_value
from bunchreg.estimators.selection.scenario import Scenario
from bunchreg.estimators.selection.second_stages import Mean, SecondStage
from bunchreg.numerics.weighted import spread

_MOST_DISCRETE = 30


@dataclass(frozen=True)
class Population:
    """Some rows of the design, and each one's part in an average before its weight."""

    rows: Ints
    chosen: Floats | float
    is_whole: bool
    text: str

    def shares(self, weights: Floats) -> Floats:
        """Each row's share of the average."""
        mass = weights[self.rows] * self.chosen
        return mass / mass.sum()

    def ranks(self, stages: Stages, first: FirstStage, weights: Floats) -> Ranks:
        """V is unseen where a row is not selected, but among everyone it is uniform at any Z."""
        shares = self.shares(weights)
        return stages.uniform_above(0 * shares, shares) if self.is_whole else [(first.v, shares)]


def population_of(
    fitted: FittedStages,
    population: literals.Population,
    given: Given | None,
    name: str,
    bandwidth: float | None = None,
    held: Collection[str] = (),
) -> Population:
    """The user's `population=` and `given=`. A bare value is one of the variable `name`.

    The variables that are `held` are set to one value in every row.
    """
    stages, design = fitted.stages, fitted.stages.design
    is_whole = options.word("population", population, literals.Population) == "all"
    if is_whole and len(stages.basis.kept) < len(design.regressors):
        raise EstimationError(
            "Some controls never vary among the selected rows, so nothing is known of the whole "
            "population. Merge their levels."
        )
    if is_whole and (free := [n for n in design.formula.selected_only_variables if n not in held]):
        raise OptionError(
            f"Rows that are not selected have no value of {listing(free)}. For the whole "
            "population, hold that at one value with controls= in asf(), qsf(), effect() or "
            "derivative(). Otherwise leave population= out."
        )
    rows = np.arange(design.n) if is_whole else stages.used
    text = f"all {design.n:,} rows, selected or not" if is_whole else fitted.population
    values = given if isinstance(given, Mapping) else {} if given is None else {name: given}
    chosen: Floats | float = 1.0
    conditions: list[str] = []
    kind = "row" if is_whole else "selected row"
    for key, value in values.items():
        _check_given(fitted, key, is_whole)
        if isinstance(given, Mapping) and isinstance(value, list | tuple):
            levels = [one_value(fitted, key, own, "given")[0] for own in value]
            seen = np.asarray(design.variables[key][rows])
            if absent := [as_text(level) for level in levels if level not in seen]:
                raise OptionError(
                    f"No {kind} has {key} = {listing(absent)}. Leave it out of given=."
                )
            chosen = chosen * np.isin(seen, levels)
            conditions.append(f"{key} = {' or '.join(map(as_text, levels))}")
            continue
        value = cast(Level, value)  # whatever else it is, that is refused next
        part, condition = _near(fitted, rows, key, value, bandwidth, len(values) == 1)
        if isinstance(given, Mapping) and not design.is_categorical(key):
            _check_range(
                key, one_value(fitted, key, value, "given")[0], design.variables[key][rows], kind
            )
        chosen, conditions = chosen * part, [*conditions, condition]
    if not np.any(chosen):
        raise OptionError(
            f"given={given!r} matches no {kind}. Choose a value that {listing(values)} takes."
        )
    text = f"those of {text} with {' and '.join(conditions)}" if conditions else text
    return Population(rows, chosen, is_whole, text)


def _check_given(fitted: FittedStages, name: str, is_whole: bool) -> None:
    design = fitted.stages.design
    known = [*design.control_variables, *design.formula.instruments.variables]
    known = list(dict.fromkeys([*known, design.point.variable]))
    known += [effect.name for effect in design.formula.effects if effect.name not in known]
    if name not in known:
        raise OptionError(
            f"given= names {name!r}, which is no regressor or instrument of the model."
            f"{nearest(name, known)} It takes {listing(known, 12)}. For another column, add it to "
            "the formula, with an interaction if the effect may differ by it."
        )
    if is_whole and (
        design.follows_treatment(name) or name in design.formula.selected_only_variables
    ):
        raise OptionError(
            f"given= cannot name {name} for the whole population, since that variable tells who is "
            "selected. Leave population= out."
        )


def _check_range(name: str, value: Level, seen: Floats, kind: str) -> None:
    """A kernel would otherwise answer for the rows at the edge of the range."""
    if not seen.min() <= value <= seen.max():
        raise OptionError(
            f"given= matches no {kind}: among those, {name} runs from {seen.min():.4g} "
            f"to {seen.max():.4g}. Choose a value in that range."
        )


def _near(
    fitted: FittedStages,
    rows: Ints,
    name: str,
    given: Level,
    bandwidth: float | None,
    is_alone: bool,
) -> tuple[Floats, str]:
    """K(x₀) of section 4.3: the rows with a value, or for a continuous variable those near it."""
    design = fitted.stages.design
    if given is None:
        raise OptionError(f"given= needs a value for {name}. Give one, or leave {name} out.")
    given, values = one_value(fitted, name, given, "given")[0], design.variables[name][rows]
    is_asked = bandwidth is not None and is_alone
    if design.is_categorical(name) or not (is_asked or len(np.unique(values)) > _MOST_DISCRETE):
        return np.asarray(values == given, dtype=float), f"{name} = {as_text(given)}"
    weights = design.weights[rows]
    if bandwidth is None:
        width = 2.34 * spread(values, weights) * weights.sum() ** -0.25
    else:
        width = options.real("bandwidth", bandwidth, 0)
    kernel = np.maximum(1 - ((values - given) / width) ** 2, 0)
    return kernel, f"{name} near {given:g} (bandwidth {width:.3g})"


def require_identified(
    second: SecondStage,
    design: Design,
    people: Population,
    name: str,
    scenarios: Sequence[Scenario],
    from_first: bool = False,
) -> None:
    """Refuse scenarios that the outcome equation cannot tell. `design` is theirs.

    `from_first` says that each is compared with the first.
    """
    stages, width = second.stages, len(design.encoder.names) - len(design.with_role("instrument"))
    if len(stages.basis.kept) == len(design.regressors) == width:
        return
    relations = relations_among(design, stages.reporting)
    rows = people.rows[np.broadcast_to(people.chosen, len(people.rows)) > 0]
    is_unknown, is_mean = np.zeros(len(rows), dtype=bool), isinstance(second, Mean)
    for scenario in scenarios:
        changes = scenario.changes
        if scenario.slope is not None:
            others = {key: value for key, value in changes.items() if key != name}
            is_unknown |= relations.unknown_slopes(rows, name, changes.get(name), others)
        # What is unknown in a mean's level may cancel from its slope or its change.
        if is_mean and from_first:
            is_unknown |= relations.unknown_moves(rows, [(scenarios[0].changes, changes)])
        elif not (is_mean and scenario.slope is not None):
            is_unknown |= relations.unknown_levels(rows, changes)
    require_known(design, name, rows, is_unknown)
