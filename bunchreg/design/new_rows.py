"""Other rows than the fit's, read and encoded as the fit read its own."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Mask, Values
from bunchreg.core.phrases import listing, nearest
from bunchreg.data.columns import as_numbers, codes_of
from bunchreg.data.labels import relabel
from bunchreg.data.source import Source
from bunchreg.design.counterfactual import Changes
from bunchreg.design.design import Design
from bunchreg.design.effects import crossed_labels
from bunchreg.design.encode import Variables, check_columns, factors_of, levels_of
from bunchreg.design.point import snap
from bunchreg.design.reading import refuse_unseen
from bunchreg.design.selected import as_if_selected
from bunchreg.errors import DataError, OptionError
from bunchreg.numerics.sparse import Matrix


def lacking(design: Design, changes: Changes) -> Mask:
    """The rows with no value of a `selected_only()` variable that `changes` leaves free."""
    if design.is_filled is None or set(design.formula.selected_only_variables) <= set(changes):
        return np.zeros(design.n, dtype=bool)
    return design.is_filled


def checked_changes(at: Changes | None, allowed: list[str], why: str = "") -> Changes:
    """The user's `at=`, which sets each of some variables to one value."""
    if at is not None and not isinstance(at, Mapping):
        raise OptionError(f"at must be a dict, such as {{{allowed[0]!r}: 0}}.")
    for name, value in (at or {}).items():
        if name not in allowed:
            raise OptionError(
                f"at= cannot set {name!r}.{nearest(name, allowed)} It takes "
                f"{listing(allowed)}{why}."
            )
        if np.ndim(value) or value is None:
            raise OptionError(f"at= takes one value for {name}. Make one call for each.")
    return at or {}


def needed(design: Design, instruments: bool, marked: bool) -> list[str]:
    """The variables that new rows must have."""
    formula = design.formula
    parts = [formula.interest, formula.controls, *design.side_terms.values()]
    names = [name for part in parts for name in part.variables]
    names += formula.instruments.variables if instruments else []
    names += formula.marked if marked else []
    names += [*design.roles.get("cells", ()), *(effect.name for effect in formula.effects)]
    names += [
        other for name in names if name in design.recipes for other in design.recipes[name].sources
    ]
    return [name for name in dict.fromkeys(names) if name in design.variables]


def _column(design: Design, source: Source, name: str) -> pd.Series:
    """A column of the new data, or a term that the fit computed from some."""
    for computed in design.reading.computed:
        if computed.name == name and name not in source:
            return computed.on(lambda own: _column(design, source, own), design.encoder.objects)
    if name not in source:
        raise DataError(f"The new data lack {name}.{nearest(name, source.own)} Add that column.")
    return source.column(name)


def read(design: Design, source: Source, name: str, is_strict: bool = True) -> Values:
    """A variable as the fit read it.

    A level that the fit set aside becomes missing. So does an unseen one, or it is refused.
    """
    old, reading = design.variables[name], design.reading
    if not isinstance(old, pd.Categorical):
        values = as_numbers(name, _column(design, source, name), "column")
        at = next((point.at for point in design.points if point.variable == name), None)
        return values if at is None else snap(values, at, like=old)[0]
    effects = {effect.name: effect.variables for effect in design.formula.effects}
    seen = reading.levels[name]
    parts = (
        {part: reading.parts[part] for part in effects[name]} if name in effects else {name: seen}
    )
    labels = crossed_labels(
        [relabel(part, _column(design, source, part), known) for part, known in parts.items()]
    ).remove_unused_categories()
    if is_strict:
        refuse_unseen(name, labels.categories[seen.get_indexer(labels.categories) < 0].tolist())
    places = old.categories.get_indexer(labels.categories)
    return pd.Categorical.from_codes(np.append(places, -1)[labels.codes], dtype=old.dtype)


def have_levels(design: Design, new: Variables, is_strict: bool = True) -> Mask:
    """Which rows have only levels that the fit estimated, in terms such as C(age // 10) too."""
    side = [term for terms in design.side_terms.values() for term in terms.terms]
    keep = np.ones(len(next(iter(new.values()))), dtype=bool)
    for factor in factors_of([*design.encoder.terms, *side]):
        if not set(factor.variables) <= set(new):
            continue  # the estimator supplies it
        used = levels_of(factor, design.variables, design.encoder.objects)
        if used is not None:
            own = levels_of(factor, new, design.encoder.objects)
            assert own is not None
            is_new = ~own.isin(used)
            seen = design.reading.levels.get(factor.name, used)
            if is_strict:
                refuse_unseen(factor.name, own[is_new & ~own.isin(seen)].unique().tolist())
            keep &= ~is_new
    return keep


def stacked(old: Values, new: Values) -> Values:
    """A variable's values in the old rows and then in the new."""
    if isinstance(old, pd.Categorical):
        return pd.Categorical.from_codes(np.append(old.codes, codes_of(new)), dtype=old.dtype)
    return np.append(old, new)


def matrix_of(design: Design, variables: Variables, places: Sequence[int]) -> Matrix:
    """Some of the design's columns, in other rows."""
    names = design.names(places)
    if design.formula.kind == "select" and design.treated:
        name = design.point.variable
        is_out = design.point.dose(variables[name]) <= 0
        variables = as_if_selected(
            variables, name, is_out, design.variables[name][design.unbunched]
        )
    matrix = design.encoder.matrix(variables, names, design.is_sparse)
    check_columns(names, matrix)
    return matrix


def columns_read(design: Design) -> list[str]:
    """Every column of new data that may be asked for."""
    return [*design.variables, *design.reading.parts, *design.reading.inputs]


def filled(design: Design, known: Variables, count: int) -> dict[str, Values]:
    """All the design's variables. Those that are not needed come from one row of the fit."""
    filler = np.full(count, design.n - 1)
    return {n: known[n] if n in known else own[filler] for n, own in design.variables.items()}
