"""How much of the user's frame a call brings into memory: all of it, some columns, or groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bunchreg.core.keywords import Data
from bunchreg.data.frames import is_lazy, readable_frame
from bunchreg.data.source import Source
from bunchreg.design.build import CELL, side_terms
from bunchreg.design.slips import telling_cuts
from bunchreg.errors import BunchregError, DataError
from bunchreg.formula.names import Resolver
from bunchreg.formula.parse import ParsedFormula, one_for_each_outcome, parse_formula
from bunchreg.formula.scope import caller_scope

_NAME_COLUMNS = ("split", "cluster", "cells", "by", "weights")  # the options that do
_HOLD_TERMS = ("first_stage", "scale", "delta_by")


class _Outline(Source):
    """The names of the columns, without rows. Any vector is taken to line up with them."""

    def __init__(self, names: list[str], like: Source | None) -> None:
        super().__init__(pd.DataFrame(index=[0], columns=names))
        if like is not None:
            self._take_names(like)

    def adopt(self, name: str, value: Any) -> bool:
        if (
            is_vector := isinstance(shape := getattr(value, "shape", None), tuple)
            and len(shape) == 1
        ):
            self.reserve(name)
        return is_vector

    def vector(self, option: str, value: Any) -> pd.Series:
        return pd.Series([0.0])


@dataclass(frozen=True)
class _Uses:
    """The columns that a call reads. An outcome that is also something else is among `others`."""

    outcomes: list[str]
    weights: list[str]
    split: list[str]
    others: list[str]


def source_for(formula: str, data: Data, options: Mapping[str, Any], grouped: bool) -> Source:
    """The data for this call."""
    if not is_lazy(data):
        whole = Source(data)
        if not grouped:
            return whole
        return _grouped(whole, _Outline(whole.own, whole), formula, options)
    from bunchreg.data.lazy import column_names

    outline = _Outline(column_names(readable_frame(data)), None)
    if grouped:
        return _grouped(data, outline, formula, options)
    if callable(options.get("expectation")):  # which may read any column
        return Source(data)
    uses = _uses(outline, formula, options)
    return Source(data, [*uses.outcomes, *uses.weights, *uses.others])


def _named(outline: Source, value: object) -> list[str]:
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items[: len(outline.own)] if isinstance(item, str) and item in outline]


def _formulas(outline: Source, formula: str, scope: Any, roles: list[str]) -> list[ParsedFormula]:
    """The formula of each outcome. One that fails here fails again in its fit, and says why."""
    outcomes = one_for_each_outcome(formula, Resolver(outline.fresh(), scope))
    outline.used_columns = {name for outcome in outcomes.values() for name in outcome.variables}
    found, failures = [], []
    for outcome in outcomes.values():
        try:
            found.append(parse_formula(outcome.formula, Resolver(outline.fresh(), scope), roles))
        except BunchregError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    return found


def _uses(outline: Source, formula: str, options: Mapping[str, Any]) -> _Uses:
    scope = caller_scope(options.get("context"))
    roles = {option: _named(outline, options.get(option)) for option in _NAME_COLUMNS}
    formulas = _formulas(outline, formula, scope, [n for names in roles.values() for n in names])
    weights = roles.pop("weights")
    outcomes: list[str] = []
    others = [name for names in roles.values() for name in names]
    for parsed in formulas:
        (outcomes if parsed.outcome.is_column else others).extend(parsed.outcome.variables)
        parts = [parsed.interest, parsed.controls, parsed.instruments]
        others += [name for effect in parsed.effects for name in effect.variables]
        others += [*parsed.marked, *(name for part in parts for name in part.variables)]
    if CELL not in outline:
        outline.reserve(CELL)
    for option in _HOLD_TERMS if formulas[0].kind == "bunch" else ():
        if options.get(option) is not None:
            others += side_terms(option, options[option], Resolver(outline, scope)).variables
    others = [name for name in dict.fromkeys(others) if name in outline.own]
    outcomes = [name for name in outcomes if name in outline.own and name not in others]
    return _Uses(outcomes, weights, roles["split"], others)


def _grouped(data: Any, outline: Source, formula: str, options: Mapping[str, Any]) -> Source:
    from bunchreg.data.engines import engine_errors
    from bunchreg.data.grouped import GroupedSource, Rows, engine_frame, is_number
    from bunchreg.data.keys import exact_keys
    from bunchreg.data.query import Query

    uses = _uses(outline, formula, options)
    with engine_errors():
        frame = engine_frame(data, [*uses.outcomes, *uses.weights, *uses.others], uses.weights)
        numbers = [name for name in (*uses.outcomes, *uses.weights) if is_number(frame, name)]
    for name in set(uses.weights) - set(numbers):
        raise DataError(
            f"grouped=True adds up the weights in {name!r}, which is not stored as numbers. "
            "Convert that column first."
        )
    # An outcome that the engine cannot add up is grouped by, like a control. That is exact too.
    outcomes = [name for name in uses.outcomes if name in numbers and name not in uses.weights]
    keys = uses.others + [name for name in uses.outcomes if name not in outcomes]
    query = Query(keys, outcomes, next(iter(uses.weights), None))
    with engine_errors(query.names):
        frame, decoders = exact_keys(
            query.columns(frame), dict(zip(query.key_words, keys, strict=True))
        )
        rows = Rows(frame, decoders, query.checked_count(frame))
        centres = dict[str, float | None](zip(outcomes, query.centres(frame), strict=True))
        source = GroupedSource(outline, query, rows, list(centres.values()))
        # A code such as 9999 would vanish in its group's mean, so a second pass keeps it apart.
        cuts = {name: telling_cuts(source.outcome_ranges(name, uses.split)) for name in outcomes}
        if any(cuts.values()):
            query = replace(query, cuts=cuts)
            source = GroupedSource(outline, query, rows, list(centres.values()))
        # One better centre is cheap. If the groups themselves lie far apart, each needs its own.
        for is_last in (False, True):
            if blurred := [name for name in outcomes if source.is_blurred(name, uses.split)]:
                centres |= {name: None if is_last else source.median(name) for name in blurred}
                source = GroupedSource(outline, query, rows, list(centres.values()))
    return source
