"""Levels in which a probit's outcome never varies, so that their coefficients are infinite."""

from functools import cache

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Mask
from bunchreg.design.design import Design
from bunchreg.design.encode import levels_of
from bunchreg.design.thin import level_text
from bunchreg.numerics.linear import least_squares


def _cells(design: Design, places: list[int]) -> list[pd.DataFrame]:
    """For each term of these columns that is made of levels or dummies, every row's cell."""
    layout, found = dict(zip(design.encoder.names, design.encoder.layout, strict=True)), []
    for term in dict.fromkeys(layout[name][0] for name in design.names(places) if name in layout):
        parts = {}
        for factor in term:
            levels = levels_of(factor, design.variables, design.encoder.objects)
            if levels is None and len(term) == 1 and factor.name in design.column_names:
                levels = pd.Index(design.column(design.column_names.index(factor.name)))
                levels = levels if levels.nunique() == 2 else None
            if levels is not None:
                name = factor.variables[0] if factor.is_column_in_c else factor.name
                parts[name] = np.asarray(levels)
        found += [pd.DataFrame(parts)] if term and len(parts) == len(term) else []
    return found


def separated(design: Design, places: list[int], outcome: Floats) -> tuple[list[str], Mask]:
    """Such levels of a probit on some columns, and their rows.

    Setting some aside can make more, so this runs until none is left.
    """
    frames, levels, is_aside = _cells(design, places), list[str](), np.zeros(design.n, dtype=bool)
    basis = cache(lambda: design.basis(places).apply(design.matrix))
    while not is_aside.all():
        before = len(levels)
        for frame in frames:
            cells = pd.Series(outcome)[~is_aside].groupby([frame[name] for name in frame])
            for cell in cells.nunique().loc[lambda counts: counts == 1].index:
                values = cell if isinstance(cell, tuple) else (cell,)
                is_inside = (frame == list(values)).all(axis=1).to_numpy()
                if _has_own_coefficient(basis(), design.weights, is_inside):
                    levels.append(level_text(list(frame), values))
                    is_aside = is_aside | is_inside
        if len(levels) == before:
            break
    return levels, is_aside


def _has_own_coefficient(matrix: Floats, weights: Floats, is_inside: Mask) -> bool:
    solution = least_squares(matrix, 1.0 * is_inside, weights)[0]
    return bool(np.abs(matrix @ solution - is_inside).max() < 1e-6)
