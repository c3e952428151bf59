"""Which levels are the cause when a column cannot be estimated. A reference level may well be."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Ints, Mask
from bunchreg.core.phrases import listing, rows
from bunchreg.design.design import Design

_MOST_CELLS = 5_000


def has_levels(design: Design, name: str) -> bool:
    """Whether a variable is categorical, or takes just two values."""
    return design.is_categorical(name) or len(pd.unique(design.variables[name])) == 2


def level_text(names: Sequence[str], values: Iterable[object]) -> str:
    """Such as "site = w and year = 3"."""
    texts = (f"{value:g}" if isinstance(value, float) else str(value) for value in values)
    return " and ".join(f"{name} = {text}" for name, text in zip(names, texts, strict=True))


def _causes(design: Design, names: Sequence[str], subset: Ints | Mask | slice) -> list[str]:
    """For the variables of one term: its empty cells, or those in which a number is constant."""
    labels = [name for name in names if design.is_categorical(name)]
    labels = labels or [name for name in names if has_levels(design, name)]
    whole = pd.DataFrame({name: np.asarray(design.variables[name]) for name in names})
    levels = [sorted(whole[name].unique().tolist(), key=str) for name in labels]
    if not labels or math.prod(map(len, levels)) > _MOST_CELLS:
        return []
    frame, numbers = whole.iloc[subset], [name for name in names if name not in labels]
    seen = set(frame[labels].itertuples(index=False, name=None))
    empty = [cell for cell in itertools.product(*levels) if cell not in seen]
    none = "no row" if len(frame) == len(whole) else "no such row"
    found = [f"{none} has {level_text(labels, cell)}" for cell in empty]
    for cell, own in frame.groupby(labels) if numbers else ():
        if constant := [name for name in numbers if own[name].nunique() == 1]:
            where = f"the {rows(len(own))}" if design.stand_ins is None else "the rows"
            found.append(
                f"{listing(constant)} does not vary in {where} with {level_text(labels, cell)}"
            )
    return found


def thin_cells(
    design: Design, lost: Sequence[int], subset: Ints | Mask | slice = slice(None)
) -> str:
    """A sentence on why some rows cannot tell the `lost` columns from the others, or nothing."""
    used = [design.columns[place].variables for place in lost]
    terms = dict.fromkeys(
        c.variables for c in design.columns if any(v <= c.variables for v in used if v)
    )
    causes = [cause for term in terms for cause in _causes(design, sorted(term), subset)]
    return f" The cause seems to be that {listing(dict.fromkeys(causes), 4)}." if causes else ""


def thinnest(design: Design, names: Iterable[str], subset: Ints | slice) -> str:
    """A sentence on the level of these variables that has fewest of some rows, or nothing."""
    sizes = {}
    for name in filter(lambda name: has_levels(design, name), names):
        counts = pd.Series(np.asarray(design.variables[name])[subset]).value_counts()
        sizes[level_text([name], counts.index[-1:].tolist())] = int(counts.iloc[-1])
    level = min(sizes, key=sizes.__getitem__, default=None)
    return (
        "" if level is None else f" The thinnest level there is {level}, with {rows(sizes[level])}."
    )


def levels_holding(design: Design, chosen: Ints, among: Ints) -> str:
    """The levels that hold the `chosen` rows and none of the others `among`, or nothing."""
    others = np.setdiff1d(among, chosen)
    for name in design.control_variables if len(others) else ():
        if has_levels(design, name):
            values = np.asarray(design.variables[name])
            levels = pd.unique(values[chosen]).tolist()
            if not pd.Series(values[others]).isin(levels).any():
                return listing(level_text([name], [level]) for level in sorted(levels, key=str))
    return ""
