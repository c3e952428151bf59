"""Keeping a design of full rank as rows go and columns come."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Mask
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.design.design import Design
from bunchreg.design.effects import absorbed_count
from bunchreg.design.encode import Column
from bunchreg.design.thin import has_levels, level_text, thin_cells, thinnest
from bunchreg.errors import DataError
from bunchreg.numerics.linear import Basis
from bunchreg.numerics.sparse import side_by_side


def keeping(design: Design, keep: Mask, reason: str) -> Design:
    """The design on some of its rows; the others are counted in the summary."""
    fact = ("Set aside", f"{rows(design.count(~keep))} {reason}")
    return of_full_rank(design.taking(keep, int(keep[: design.n_at].sum()), fact))


def without_levels(design: Design, holders: Mask, levels: Sequence[str], reason: str) -> Design:
    """Set aside whole groups. Their dummies go with them, and need no warning of their own."""
    smaller = keeping(design, ~holders, f"with {listing(levels)}")
    message = (
        f"All rows with {listing(levels)} {reason}: {rows(design.count(holders))} set aside. "
        "Merge groups to keep them."
    )
    return replace(smaller, warnings=design.warnings).noting(Finding("groups-set-aside", message))


def adding(
    design: Design, matrix: Floats, columns: Sequence[Column], quietly: bool = False
) -> Design:
    """The design with more columns. Redundant ones are dropped, with a warning or not."""
    joined = side_by_side([design.stored, matrix])
    wider = of_full_rank(replace(design, stored=joined, columns=(*design.columns, *columns)))
    return replace(wider, warnings=design.warnings) if quietly else wider


def of_full_rank(design: Design) -> Design:
    """Drop collinear controls and instruments; refuse a collinear term of interest."""
    sets, count = list(design.effects.values()), design.count()
    width = len(design.columns) + sum(int(codes.max()) for codes in sets)
    if count <= width:  # only then is it worth finding the redundant levels
        width = len(design.columns) + absorbed_count(sets, [])
    if count <= width:
        raise DataError(
            f"There are fewer rows than columns to estimate: {rows(count)} for "
            f"{width:,} columns. Use fewer terms or more data."
        )
    beside = " or the fixed effects" if design.formula.effects else ""
    treated, interest = design.treated, design.with_role("interest")
    last = [place for place in interest if place not in treated] + treated
    first = [place for place in design.regressors if place not in last]
    instruments = design.with_role("instrument")
    kept = set(design.basis(first + last).kept)
    if lost := [place for place in last if place not in kept]:
        alone = design.basis(([0] if design.has_intercept else []) + last).kept
        for place in lost:
            if place in treated or place in alone or not kept.intersection(interest):
                name, remedy = design.columns[place].name, "Remove the term that repeats it."
                if cause := thin_cells(design, [place]):
                    remedy = f"{cause.strip()} Merge that level with another, or drop its rows."
                elif name.startswith("bs(") and "knots" not in name:
                    remedy += (
                        " If there is none: bs() puts its knots at quantiles, and those may fall "
                        "on a pile. Give your own, as in bs(x, knots=[5, 10]), or use cr()."
                    )
                raise DataError(
                    f"{name} is constant or collinear with the other terms{beside}, so its effect "
                    f"is not identified. {remedy}"
                )
    if instruments:
        exogenous = [place for place in design.exogenous if place in kept]
        kept.update(design.basis(exogenous + instruments).kept)
    if len(kept) == len(design.columns):
        return design
    dropped = [c.name for p, c in enumerate(design.columns) if p not in kept and c.is_shown]
    text = f"Dropped as constant or collinear with other terms: {listing(dropped, 12)}."
    text += " The fixed effects count as terms." if beside else ""
    text += thin_cells(design, [p for p, c in enumerate(design.columns) if c.name in dropped[:12]])
    columns = tuple(design.columns[place] for place in sorted(kept))
    smaller = replace(design, stored=design.stored[:, sorted(kept)], columns=columns)
    return smaller.noting(Finding("collinear-dropped", text)) if dropped else smaller


def levels_absent(design: Design, subset: slice) -> tuple[list[str], Mask]:
    """The categorical or binary levels that `subset` never takes, and their rows."""
    absent, holders = [], np.zeros(design.n, dtype=bool)
    for name in design.control_variables:
        labels = pd.Series(design.variables[name])
        if has_levels(design, name):
            missing = list(set(labels.unique()) - set(labels.iloc[subset].unique()))
            absent += sorted(level_text([name], [value]) for value in missing)
            holders |= labels.isin(missing).to_numpy()
    return absent, holders


def require_variation(design: Design, positions: Sequence[int], subset: slice, where: str) -> Basis:
    """A basis on some rows, or an error naming what does not vary there."""
    basis = design.basis(positions, subset)
    count = design.count(subset)
    if count <= len(positions):
        raise DataError(
            f"There are only {rows(count)} {where}, for {len(positions)} columns. "
            "Use fewer controls or more data."
        )
    if lost := [place for place in positions if place not in basis.kept]:
        levels = levels_absent(design, subset)[0]
        names = {name for place in lost for name in design.columns[place].variables}
        cause = thin_cells(design, lost, subset) or thinnest(design, sorted(names), subset)
        cause = f": no such row has {listing(levels)}." if levels else f".{cause}"
        raise DataError(
            f"{listing(design.names(lost))} cannot be estimated from the rows {where}{cause} "
            "Merge the level with another, or drop its rows or the term."
        )
    return basis
