"""Rows to predict for. They join a design with no weight, so no estimate feels them."""

from collections.abc import Mapping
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
from bunchreg.errors import DataError, OptionError
from bunchreg.numerics.sparse import (
    Matrix,
    one_above_other,
)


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


def _needed(design: Design, instruments: bool, marked: bool) -> list[str]:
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


def _read(design: Design, source: Source, name: str) -> Values:
    """A variable as the fit read it. A level that the fit set aside becomes missing."""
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
    refuse_unseen(name, labels.categories[seen.get_indexer(labels.categories) < 0].tolist())
    places = old.categories.get_indexer(labels.categories)
    return pd.Categorical.from_codes(np.append(places, -1)[labels.codes], dtype=old.dtype)


def _have_levels(design: Design, new: Variables) -> Mask:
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
            refuse_unseen(factor.name, own[is_new & ~own.isin(seen)].unique().tolist())
            keep &= ~is_new
    return keep


def _would_be_used(design: Design, source: Source) -> Mask:
    """False for rows that a fit sets aside for their dose or their weight, if the data show it."""
    keep = np.ones(len(source.index), dtype=bool)
    if design.formula.kind == "bunch" and design.point.variable in source:
        keep &= ~(design.point.dose(_read(design, source, design.point.variable)) < 0)
    for name in design.roles.get("weights", ()):
        if name in source:
            keep &= as_numbers(name, source.column(name), "weights column") != 0
    return keep


def _stacked(old: Values, new: Values) -> Values:
    if isinstance(old, pd.Categorical):
        return pd.Categorical.from_codes(np.append(old.codes, codes_of(new)), dtype=old.dtype)
    return np.append(old, new)


def _matrix(design: Design, variables: Variables) -> Matrix:
    names = design.column_names
    matrix = design.encoder.matrix(variables, names, design.is_sparse)
    check_columns(names, matrix)
    return matrix


def join(design: Design, data: Data, instruments: bool = False, dose: bool = True) -> Joined:
    """The design and the usable rows of `data`. With `dose`, they need the marked variable."""
    reading, dose = design.reading, dose and bool(design.points)
    inputs = [own.name for term in reading.computed for own in term.inputs.values()]
    source, known = Source(data, [*design.variables, *reading.parts, *inputs]), reading.fingerprints
    if known and all(n in source and fingerprint(source.column(n)) == known[n] for n in known):
        return unjoined(design)
    for name in design.reading.refused:
        raise depends_on_rows(name)
    read = {name: _read(design, source, name) for name in _needed(design, instruments, dose)}
    keep = _would_be_used(design, source) & ~np.any([pd.isna(v) for v in read.values()], axis=0)
    if dose:
        keep &= design.point.dose(read[design.point.variable]) >= 0

    def variables_in(rows: Ints) -> dict[str, Values]:
        # What prediction does not use, such as the outcome, is filled in from a row of the fit.
        filler = np.full(len(rows), design.n - 1)
        return {
            name: read[name][rows] if name in read else values[filler]
            for name, values in design.variables.items()
        }

    rows, first = np.flatnonzero(keep), len(design.index)
    rows = rows[_have_levels(design, variables_in(rows))] if len(rows) else rows
    new = variables_in(rows)
    variables = {name: _stacked(values, new[name]) for name, values in design.variables.items()}
    matrix = _matrix(design, new) if len(rows) else design.stored[:0]
    longer = replace(
        design,
        y=np.append(design.y, np.full(len(rows), design.y[-1])),
        stored=one_above_other(design.stored, matrix),
        weights=np.append(design.weights, np.zeros(len(rows))),
        clusters=None,
        second_clusters=None,
        stand_ins=design.stand_ins and design.stand_ins.with_empty(len(rows)),
        rows=np.append(design.rows, first + rows),
        variables=variables,
        effects={name: codes_of(variables[name]) for name in design.effects},
    )
    if dose:
        is_free = longer.dose > 0
        longer = longer.taking(np.argsort(is_free, kind="stable"), int(np.sum(~is_free)))
    return Joined(longer, first, source.index)
