"""Which of the user's rows a design uses, and in what order."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.core.phrases import listing, rows
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import count
from bunchreg.design.effects import lone_rows
from bunchreg.design.encode import Variables, check_finite
from bunchreg.design.point import Point, describe_masses, locate
from bunchreg.errors import DataError
from bunchreg.formula.parse import ParsedFormula
from bunchreg.numerics.weighted import renumbered


def _outcome_only(parsed: ParsedFormula) -> set[str]:
    """In a selection model, the variables that nothing but the outcome uses."""
    if parsed.kind != "select":
        return set()
    parts = (parsed.interest, parsed.controls, parsed.instruments)
    elsewhere = {*parsed.marked, *(name for part in parts for name in part.variables)}
    return set(parsed.outcome.variables) - elsewhere


def _require_rows_at_point(
    parsed: ParsedFormula, variables: Variables, missing: Mapping[str, Mask], offered: Mask
) -> None:
    """Name a column that every row at the point lacks, before those rows are dropped."""
    if parsed.kind not in ("bunch", "select"):
        return
    name, at = parsed.marked[0], parsed.markers[0].at
    there = offered & (variables[name] == at)
    for other, is_missing in missing.items() if np.count_nonzero(there) > 1 else ():
        if is_missing[there].all() and not is_missing[offered].all():
            remedy = "Fill it in for them, or leave it out."
            if parsed.kind == "select" and other in (effect.name for effect in parsed.effects):
                remedy = f"If only the selected rows have it, write selected_only({other})."
            elif other in parsed.outcome.variables and parsed.kind == "bunch":
                remedy = (
                    "If the outcome can be seen only in the other rows, that is selection: write "
                    f"select({name}) in place of bunch({name})."
                )
            raise DataError(
                f"{other} is missing in every row with {name} = {at:g}, and the method needs those "
                f"rows. {remedy}"
            )


def complete_rows(
    parsed: ParsedFormula,
    variables: Variables,
    roles: Mapping[str, tuple[str, ...]],
    source: Source,
    facts: list[tuple[str, str]],
) -> Mask:
    """Those of the subgroup, if there is one, that have every value and some weight."""
    keep = np.ones(len(source.index), dtype=bool) if source.chosen is None else source.chosen.copy()
    offered = source.count(keep)
    missing = {name: np.asarray(pd.isna(values)) & keep for name, values in variables.items()}
    in_roles = {name for names in roles.values() for name in names} - _outcome_only(parsed)
    # The first stage needs the rows with no outcome, whether or not they are selected.
    for name in {*_outcome_only(parsed), *parsed.selected_only_variables} - in_roles:
        del missing[name]
    _require_rows_at_point(parsed, variables, missing, keep)
    for mask in missing.values():
        keep &= ~mask
    counts = listing((f"{name}: {source.count(m):,}" for name, m in missing.items() if m.any()), 20)
    if not keep.any():
        raise DataError(f"No row is complete. Missing values: {counts}. Drop the emptiest column.")
    if counts:
        dropped = offered - source.count(keep)
        facts.append(("Dropped", f"{rows(dropped)} with missing values ({counts})"))
    for name in roles.get("weights", ()):
        weights = variables[name]
        check_finite(f"The weights column {name!r}", np.where(keep, weights, 0), source.counts)
        if negative := source.count(keep & (weights < 0)):
            raise DataError(
                f"{name!r} has negative weights in {rows(negative)}. Correct or drop them."
            )
        if zero := source.count(keep & (weights == 0)):
            facts.append(("Set aside", f"{rows(zero)} with zero weight"))
            keep &= weights != 0
        if not keep.any():
            raise DataError(f"All weights in {name!r} are zero. Check the column.")
    return keep


def order_rows(
    parsed: ParsedFormula,
    variables: Variables,
    weights: Floats,
    counts: Floats | None,
    complete: Ints,
    needs_mass: bool,
    facts: list[tuple[str, str]],
    needs_doses: bool = True,
) -> tuple[Ints, tuple[Point, ...], int]:
    """The rows at the point and then those beyond it. With no mass, the far side leads."""
    first, *further = [m for m in parsed.markers if m.variables == parsed.markers[0].variables]
    values = variables[first.variables[0]][complete]
    counts = None if counts is None else counts[complete]
    point = locate(first, values, weights[complete], counts, needs_mass, needs_doses)
    dose = point.dose(values)
    leading = dose == 0 if point.has_mass else dose <= 0
    if point.has_mass and (dose < 0).any():
        facts.append(("Set aside", f"{rows(count(counts, dose < 0))} on the other side of {point}"))
    for marker in further:
        if count(counts, (values == marker.at) & (dose > 0)) < 2:
            raise DataError(
                f"There is no mass at the second point, {marker.at:g}, {point.side} {point}. "
                f"{describe_masses(point.variable, values, counts)} Change its at=, or remove it."
            )
    opposite = [Point(point.variable, marker.at, -point.sign) for marker in further]
    points = (replace(point, step=_declared_step(parsed, point.variable)), *opposite)
    return np.concatenate([complete[leading], complete[dose > 0]]), points, int(leading.sum())


def _declared_step(parsed: ParsedFormula, name: str) -> float | None:
    """The first `step=` that the formula gives for a variable."""
    steps = (marker.step for marker in parsed.markers if marker.variables[0] == name)
    return next((step for step in steps if step is not None), None)


def other_treatments(
    parsed: ParsedFormula,
    variables: Variables,
    weights: Floats,
    counts: Floats | None,
    keep: Mask,
    facts: list[tuple[str, str]],
) -> tuple[Point, ...]:
    """The points of bunched treatments after the first. Rows beyond them leave `keep`."""
    points: list[Point] = []
    for marker in parsed.markers if parsed.kind == "bunch" else ():
        if marker.variables != parsed.markers[0].variables:
            values = variables[marker.variables[0]]
            own = None if counts is None else counts[keep]
            point = locate(marker, values[keep], weights[keep], own, needs_mass=True)
            points.append(replace(point, step=_declared_step(parsed, point.variable)))
            if beyond := count(counts, keep & (point.dose(values) < 0)):
                facts.append(("Set aside", f"{rows(beyond)} on the other side of {point}"))
                keep &= ~(point.dose(values) < 0)
    return tuple(points)


def cluster_codes(labels: Mapping[str, pd.Categorical], order: Ints) -> list[Ints]:
    """Each way of clustering, the one with the fewest clusters first."""
    found = {name: renumbered(part.codes[order].astype(np.int64)) for name, part in labels.items()}
    for name, codes in found.items():
        if codes.max() == 0:
            raise DataError(f"{name!r} has only one cluster. Cluster on a column with many groups.")
    return sorted(found.values(), key=lambda codes: codes.max())


def corner_rows(parsed: ParsedFormula, variables: Variables, keep: Mask) -> list[Mask]:
    """The rows at the point, and at any other marked point that ends the range."""
    values, (first, *others) = variables[parsed.marked[0]], parsed.markers
    ends = values[keep].min(), values[keep].max()
    beyond = {"above": values < first.at, "below": values > first.at}.get(str(first.side), False)
    return [(values == first.at) | beyond, *(values == m.at for m in others if m.at in ends)]


def without_lone_rows(
    sets: list[Ints],
    sizes: Floats,
    counts: Floats | None,
    corners: list[Mask],
    keep: Mask,
    facts: list[tuple[str, str]],
    spared: int | None = None,
) -> bool:
    """Take out of `keep` the rows that tell nothing once their level has an effect of its own.

    `sizes` are the rows that each counts as, which frequency weights decide if there are any.
    The answer is whether any level went for being wholly bunched.
    """
    kept = [codes[keep].astype(np.int64) for codes in sets]
    single, stuck = lone_rows(kept, sizes[keep], [corner[keep] for corner in corners], spared)
    if (single | stuck).all():
        raise DataError(
            "No row is left once each level of the fixed effects has its own coefficient: every "
            "level has one row, or lies wholly at the bunching point. Use coarser groups."
        )
    reasons = {"alone in a level (singletons)": single, "in levels that are wholly bunched": stuck}
    counts = None if counts is None else counts[keep]
    counted = [
        f"{rows(count(counts, lost))} {reason}" for reason, lost in reasons.items() if lost.any()
    ]
    facts += [("Set aside", " and ".join(counted))] if counted else []
    keep[keep] = ~(single | stuck)
    return bool(stuck.any())
