"""The first half of a design: its rows, weights, clusters and variables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Ints, Values
from bunchreg.core.keywords import Shared
from bunchreg.core.phrases import rows
from bunchreg.data.columns import as_labels, codes_of
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import counts_of
from bunchreg.data.weights import read_weights
from bunchreg.design.design import Design
from bunchreg.design.effects import random_set
from bunchreg.design.encode import (
    Encoder,
    Variables,
    check_finite,
)
from bunchreg.design.needs import Needs
from bunchreg.design.point import Point, snap
from bunchreg.design.rows import (
    cluster_codes,
    complete_rows,
    corner_rows,
    order_rows,
    other_treatments,
    without_lone_rows,
)
from bunchreg.formula.parse import ParsedFormula


def on_complete_rows(
    parsed: ParsedFormula,
    source: Source,
    read: Variables,
    roles: Mapping[str, tuple[str, ...]],
    shared: Shared,
    needs: Needs,
    facts: list[tuple[str, str]],
) -> Design:
    """A design that has its rows, weights, clusters and variables, but no columns yet."""
    variables, has_point = dict(read), parsed.kind in ("bunch", "select")
    stand_ins, counts = source.stand_ins_for(parsed.outcome.name), source.counts
    for marker in parsed.markers if has_point else ():
        name = marker.variables[0]
        check_finite(name, np.where(np.isnan(variables[name]), 0, variables[name]), counts)
        variables[name], moved = snap(variables[name], marker.at)
        if moved.any():
            text = f"{rows(source.count(moved))} within rounding error of {marker.at:g}"
            facts.append(("Rounding", text))
    keep = complete_rows(parsed, variables, roles, source, facts)
    weights = variables[roles["weights"][0]] if "weights" in roles else np.ones(len(keep))
    others = other_treatments(parsed, variables, weights, counts, keep, facts)
    sets = {effect.name: codes_of(variables[effect.name]) for effect in parsed.effects}
    for name in sets.keys() & parsed.selected_only_variables:  # where it is missing, as one level
        sets[name] = sets[name] % (sets[name].max() + 2)
    random, lost = None, False
    if sets and needs.absorbs:
        if has_point:  # a point that does not fit the data is the first thing to mend
            order_rows(
                parsed,
                variables,
                weights,
                counts,
                np.flatnonzero(keep),
                needs.mass,
                [],
                needs.varying_dose,
            )
        sizes = counts_of(stand_ins, len(keep))
        if shared.get("weight_type") == "frequency":
            sizes = weights if stand_ins is None else stand_ins.weights
        corners = corner_rows(parsed, variables, keep) if needs.drops_corners else []
        if needs.random is not False:
            kept = {name: codes[keep] for name, codes in sets.items()}
            random = random_set(kept, sizes[keep], bool(needs.random))
        spared = None if random is None else list(sets).index(random)
        lost = without_lone_rows(list(sets.values()), sizes, counts, corners, keep, facts, spared)
    if random is not None and "cluster" not in roles:
        roles = {**roles, "cluster": (random,)}  # its rows share one effect, and so one error
    order, n_at = np.flatnonzero(keep), 0
    points: tuple[Point, ...] = ()
    if has_point:
        order, points, n_at = order_rows(
            parsed, variables, weights, counts, order, needs.mass, facts, needs.varying_dose
        )
    labels = {}
    for name in roles.get("cluster", ()):
        is_labels = isinstance(variables[name], pd.Categorical)
        labels[name] = variables[name] if is_labels else as_labels(source.column(name))
    clusters = cluster_codes(labels, order)
    column, declared = roles.get("weights", [""])[0] or None, shared.get("weight_type")
    stand_ins = stand_ins and stand_ins[order]
    weights, weighting = read_weights(column, weights[order], declared, stand_ins)
    variables = {name: _used_values(values, order) for name, values in variables.items()}
    return Design(
        formula=parsed,
        y=np.empty(len(order)),
        stored=np.empty((len(order), 0)),
        columns=(),
        weights=weights,
        clusters=clusters[0] if clusters else None,
        rows=order,
        index=source.index,
        variables=variables,
        encoder=Encoder.empty(),
        points=points,
        n_at=n_at,
        roles=roles,
        weighting=weighting,
        facts=tuple(facts),
        second_clusters=clusters[1] if len(clusters) > 1 else None,
        effects={n: codes_of(variables[n]) for n in sets} if needs.absorbs else {},
        other_treatments=others,
        n_offered=source.count(source.chosen),
        stand_ins=stand_ins,
        random=random,
        lost_bunched_levels=lost,
    )


def _used_values(values: Values, order: Ints) -> Values:
    """The values in the design's rows, without the levels that none of them has."""
    if not isinstance(values, pd.Categorical):
        return values[order]
    codes = values.codes[order]
    used = np.bincount(codes.astype(np.int64) + 1, minlength=len(values.categories) + 1)[1:] > 0
    codes = np.append(np.cumsum(used) - 1, -1)[codes]
    return pd.Categorical.from_codes(codes, values.categories[used], values.ordered)
