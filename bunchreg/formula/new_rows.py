"""Rows to predict for. They join a design with no weight, so no estimate feels them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats, Ints, Values
from bunchreg.errors import DataError, OptionError, listing, nearest
from bunchreg.formula.columns import as_labels, as_numbers, codes_of
from bunchreg.formula.design import Changes, Design
from bunchreg.formula.effects import read_effects
from bunchreg.formula.encode import Variables, check_finite, unseen_levels
from bunchreg.formula.frames import Source
from bunchreg.formula.point import snap
from bunchreg.keywords import Data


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
    names += [*formula.instruments.variables] * instruments + [*formula.marked] * marked
    names += [*design.roles.get("cells", ()), *(effect.name for effect in formula.effects)]
    names += [
        other for name in names if name in design.recipes for other in design.recipes[name].sources
    ]
    return [name for name in dict.fromkeys(names) if name in design.variables]


def _refuse_unseen(name: str, unseen: list[object]) -> None:
    if unseen:
        raise DataError(
            f"{name} has the level {listing(map(repr, unseen))} in the new data, which no row of "
            "the fit has. Recode those rows, or leave them out."
        )


def _read(design: Design, source: Source, names: list[str]) -> dict[str, Values]:
    effects = {effect.name: effect.variables for effect in design.formula.effects}
    for name in (column for own in names for column in effects.get(own, [own])):
        if name not in source:
            raise DataError(
                f"The new data lack {name}.{nearest(name, source.own)} Add that column. A term "
                "that depends on other rows or on a dtype must be made as a column before fitting."
            )
    read: dict[str, Values] = dict(read_effects(design.formula, source))
    for name in names:
        old = design.variables[name]
        if isinstance(old, pd.Categorical):
            labels = pd.Categorical(read[name]) if name in read else as_labels(source.column(name))
            labels = labels.remove_unused_categories()
            places = old.categories.get_indexer(labels.categories)
            if (places < 0).any() and old.categories.astype(str).is_unique:
                # A few rows of a column of text may all look like numbers.
                by_text = old.categories.astype(str).get_indexer(labels.categories.astype(str))
                places = np.where(places < 0, by_text, places)
            _refuse_unseen(name, labels.categories[places < 0].tolist())
            codes = np.append(places, -1)[labels.codes]
            read[name] = pd.Categorical.from_codes(codes, dtype=old.dtype)
        else:
            read[name] = as_numbers(name, source.column(name), "column")
    for point in design.points:
        if point.variable in read:
            read[point.variable] = snap(read[point.variable], point.at)[0]
    return read


def _stacked(old: Values, new: Values) -> Values:
    if isinstance(old, pd.Categorical):
        return pd.Categorical.from_codes(np.append(old.codes, codes_of(new)), dtype=old.dtype)
    return np.append(old, new)


def _matrix(design: Design, variables: Variables) -> Floats:
    side = [term for terms in design.side_terms.values() for term in terms.terms]
    terms, objects = [*design.encoder.terms, *side], design.encoder.objects
    for name, unseen in unseen_levels(terms, design.variables, variables, objects).items():
        _refuse_unseen(name, unseen)
    encoded, names = design.encoder.matrix(variables), design.names(range(len(design.columns)))
    matrix = encoded[:, [design.encoder.names.index(name) for name in names]]
    for name, values in zip(names, matrix.T, strict=True):
        check_finite(name, values)
    return matrix


def join(design: Design, data: Data, instruments: bool = False, dose: bool = True) -> Joined:
    """The design and the complete rows of `data`. With `dose`, they need the marked variable."""
    source = Source(data)
    read = _read(design, source, _needed(design, instruments, dose and bool(design.points)))
    keep = ~np.any([pd.isna(values) for values in read.values()], axis=0)
    if dose and design.points:
        keep &= design.point.dose(read[design.point.variable]) >= 0
    rows, first = np.flatnonzero(keep), len(design.index)
    # What prediction does not use, such as the outcome, is filled in from a row of the fit.
    filler = np.full(len(rows), design.n - 1)
    new = {
        name: read[name][rows] if name in read else values[filler]
        for name, values in design.variables.items()
    }
    variables = {name: _stacked(values, new[name]) for name, values in design.variables.items()}
    matrix = _matrix(design, new) if len(rows) else design.matrix[:0]
    longer = replace(
        design,
        y=np.append(design.y, design.y[filler]),
        matrix=np.vstack([design.matrix, matrix]),
        weights=np.append(design.weights, np.zeros(len(rows))),
        clusters=None,
        second_clusters=None,
        rows=np.append(design.rows, first + rows),
        variables=variables,
        effects={name: codes_of(variables[name]) for name in design.effects},
    )
    if dose and design.points:
        is_free = longer.dose > 0
        longer = longer.taking(np.argsort(is_free, kind="stable"), int(np.sum(~is_free)))
    return Joined(longer, first, source.index)
