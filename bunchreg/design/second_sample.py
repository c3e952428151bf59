"""Another sample of the treatment and the controls, read as a design reads its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask, Values
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Data
from bunchreg.core.phrases import listing, nearest, rows
from bunchreg.data.columns import as_labels, as_numbers, codes_of
from bunchreg.data.frames import MAX_ENTRIES
from bunchreg.data.labels import relabel
from bunchreg.data.source import Source
from bunchreg.data.weights import Weighting, read_weights
from bunchreg.design import new_rows
from bunchreg.design.design import Design
from bunchreg.design.encode import check_finite
from bunchreg.design.rows import cluster_codes
from bunchreg.design.slips import missing_codes
from bunchreg.errors import DataError
from bunchreg.numerics.sparse import one_above_other

OPTION = "first_stage_data"


@dataclass(frozen=True, eq=False)
class SecondSample:
    """Its usable rows, those at or beyond the point first."""

    variables: Mapping[str, Values]  # with the treatment stopped at the point
    latent: Floats  # the doses as they were recorded, which may be negative
    weights: Floats
    weighting: Weighting
    clusters: list[Ints]
    description: str

    def alone(self, design: Design) -> Design:
        """Its rows, with the design's controls. The outcome's place holds the recorded doses."""
        variables = new_rows.filled(design, self.variables, len(self.latent))
        controls = design.exogenous
        return replace(
            design,
            y=self.latent,
            stored=new_rows.matrix_of(design, variables, controls),
            columns=tuple(design.columns[place] for place in controls),
            weights=self.weights,
            weighting=self.weighting,
            clusters=next(iter(self.clusters), None),
            second_clusters=next(iter(self.clusters[1:]), None),
            rows=design.rows.max() + 1 + np.arange(len(self.latent)),
            variables=variables,
            n_at=int(np.sum(self.latent <= 0)),
            effects={name: codes_of(variables[name]) for name in design.effects},
            stand_ins=None,
            facts=(),
            warnings=(),
        )

    def findings(self, design: Design) -> list[Finding]:
        """The slips in its columns that would be pointed out in the design's own."""
        alone = self.alone(design)
        names = [name for name in self.variables if not design.is_categorical(name)]
        return [in_second(found) for name in names for found in missing_codes(alone, name)]


def in_second(finding: Finding) -> Finding:
    """A finding, marked as being about the second sample."""
    return replace(finding, message=f"In {OPTION}: {finding.message}")


def with_rows_of(alone: Design, design: Design) -> tuple[Design, Ints]:
    """The second sample joined by the design's rows with no weight, and where each row went.

    The places are those of the second sample's rows, and then those of the design's.
    """
    variables = {n: new_rows.stacked(v, design.variables[n]) for n, v in alone.variables.items()}
    longer = replace(
        alone,
        y=np.append(alone.y, design.dose),
        stored=one_above_other(alone.stored, design.stored[:, design.exogenous]),
        weights=np.append(alone.weights, np.zeros(design.n)),
        clusters=None,
        second_clusters=None,
        rows=np.append(alone.rows, design.rows),
        variables=variables,
        effects={name: codes_of(variables[name]) for name in design.effects},
    )
    order = np.argsort(longer.dose > 0, kind="stable")
    return longer.taking(order, alone.n_at + design.n_at), np.argsort(order)


def read_second_sample(
    design: Design, data: Data, subgroup: Mapping[str, object], is_censored: bool
) -> SecondSample:
    """The rows of `data` that are complete, in the fit's subgroup, and have the fit's levels."""
    names = new_rows.needed(design, instruments=False, marked=True)
    names = [n for n in names if n == design.point.variable or not design.follows_treatment(n)]
    source = Source(data, [*new_rows.columns_read(design), *subgroup])
    _require_columns(design, source, [*names, *subgroup])
    is_offered = np.ones(len(source.index), dtype=bool)
    for name, level in subgroup.items():
        is_offered &= relabel(name, source.column(name), pd.Index([level])).codes == 0
    read = {name: new_rows.read(design, source, name, is_strict=False) for name in names}
    weighted = [name for name in design.roles.get("weights", ()) if name in source]
    clustered = [name for name in design.roles.get("cluster", ()) if name in source]
    weights = np.ones(len(is_offered))
    for name in weighted:
        weights = as_numbers(name, source.column(name), "weights column")
    labels = {name: as_labels(source.column(name)) for name in clustered}
    is_usable = ~np.any([pd.isna(v) for v in (*read.values(), *labels.values(), weights)], axis=0)
    kept = np.flatnonzero(is_offered & is_usable & (weights != 0))
    if len(kept):
        own = {name: values[kept] for name, values in read.items()}
        kept = kept[new_rows.have_levels(design, own, is_strict=False)]
    latent = design.point.dose(read[design.point.variable][kept])
    _check(design, latent, weights[kept], is_censored)
    if (len(kept) + design.n) * design.width > MAX_ENTRIES:
        raise DataError(
            f"With the {rows(len(kept))} of {OPTION}, the first step's {len(design.exogenous):,} "
            f"columns would pass the limit of {MAX_ENTRIES:,} entries. Draw a smaller sample from "
            "them, or use fewer controls."
        )
    order = np.argsort(latent > 0, kind="stable")
    kept, latent = kept[order], latent[order]
    variables = {name: values[kept] for name, values in read.items()}
    variables[design.point.variable] = np.where(
        latent < 0, design.point.at, variables[design.point.variable]
    )
    declared = design.weighting.declared if weighted else None
    weights, weighting = read_weights(next(iter(weighted), None), weights[kept], declared, None)
    text = _description(design, is_offered, latent, weighted, clustered)
    return SecondSample(variables, latent, weights, weighting, cluster_codes(labels, kept), text)


def _require_columns(design: Design, source: Source, names: list[str]) -> None:
    inputs = {
        term.name: [own.name for own in term.inputs.values()] for term in design.reading.computed
    }
    inputs |= {effect.name: list(effect.variables) for effect in design.formula.effects}
    for name in names:
        for column in [name] if name in source else inputs.get(name, [name]):
            if column not in source and column not in inputs:
                raise DataError(
                    f"{OPTION} lacks the column {column!r}.{nearest(column, source.own)} It needs "
                    "the treatment, every control, and any column in cells= or split=."
                )


def _check(design: Design, latent: Floats, weights: Floats, is_censored: bool) -> None:
    point = design.point
    name, beyond = point.variable, point.beyond
    if not len(latent):
        raise DataError(
            f"No row of {OPTION} is complete and has the levels of the main data. Check that its "
            "columns are coded in the same way."
        )
    check_finite(f"In {OPTION}, {name}", latent)
    check_finite(f"In {OPTION}, the weight", weights)
    if weights.min() < 0:
        raise DataError(f"{OPTION} has negative weights. Correct or drop them.")
    if is_censored and (latent < 0).any():
        raise DataError(
            f"In {OPTION}, {name} is {beyond} in {rows(np.sum(latent < 0))}. If it is not censored "
            "there, pass expectation='observed'. If those are codes, set them to missing."
        )
    for other in design.points[1:]:
        if np.sum(latent == point.dose(np.array(other.at))) < 2:
            raise DataError(
                f"The formula has a second point, and {OPTION} has no mass at {other}. If the main "
                f"data stop there, stop {name} there in {OPTION} too, as in .clip()."
            )
    if not is_censored and not (latent < 0).any():
        raise DataError(
            f"expectation='observed' needs rows of {OPTION} with {name} {beyond}, and there are "
            "none. If it is censored there too, choose a first step such as 'tobit'."
        )
    if is_censored and not 1 < np.sum(latent == 0) < len(latent) - 1:
        raise DataError(f"{OPTION} needs rows at {point} and rows {point.side} it. Check {name}.")


def _description(
    design: Design, is_offered: Mask, latent: Floats, weighted: list[str], clustered: list[str]
) -> str:
    """The summary's line."""
    where = "at or beyond" if latent.min() < 0 else "at"
    parts = [
        f"{rows(len(latent))}, of which {np.sum(latent <= 0):,} are {where} the bunching point"
    ]
    if lost := is_offered.sum() - len(latent):
        parts.append(
            f"{lost:,} more lack a value or a weight, or have a level that the main data lack"
        )
    if "weights" in design.roles:
        parts.append(
            f"weighted by {weighted[0]}"
            if weighted
            else "unweighted, as weights= names none of its columns"
        )
    if "cluster" in design.roles:
        parts.append(f"clustered by {listing(clustered)}" if clustered else "taken as unclustered")
    return "; ".join(parts)
