"""Rows to predict for. They join a design with no weight, so no estimate feels them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask, Values
from bunchreg.core.keywords import Data
from bunchreg.core.phrases import listing, nearest
from bunchreg.data.columns import as_numbers, codes_of
from bunchreg.data.labels import relabel
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import needs_rows
from bunchreg.design.counterfactual import Changes
from bunchreg.design.design import Design
from bunchreg.design.effects import crossed_labels
from bunchreg.design.encode import Variables, check_columns, factors_of, levels_of
from bunchreg.design.point import snap
from bunchreg.design.reading import depends_on_rows, fingerprint, refuse_unseen
from bunchreg.design.selected import as_if_selected, blank_unless_selected
from bunchreg.errors import DataError, OptionError
from bunchreg.numerics.sparse import Matrix, one_above_other


@dataclass(frozen=True)
class Joined:
    """A design with new rows, whose `rows` count on from the end of the user's own."""

    design: Design
    first: int  # the number that the first new row has
    index: pd.Index  # of the new data

    def series(self, rows: Ints, values: Floats) -> pd.Series:
        """The values of the new rows among `rows`, on the new data's index."""
        found, is_new = np.full(len(self.index), np.nan), rows >= self.first
        found[rows[is_new] - self.first] = values[is_new]
        return pd.Series(found, self.index, name="fitted")


def unjoined(design: Design) -> Joined:
    """The design's own rows as the ones to predict for."""
    if design.stand_ins is not None:
        raise needs_rows(
            "predict() for the fit's own rows", "Pass the rows to predict for in data="
        )
    return Joined(design, 0, design.index)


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


def _would_be_used(design: Design, source: Source) -> Mask:
    """False for rows that a fit sets aside for their dose or their weight, if the data show it."""
    keep = np.ones(len(source.index), dtype=bool)
    if design.formula.kind == "bunch" and design.point.variable in source:
        keep &= ~(design.point.dose(read(design, source, design.point.variable)) < 0)
    for name in design.roles.get("weights", ()):
        if name in source:
            keep &= as_numbers(name, source.column(name), "weights column") != 0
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


def _with_selected_only(
    design: Design, source: Source, found: Variables
) -> tuple[dict[str, Values], Mask]:
    """The variables with a filler in the rows that have no value of these; and those rows."""
    only, point = [n for n in design.formula.selected_only_variables if n in found], design.point
    is_out = np.zeros(len(source.index), dtype=bool)
    if point.variable in source:
        is_out = point.dose(read(design, source, point.variable)) <= 0
    is_filled = is_out | np.any([pd.isna(found[name]) for name in only], axis=0)
    variables = dict(found)
    for name in only:
        variables[name] = found[name].copy()
        variables[name][is_filled] = design.variables[name][-1]
    return variables, is_filled


def join(
    design: Design,
    data: Data,
    instruments: bool = False,
    dose: bool = True,
    held: Collection[str] = (),
) -> Joined:
    """The design and the usable rows of `data`. With `dose`, they need the marked variable.

    They may lack the variables that the caller will hold at one value.
    """
    source, dose = Source(data, columns_read(design)), dose and bool(design.points)
    known = design.reading.fingerprints
    if known and all(n in source and fingerprint(source.column(n)) == known[n] for n in known):
        return unjoined(design)
    for name in design.reading.refused:
        raise depends_on_rows(name)
    names = [
        name for name in needed(design, instruments, dose) if name in source or name not in held
    ]
    only = [name for name in design.formula.selected_only_variables if name in names]
    is_filled = np.zeros(len(source.index), dtype=bool)
    if only and design.point.variable in source:
        source = blank_unless_selected(source, design.formula, [])
    found = {name: read(design, source, name, name not in only) for name in names}
    if only:
        found, is_filled = _with_selected_only(design, source, found)
    keep = _would_be_used(design, source) & ~np.any([pd.isna(v) for v in found.values()], axis=0)
    if dose:
        keep &= design.point.dose(found[design.point.variable]) >= 0

    def variables_in(rows: Ints) -> dict[str, Values]:
        return filled(design, {name: values[rows] for name, values in found.items()}, len(rows))

    rows, first = np.flatnonzero(keep), len(design.index)
    rows = rows[have_levels(design, variables_in(rows))] if len(rows) else rows
    new = variables_in(rows)
    variables = {name: stacked(values, new[name]) for name, values in design.variables.items()}
    matrix = matrix_of(design, new, range(len(design.columns))) if len(rows) else design.stored[:0]
    longer = replace(
        design,
        y=np.append(design.y, np.full(len(rows), design.y[-1])),
        stored=one_above_other(design.stored, matrix),
        weights=np.append(design.weights, np.zeros(len(rows))),
        clusters=None,
        second_clusters=None,
        is_filled=None
        if design.is_filled is None
        else np.append(design.is_filled, is_filled[rows]),
        stand_ins=design.stand_ins and design.stand_ins.with_empty(len(rows)),
        rows=np.append(design.rows, first + rows),
        variables=variables,
        effects={name: codes_of(variables[name]) for name in design.effects},
    )
    if dose:
        is_free = longer.dose > 0
        longer = longer.taking(np.argsort(is_free, kind="stable"), int(np.sum(~is_free)))
    return Joined(longer, first, source.index)
