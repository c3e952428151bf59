"""The `cells=` and `smooth=` options: two ways to condition on the controls."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core import options
from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Columns
from bunchreg.core.phrases import listing, nearest
from bunchreg.design.design import Design
from bunchreg.design.rank import levels_absent, without_levels
from bunchreg.errors import DataError, OptionError
from bunchreg.formula.terms import Terms
from bunchreg.numerics.cells import RowEmbedding, WardTree
from bunchreg.numerics.linear import orthonormalise
from bunchreg.numerics.weighted import group_rows, spread

DEFAULT_CELLS = 10
MAX_CELLS = 5_000
_MOST_SPLITS = 20

CellsOption: TypeAlias = int | Columns | None
Smoothing: TypeAlias = bool | float | str | Sequence[str] | Mapping[str, float] | None


@dataclass(frozen=True)
class Cells:
    """The papers' clusters of controls: each row's cell, and each cell's label."""

    codes: Ints
    labels: tuple[str, ...]
    description: str

    def __len__(self) -> int:
        return len(self.labels)

    def named(self, which: Mask) -> str:
        labels = [label for label, chosen in zip(self.labels, which, strict=True) if chosen]
        return f"{'cells' if len(labels) > 1 else 'cell'} {listing(labels)}"

    def keeping(self, keep: Mask) -> "Cells":
        present, codes = np.unique(self.codes[keep], return_inverse=True)
        return Cells(codes, tuple(self.labels[place] for place in present), self.description)

    @property
    def column(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, self.labels)


def cell_columns(cells: CellsOption) -> dict[str, Columns]:
    """The design step's `groups`: the user's own cells, if that is what `cells` holds."""
    if cells is None:
        return {}
    if isinstance(cells, int | numbers.Number):
        options.whole("cells", cells, 1, MAX_CELLS)
        return {}
    return {"cells": cells}


def _coded(design: Design, names: Sequence[str], as_labels: bool = False) -> list[np.ndarray]:
    return [
        pd.Categorical(design.variables[name]).codes.astype(np.int64)
        if as_labels or design.is_categorical(name)
        else design.variables[name]
        for name in names
    ]


def ward_tree(design: Design) -> WardTree:
    names = design.control_variables
    kinds = [design.is_categorical(name) for name in names]
    return WardTree(_coded(design, names), kinds, design.weights)


def cut_cells(tree: WardTree, count: int) -> Cells:
    codes = tree.cut(count)
    found = codes.max() + 1
    text = f"{found} group{'s' if found > 1 else ''} of rows with similar controls"
    if found < count:
        text += f" ({count} asked for, but there are only {found} distinct rows to group)"
    if tree.compressed:
        text += f", built from {tree.size:,} smaller groups found by k-means"
    return Cells(codes, tuple(str(place + 1) for place in range(found)), text)


def cells_by_value(design: Design, names: Sequence[str]) -> Cells:
    codes, members = group_rows(_coded(design, names, as_labels=True), design.n)
    if len(members) > MAX_CELLS:
        raise OptionError(
            f"{listing(names)} would make {len(members):,} cells; the limit is {MAX_CELLS:,}. "
            "Pass a number, such as cells=10, to group similar rows."
        )
    values = [np.asarray(design.variables[name][members]).tolist() for name in names]
    texts = [[f"{v:.15g}" if isinstance(v, float) else str(v) for v in part] for part in values]
    labels = tuple(", ".join(parts) for parts in zip(*texts, strict=True))
    return Cells(codes, labels, f"{len(labels)}, one for each value of {', '.join(names)}")


def _own_cells(design: Design) -> Cells:
    """The user's columns of cells, split by any discrete variable that an option brought in."""
    names = list(design.roles["cells"])
    if found := [name for name in names if design.follows_treatment(name)]:
        raise OptionError(
            f"cells cannot involve the treatment, and {found[0]} follows from it. Name controls."
        )
    for name in Terms(design.formula.added).variables:
        if name not in names and len(pd.unique(design.variables[name])) <= _MOST_SPLITS:
            names.append(name)
    return cells_by_value(design, names)


def make_cells(design: Design, cells: CellsOption, rows_each: int = 0, least: int = 1) -> Cells:
    """The user's own cells, or `cells` of them built from the controls.

    By default there are ten, or fewer if that is what leaves `rows_each` unbunched rows in each,
    down to `least`.
    """
    if "cells" in design.roles:
        return _own_cells(design)
    if not design.control_variables or cells == 1:
        if cells not in (None, 1):
            raise OptionError(
                f"cells={cells} needs controls to build cells from, and the formula has none. "
                "Add controls, name a column of cells, or leave cells= out."
            )
        return Cells(np.zeros(design.n, dtype=np.int64), ("all",), "one, with all rows")
    tree = ward_tree(design)
    count = DEFAULT_CELLS if cells is None else options.whole("cells", cells, 1)
    free = design.unbunched
    while cells is None and count > least:
        sizes = np.bincount(tree.cut(count)[free], design.weights[free], min(count, tree.size))
        if sizes.min() >= rows_each:
            break
        count -= 1
    return cut_cells(tree, count)


def cells_of_new_rows(fitted: Design, cells: Cells, joined: Design) -> Cells:
    """The fit's cells, with each further row of `joined` in that of the most similar row."""
    from scipy.spatial import KDTree

    places = pd.Index(fitted.rows).get_indexer(joined.rows)
    codes, is_new = cells.codes[places], places < 0
    if "cells" in fitted.roles:
        own = _own_cells(joined)
        codes = pd.Index(cells.labels).get_indexer(own.labels)[own.codes]
        if (codes < 0).any():
            raise DataError(
                f"The new data have the cell {own.labels[own.codes[np.argmin(codes)]]}, which the "
                "fit has not. Recode those rows, or leave them out."
            )
    elif len(cells) > 1 and is_new.any():
        # Distances in these columns add up to the Gower dissimilarity.
        parts = []
        for name in fitted.control_variables:
            (values,) = _coded(joined, [name])
            if fitted.is_categorical(name):
                parts.append(np.eye(values.max() + 1)[values] / 2)
            else:
                parts.append(values[:, None] / (np.ptp(values[~is_new]) or 1))
        points = np.hstack(parts)
        codes[is_new] = codes[~is_new][KDTree(points[~is_new]).query(points[is_new], p=1)[1]]
    return Cells(codes, cells.labels, cells.description)


def without_fully_bunched(design: Design, fully_bunched: Mask, names: Sequence[str]) -> Design:
    """Set aside groups that are wholly bunched: nothing says how far beyond the point they are."""
    if not fully_bunched.any():
        return design
    if fully_bunched[design.bunched].all():
        raise DataError(
            f"Every row at {design.point} has {listing(names)}, where no row is unbunched, so the "
            "effect is not identified. Merge these with other groups."
        )
    reason = f"are at {design.point}, so nothing tells their latent {design.point.variable}"
    return without_levels(design, fully_bunched, names, reason)


def without_fully_bunched_levels(design: Design) -> Design:
    """Set aside the levels of the controls in which every row is bunched."""
    free = design.unbunched
    raw = orthonormalise(design.stored[free], design.weights[free], design.exogenous)
    if len(raw.kept) == len(design.exogenous):
        return design
    names, fully_bunched = levels_absent(design, free)
    return without_fully_bunched(design, fully_bunched, names)


def without_fully_bunched_cells(design: Design, cells: Cells) -> tuple[Design, Cells]:
    fully_bunched = np.bincount(cells.codes[design.unbunched], minlength=len(cells)) == 0
    if not fully_bunched.any():
        return design, cells
    rows = fully_bunched[cells.codes]
    return without_fully_bunched(design, rows, [cells.named(fully_bunched)]), cells.keeping(~rows)


def unbunched_cells_note(design: Design, cells: Cells) -> list[Finding]:
    empty = np.bincount(cells.codes[design.bunched], minlength=len(cells)) == 0
    text = f"No rows are bunched in {cells.named(empty)}, so the first step is not needed there."
    return [Finding.note("unbunched-cells", text)] if empty.any() else []


@dataclass(frozen=True)
class Smoother:
    """A Gaussian kernel in the controls. Each row sits at the nearest of a few `points`."""

    anchors: Ints
    points: Floats  # in bandwidths
    description: str

    def kernel(self, targets: Floats | None = None) -> Floats:
        from scipy.spatial.distance import cdist

        targets = self.points if targets is None else targets
        return np.exp(-0.5 * cdist(targets, self.points, "sqeuclidean"))


def checked_smooth(smooth: Smoothing) -> Smoothing:
    """The option, or None if it asks for no smoothing."""
    if smooth is None or isinstance(smooth, bool | str | Mapping | list | tuple):
        return smooth or None
    return options.real("smooth", smooth, 0)


def make_smoother(
    design: Design, smooth: Smoothing, most: int, size: float | None = None
) -> Smoother:
    """`smooth` is True, a bandwidth in standard deviations, names, or names with bandwidths."""
    controls = design.control_variables
    if not controls:
        raise OptionError("smooth= needs controls, and the formula has none. Leave it out.")
    names = [smooth] if isinstance(smooth, str) else controls
    if isinstance(smooth, Mapping | list | tuple):
        names = list(smooth) or controls
    for name in names:
        if name not in controls:
            raise OptionError(
                f"smooth= names {name!r}, which is not a control.{nearest(name, controls)} "
                f"The controls are {listing(controls)}."
            )
    columns, kinds = _coded(design, names), [design.is_categorical(name) for name in names]
    factor = (size or design.weights.sum()) ** (-1 / (4 + len(names)))  # Scott's rule
    if isinstance(smooth, numbers.Number) and smooth is not True:
        factor = options.real("smooth", smooth, 0)
    widths = []
    for place, name in enumerate(names):
        width = factor * (spread(columns[place], design.weights) or 1.0)
        if isinstance(smooth, Mapping):
            width = options.real(f"smooth[{name!r}]", smooth[name], 0)
        if not kinds[place]:
            columns[place] = np.round((columns[place] - columns[place].min()) / width, 9)
        widths.append(f"{name}: {'by level' if kinds[place] else format(width, '.3g')}")
    # Levels sit as far apart as the two values of an evenly split dummy.
    embedding = RowEmbedding(columns, kinds, dummy=np.sqrt(2) / factor)
    anchors, points, _ = embedding.summarise(design.weights, most, most)
    text = f"Gaussian, with bandwidths {listing(widths, 12)}"
    if len(points) < len(embedding.members):
        text += f"; rows binned to {len(points):,} points"
    return Smoother(anchors, points, text)
