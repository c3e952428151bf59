"""A design's columns, and their slopes, had some variables taken other values."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Values
from bunchreg.core.keywords import Level
from bunchreg.core.phrases import listing, nearest
from bunchreg.data.frames import PIECE
from bunchreg.design.design import Design
from bunchreg.errors import OptionError
from bunchreg.numerics.slopes import slopes

Changes: TypeAlias = Mapping[str, Level | Floats]  # one value for all rows, or one for each
Move: TypeAlias = tuple[Changes, Changes]  # from and to; without changes, the rows' own values


def variables_at(design: Design, subset: Ints, changes: Changes) -> dict[str, Values]:
    """The variables of these rows with some changed, and their ready-made functions too."""
    variables = {name: values[subset] for name, values in design.variables.items()}
    for name, value in changes.items():
        variables[name] = _counterfactual(design, name, value, len(subset))
    moved = set(changes)
    for name, recipe in design.recipes.items():
        if name not in changes and not moved.isdisjoint(recipe.sources):
            variables[name] = recipe(variables)
            moved.add(name)
    return variables


def columns_at(design: Design, subset: Ints, changes: Changes, places: list[int]) -> Floats:
    """Some columns of these rows, had some variables taken other values."""
    if len(subset) > 1 and len(subset) * design.width >= 2 * PIECE:  # all columns are encoded
        found = np.empty((len(subset), len(places)))
        for part in _pieces(np.arange(len(subset)), design.width):
            own = {
                k: v[part] if isinstance(v, np.ndarray) and v.ndim else v
                for k, v in changes.items()
            }
            found[part] = columns_at(design, subset[part], own, places)
        return found
    names, matrix = design.names(places), np.asarray(design.stored[subset][:, places])
    moving = [
        position
        for position, place in enumerate(places)
        if names[position] in design.encoder.names
        and not design.columns[place].variables.isdisjoint(changes)
    ]
    variables = variables_at(design, subset, changes)
    matrix[:, moving] = design.encoder.matrix(variables, [names[position] for position in moving])
    if not np.isfinite(matrix).all():
        raise OptionError(
            f"The formula is undefined at these values of {listing(changes)}. Choose others."
        )
    return matrix


def matrix_at(design: Design, subset: Ints, changes: Changes) -> Floats:
    """All the columns."""
    return columns_at(design, subset, changes, list(range(len(design.columns))))


def moved_by(design: Design, changes: Changes, coefficients: Floats) -> Floats:
    """How far the changes move each row's index, given a coefficient for each column."""
    places = [p for p, c in enumerate(design.columns) if not c.variables.isdisjoint(changes)]
    moved = np.zeros(design.n)
    for rows in _pieces(np.arange(design.n), len(places)) if places else ():
        before = np.asarray(design.stored[rows][:, places])
        moved[rows] = (columns_at(design, rows, changes, places) - before) @ coefficients[places]
    return moved


def _pieces(rows: Ints, width: int) -> list[Ints]:
    return np.array_split(rows, 1 + len(rows) * width // PIECE)


def _counterfactual(design: Design, name: str, value: Level | Floats, length: int) -> Values:
    current = design.variables[name]
    if design.is_categorical(name):
        levels = pd.Categorical(current).categories
        if not pd.Series(np.atleast_1d(value)).isin(levels).all():
            raise OptionError(
                f"{value!r} is not a level of {name!r}.{nearest(value, map(str, levels))} "
                f"Its levels are {listing(levels, 10)}."
            )
    if isinstance(current, pd.Categorical):
        return pd.Categorical([value] * length, dtype=current.dtype)
    if isinstance(value, str):
        raise OptionError(f"{name} is numeric, so it cannot be set to {value!r}. Pass a number.")
    return np.broadcast_to(np.asarray(value, dtype=float), length).copy()


def column_slopes(
    design: Design,
    subset: Ints,
    name: str,
    at: Level | Floats | None = None,
    held: Changes | None = None,
) -> tuple[list[int], Floats]:
    """The columns that use a numeric variable, and their derivatives. A step counts 0."""
    if design.is_categorical(name):
        raise OptionError(f"{name} enters as categories, so it has no slope. Compare its levels.")
    observed = design.variables[name]
    values = observed[subset] if at is None else np.full(len(subset), float(at))
    moving = [p for p, column in enumerate(design.columns) if name in column.variables]

    def columns(rows: Ints, moved: Floats) -> Floats:
        return columns_at(design, subset[rows], {**(held or {}), name: moved}, moving)

    scale = np.array([np.ptp(design.column(place)) for place in moving])
    found = slopes(columns, values, observed, scale)
    if len(steep := np.argwhere(np.isinf(found))):
        row, place = steep[0]
        raise OptionError(
            f"{design.columns[moving[place]].name} has no finite slope at {name} = "
            f"{values[row]:g}. Ask for the slope at other values, or over rows that do not have "
            "this one."
        )
    return moving, found


def slope_matrix(
    design: Design,
    subset: Ints,
    name: str,
    at: Level | Floats | None = None,
    held: Changes | None = None,
) -> Floats:
    """The derivative of every column."""
    found = np.zeros((len(subset), len(design.columns)))
    moving, own = column_slopes(design, subset, name, at, held)
    found[:, moving] = own
    return found


def steps_in(design: Design, name: str) -> list[int]:
    """The columns that depend on a variable by jumps alone, as dummies and bins of it do."""
    places = [
        place
        for place, column in enumerate(design.columns)
        if name in column.variables and column.name in design.encoder.names
    ]
    inside = design.variables[name] > design.variables[name].min()
    ends = [np.argmax(np.abs(design.column(place)) * inside) for place in places]
    rows = np.append(np.linspace(0, design.n - 1, 50).astype(int), ends)
    flat = np.abs(slope_matrix(design, rows[inside[rows]], name)).sum(axis=0) == 0
    return [place for place in places if flat[place]]
