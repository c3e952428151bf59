"""Rows to predict for. They join a design with no weight, so no estimate feels them."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Ints, Mask, Values
from bunchreg.core.keywords import Data
from bunchreg.data.columns import as_numbers, codes_of
from bunchreg.data.frames import PIECE
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import needs_rows
from bunchreg.design.design import Design
from bunchreg.design.encode import Variables
from bunchreg.design.new_rows import (
    columns_read,
    filled,
    have_levels,
    matrix_of,
    needed,
    read,
    stacked,
)
from bunchreg.design.reading import depends_on_rows, fingerprint
from bunchreg.design.selected import blank_unless_selected
from bunchreg.numerics.sparse import one_above_other

# From a design to the value of each of its rows. New rows count on from the end of the user's own.
Predictor: TypeAlias = Callable[[Design], pd.Series]


def predicted(
    design: Design,
    data: Data | None,
    predictor: Predictor,
    *,
    instruments: bool = False,
    dose: bool = True,
    held: Collection[str] = (),
) -> pd.Series:
    """The `predictor`'s values for the rows of `data`, or else for the design's own.

    With `dose`, the rows need the marked variable. They may lack those that are `held` fixed.
    """
    source = None if data is None else Source(data, columns_read(design))
    if source is None or _is_own(design, source):
        if design.stand_ins is not None:
            raise needs_rows(
                "predict() for the fit's own rows", "Pass the rows to predict for in data="
            )
        own = predictor(design).reindex(range(len(design.index)))
        return pd.Series(own.to_numpy(), design.index, name="fitted")
    dose, first = dose and bool(design.points), len(design.index)
    names = [n for n in needed(design, instruments, dose) if n in source or n not in held]
    found, is_filled, rows = _usable_rows(design, source, names, dose)
    values, size = np.full(len(source.index), np.nan), max(design.n, PIECE // design.width)
    for start in range(0, max(len(rows), 1), size):
        piece = rows[start : start + size]
        new = filled(design, {name: own[piece] for name, own in found.items()}, len(piece))
        joined = _joined(design, new, is_filled[piece], first + piece, dose)
        values[piece] = predictor(joined).reindex(first + piece)
    return pd.Series(values, source.index, name="fitted")


def _is_own(design: Design, source: Source) -> bool:
    """Whether these are the fit's rows again, which alone can have a term that reads other rows."""
    known = design.reading.fingerprints
    if known and all(n in source and fingerprint(source.column(n)) == known[n] for n in known):
        return True
    for name in design.reading.refused:
        raise depends_on_rows(name)
    return False


def _usable_rows(
    design: Design, source: Source, names: list[str], dose: bool
) -> tuple[dict[str, Values], Mask, Ints]:
    """The variables, the rows whose `selected_only()` ones are fillers, and the usable rows."""
    only = [name for name in design.formula.selected_only_variables if name in names]
    is_filled = np.zeros(len(source.index), dtype=bool)
    if only and design.point.variable in source:
        source = blank_unless_selected(source, design.formula, [])
        is_filled |= design.point.dose(read(design, source, design.point.variable)) <= 0
    found = {name: read(design, source, name, name not in only) for name in names}
    for name in only:
        is_filled |= pd.isna(found[name])
    for name in only:
        found[name] = found[name].copy()
        found[name][is_filled] = design.variables[name][-1]
    keep = _would_be_used(design, source) & ~np.any([pd.isna(v) for v in found.values()], axis=0)
    if dose:
        keep &= design.point.dose(found[design.point.variable]) >= 0
    if len(rows := np.flatnonzero(keep)):
        own = filled(design, {name: values[rows] for name, values in found.items()}, len(rows))
        rows = rows[have_levels(design, own)]
    return found, is_filled, rows


def _would_be_used(design: Design, source: Source) -> Mask:
    """False for rows that a fit sets aside for their dose or their weight, if the data show it."""
    keep = np.ones(len(source.index), dtype=bool)
    if design.formula.kind == "bunch" and design.point.variable in source:
        keep &= ~(design.point.dose(read(design, source, design.point.variable)) < 0)
    for name in design.roles.get("weights", ()):
        if name in source:
            keep &= as_numbers(name, source.column(name), "weights column") != 0
    return keep


def _joined(design: Design, new: Variables, is_filled: Mask, rows: Ints, dose: bool) -> Design:
    variables = {name: stacked(values, new[name]) for name, values in design.variables.items()}
    matrix = matrix_of(design, new, range(len(design.columns))) if len(rows) else design.stored[:0]
    longer = replace(
        design,
        y=np.append(design.y, np.full(len(rows), design.y[-1])),
        stored=one_above_other(design.stored, matrix),
        weights=np.append(design.weights, np.zeros(len(rows))),
        clusters=None,
        second_clusters=None,
        is_filled=None if design.is_filled is None else np.append(design.is_filled, is_filled),
        stand_ins=design.stand_ins and design.stand_ins.with_empty(len(rows)),
        rows=np.append(design.rows, rows),
        variables=variables,
        effects={name: codes_of(variables[name]) for name in design.effects},
    )
    if not dose:
        return longer
    is_free = longer.dose > 0
    return longer.taking(np.argsort(is_free, kind="stable"), int(np.sum(~is_free)))
