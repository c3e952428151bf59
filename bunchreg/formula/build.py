"""The one design step: from a formula and the user's data to a `Design`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats, Ints, Mask, Values
from bunchreg.errors import DataError, FormulaError, OptionError, listing, rows
from bunchreg.formula.columns import as_labels, as_numbers, as_variable, holds_codes
from bunchreg.formula.design import Design
from bunchreg.formula.encode import (
    Column,
    Encoder,
    Variables,
    check_finite,
    check_size,
    count_columns,
    encode,
    evaluate_outcome,
)
from bunchreg.formula.frames import Source
from bunchreg.formula.names import Resolver
from bunchreg.formula.parse import ParsedFormula, parse_formula
from bunchreg.formula.point import Point, describe_masses, locate, snap
from bunchreg.formula.precompute import Precomputer
from bunchreg.formula.ready_made import with_functions_of_treatment, with_precomputed
from bunchreg.formula.scope import caller_scope
from bunchreg.formula.slips import find_slips
from bunchreg.formula.terms import Terms, parse_terms
from bunchreg.formula.tokens import Token, scan
from bunchreg.formula.weights import read_weights
from bunchreg.keywords import Columns, Data, Scope, Shared

CELL = "cell"
_EXAMPLES = {
    "bunch": "y ~ x | bunch(x, at=0) + controls",
    "select": "y ~ x | select(hours, at=0) + controls | instruments",
    "endog": "y ~ x | endog(x) + controls | instruments",
}


def build_design(
    formula: str,
    data: Data | Source,
    *,
    marker: str | None = None,
    shared: Shared | None = None,
    groups: Mapping[str, Columns | None] | None = None,
    side_terms: Mapping[str, str | Sequence[str] | None] | None = None,
    also_controls: str | None = None,
    crossed: bool = False,
    needs_mass: bool = True,
) -> Design:
    """Parse, clean, drop incomplete rows, encode and check the rank, in that order.

    `groups` are options that name columns of labels and `side_terms` are options written as
    formula terms. Their missing values drop rows like any other. The terms of the option named
    by `also_controls` join the controls if the formula lacks their variables, and are to be
    `crossed` with the controls or not.
    """
    shared, source = shared or {}, data if isinstance(data, Source) else Source(data)
    resolver = Resolver(source, caller_scope(shared.get("context")))
    vectors = {"weights": shared.get("weights"), "cluster": shared.get("cluster")}
    roles = _register(source, {**vectors, **(groups or {})})
    parsed = parse_formula(formula, resolver, [name for names in roles.values() for name in names])
    if marker is not None and parsed.kind != marker:
        raise FormulaError(f"This method needs {marker}() in the formula: {_EXAMPLES[marker]}")
    supplied = [] if CELL in source else [CELL]
    for name in supplied:
        source.reserve(name)
    side = {
        option: _side_terms(option, value, resolver)
        for option, value in (side_terms or {}).items()
        if value is not None
    }

    precomputer = Precomputer(source, resolver.objects, parsed.marked)
    parsed = precomputer.formula(parsed)
    side = {option: precomputer.terms(terms) for option, terms in side.items()}
    facts = list(resolver.expanded.items())
    if own := [name for name in resolver.borrowed if name in source]:
        facts.append(("Not in the data", f"{listing(own)}, taken from your own variables"))
    if also_controls in side:
        parsed = _with_controls(parsed, side[also_controls], supplied, also_controls, facts)
    variables = _read_variables(source, parsed, side, roles, supplied)
    if source.simulated:
        facts.append(("Data", "simulated"))
    bare = {
        term[0].name
        for term in (*parsed.interest.terms, *parsed.controls.terms)
        if term[0].is_column
    }
    labels = [name for name, values in variables.items() if isinstance(values, pd.Categorical)]
    if codes := [name for name in labels if name in bare and holds_codes(source.column(name))]:
        facts.append(
            ("Codes", f"{listing(codes)}: text that as numbers would lose digits, so levels")
        )
    has_point = parsed.kind in ("bunch", "select")
    for found in parsed.markers if has_point else ():
        name = found.variables[0]
        check_finite(name, variables[name][~np.isnan(variables[name])])
        variables[name], moved = snap(variables[name], found.at)
        if moved:
            facts.append(("Rounding", f"{rows(moved)} within rounding error of {found.at:g}"))
    keep = _complete_rows(parsed, variables, roles, facts)
    row_weights = variables[roles["weights"][0]] if "weights" in roles else np.ones(len(keep))
    order, points, n_at = np.flatnonzero(keep), (), 0
    if has_point:
        order, points, n_at = _order_rows(parsed, variables, row_weights, order, needs_mass, facts)  # type: ignore[assignment]

    clusters = _cluster_codes(source, roles, order)
    row_weights, weighting = read_weights(
        roles.get("weights", [None])[0], row_weights[order], shared.get("weight_type")
    )
    read = dict(variables)
    for name in variables:
        values = variables[name][order]
        variables[name] = (
            values.remove_unused_categories() if isinstance(values, pd.Categorical) else values
        )
    y = _outcome(parsed, variables, resolver.objects, n_at if parsed.kind == "select" else 0)
    if also_controls in side and set(side[also_controls].variables) <= set(variables):
        _check_crossed(parsed, side[also_controls], also_controls, crossed, variables, resolver)
    matrix, columns, encoder = _regressors(parsed, variables, resolver.objects)
    design = Design(
        formula=parsed,
        y=y,
        matrix=matrix,
        columns=columns,
        weights=row_weights,
        clusters=clusters,
        rows=order,
        index=source.index,
        variables=variables,
        encoder=encoder,
        points=points,
        n_at=n_at,
        roles=roles,
        side_terms=side,
        weighting=weighting,
        facts=tuple(facts),
    )
    design = with_precomputed(design, precomputer.sources)
    if parsed.kind in ("bunch", "endog"):
        design = with_functions_of_treatment(design, source)
    design = design.of_full_rank()
    idle = [
        f"- {name} removes a term that is not there. For a difference write I(a - {name})."
        for part in (parsed.interest, parsed.controls, parsed.instruments)
        for name in part.idle
    ]
    return design.noting(*resolver.stand_ins(read), *idle, *find_slips(design, source, read))


def _check_crossed(
    parsed: ParsedFormula,
    terms: Terms,
    option: str,
    crossed: bool,
    variables: Variables,
    resolver: Resolver,
) -> None:
    """Refuse an option that would make the design too wide, before any of it is made."""
    regressors = (*parsed.interest.terms, *parsed.controls.terms)
    width, own = (count_columns(t, variables, resolver.objects) for t in (regressors, terms.terms))
    more = own * (1 + width * crossed)
    check_size(width + more, len(next(iter(variables.values()))), more, option)


def _register(source: Source, options: Mapping[str, Columns | None]) -> dict[str, tuple[str, ...]]:
    roles = {}
    for option, value in options.items():
        if value is None:
            continue
        is_names = (
            isinstance(value, list | tuple)
            and 0 < len(value) != len(source.index)
            and all(isinstance(item, str) for item in value)
        )
        if is_names and len(value) > 1 and option in ("weights", "cluster"):
            raise OptionError(
                f"{option} takes one column, not {len(value)}. Choose or combine them."
            )
        roles[option] = tuple(source.register(option, v) for v in (value if is_names else [value]))
    return roles


def _side_terms(option: str, value: str | Sequence[str], resolver: Resolver) -> Terms:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise OptionError(f"{option} takes formula terms as text, such as 'age + C(region)'.")
    tokens: list[Token] = []
    for item in items:
        tokens.append(Token("symbol", "+", 0, 1, item))
        is_column = item in resolver.source
        text = item.strip().removeprefix("~")
        tokens += [Token("column", item, 0, 1, item)] if is_column else resolver.resolve(scan(text))
    return parse_terms(tokens[1:])


def _with_controls(
    parsed: ParsedFormula,
    terms: Terms,
    supplied: Sequence[str],
    option: str,
    facts: list[tuple[str, str]],
) -> ParsedFormula:
    """The formula with those of `terms` that bring a variable which is no control yet."""
    present = {
        name
        for term in (*parsed.interest.terms, *parsed.controls.terms)
        if all(set(factor.variables).isdisjoint(parsed.marked) for factor in term)
        for factor in term
        for name in factor.variables
    }
    barred = {*parsed.marked, *parsed.outcome.variables, *supplied}
    uses = {term: set(Terms((term,)).variables) for term in terms.terms}
    new = [term for term, names in uses.items() if names - present and not names & barred]
    if not new:
        return parsed
    names = listing(":".join(factor.name for factor in term) for term in new)
    facts.append(("Added", f"{names} as a control in both steps, since {option} needs it"))
    controls = replace(parsed.controls, terms=(*parsed.controls.terms, *new))
    return replace(parsed, controls=controls, added=tuple(new))


def _read_variables(
    source: Source,
    parsed: ParsedFormula,
    side: Mapping[str, Terms],
    roles: Mapping[str, tuple[str, ...]],
    supplied: Sequence[str],
) -> dict[str, Values]:
    """Each column in use, as numbers or as labels according to how it is used."""
    parts = [parsed.interest, parsed.controls, parsed.instruments, *side.values()]
    factors = [parsed.outcome, *(f for part in parts for term in part.terms for f in term)]
    uses: dict[str, set[str]] = {}
    for factor in factors:
        for name in factor.variables:
            in_c = factor.is_column_in_c and name == factor.variables[0]
            uses.setdefault(name, set()).add(
                "C" if in_c else "bare" if factor.is_column else "call"
            )
    numeric = dict.fromkeys(roles.get("weights", ()), "weights column")
    numeric |= dict.fromkeys(parsed.marked, "treatment" if parsed.kind != "select" else "column")
    if parsed.outcome.is_column:
        numeric[parsed.outcome.name] = "outcome"
    variables: dict[str, Values] = {}
    for name in dict.fromkeys([*uses, *numeric, *(n for names in roles.values() for n in names)]):
        if name in supplied:
            continue
        column = source.column(name)
        if name in numeric:
            variables[name] = as_numbers(name, column, numeric[name])
        elif name not in uses or uses[name] == {"C"}:
            variables[name] = as_labels(column)
        else:
            variables[name] = as_variable(name, column, in_call="bare" not in uses[name])
    return variables


def _outcome_only(parsed: ParsedFormula) -> set[str]:
    """In a selection model, the variables that nothing but the outcome uses."""
    if parsed.kind != "select":
        return set()
    parts = (parsed.interest, parsed.controls, parsed.instruments)
    elsewhere = {*parsed.marked, *(name for part in parts for name in part.variables)}
    return set(parsed.outcome.variables) - elsewhere


def _complete_rows(
    parsed: ParsedFormula,
    variables: Variables,
    roles: Mapping[str, tuple[str, ...]],
    facts: list[tuple[str, str]],
) -> Mask:
    missing = {name: np.asarray(pd.isna(values)) for name, values in variables.items()}
    # The first stage needs the rows with no outcome, whether or not they are selected.
    for name in _outcome_only(parsed):
        del missing[name]
    keep = np.ones(len(next(iter(missing.values()))), dtype=bool)
    for mask in missing.values():
        keep &= ~mask
    counts = listing((f"{name}: {m.sum():,}" for name, m in missing.items() if m.any()), 20)
    if not keep.any():
        raise DataError(f"No row is complete. Missing values: {counts}. Drop the emptiest column.")
    if counts:
        facts.append(("Dropped", f"{rows(np.count_nonzero(~keep))} with missing values ({counts})"))
    for name in roles.get("weights", ()):
        weights = variables[name]
        check_finite(f"The weights column {name!r}", weights[keep])
        if negative := np.count_nonzero(weights[keep] < 0):
            raise DataError(
                f"{name!r} has negative weights in {rows(negative)}. Correct or drop them."
            )
        if zero := np.count_nonzero(weights[keep] == 0):
            facts.append(("Set aside", f"{rows(zero)} with zero weight"))
            keep &= weights != 0
        if not keep.any():
            raise DataError(f"All weights in {name!r} are zero. Check the column.")
    return keep


def _order_rows(
    parsed: ParsedFormula,
    variables: Variables,
    weights: Floats,
    complete: Ints,
    needs_mass: bool,
    facts: list[tuple[str, str]],
) -> tuple[Ints, tuple[Point, ...], int]:
    """The rows at the point and then those beyond it. With no mass, the far side leads."""
    first, *further = parsed.markers
    values = variables[first.variables[0]][complete]
    point = locate(first, values, weights[complete], needs_mass)
    dose = point.dose(values)
    leading = dose == 0 if point.has_mass else dose <= 0
    if point.has_mass and (dose < 0).any():
        facts.append(("Set aside", f"{rows((dose < 0).sum())} on the other side of {point}"))
    for marker in further:
        if np.count_nonzero((values == marker.at) & (dose > 0)) < 2:
            raise DataError(
                f"There is no mass at the second point, {marker.at:g}, {point.side} {point}. "
                f"{describe_masses(point.variable, values)} Change its at=, or remove it."
            )
    step = next((marker.step for marker in parsed.markers if marker.step is not None), None)
    points = (
        replace(point, step=step),
        *(Point(point.variable, marker.at, -point.sign) for marker in further),
    )
    return np.concatenate([complete[leading], complete[dose > 0]]), points, int(leading.sum())


def _cluster_codes(
    source: Source, roles: Mapping[str, tuple[str, ...]], order: Ints
) -> Ints | None:
    if "cluster" not in roles:
        return None
    name = roles["cluster"][0]
    codes = np.unique(as_labels(source.column(name)).codes[order], return_inverse=True)[1]
    if codes.max() == 0:
        raise DataError(f"{name!r} has only one cluster. Cluster on a column with many groups.")
    return codes


def _outcome(parsed: ParsedFormula, variables: Variables, objects: Scope, unseen: int) -> Floats:
    names = parsed.outcome.variables
    seen = ~np.any([pd.isna(variables[name]) for name in names], axis=0)
    seen[:unseen] = False
    if not seen.any():
        raise DataError(f"No selected row has {listing(names)}. Check the column.")
    y = evaluate_outcome(parsed.outcome, {name: variables[name][seen] for name in names}, objects)
    if y.min() == y.max():
        raise DataError(
            f"The outcome {parsed.outcome.name} is {y[0]:g} in every row used. Check the column."
        )
    outcome = np.full(len(seen), np.nan)
    outcome[seen] = y
    return outcome


def _regressors(
    parsed: ParsedFormula, variables: dict[str, Values], objects: Scope
) -> tuple[Floats, tuple[Column, ...], Encoder]:
    """All parts in one matrix, so that they share one intercept and one set of baselines."""
    parts = {
        "interest": parsed.interest,
        "control": parsed.controls,
        "instrument": parsed.instruments,
    }
    terms, roles = [], {}
    for role, part in parts.items():
        for term in part.terms:
            if frozenset(term) not in roles:
                roles[frozenset(term)] = role
                terms.append(term)
    intercept = parsed.interest.intercept and parsed.controls.intercept
    matrix, encoder = encode(terms, intercept, variables, objects)
    columns = []
    for place, (name, (term, coded)) in enumerate(zip(encoder.names, encoder.layout, strict=True)):
        used = frozenset(variable for factor in term for variable in factor.variables)
        columns.append(Column(name, used, roles.get(frozenset(term), "control")))
        if term and coded is None:
            variables[name] = matrix[:, place]  # a view, so that the column is held once
    name, count = Counter(encoder.names).most_common(1)[0] if columns else ("", 0)
    if count > 1:
        raise FormulaError(f"Two columns of the design are named {name!r}. Rename one in the data.")
    if not any(column.role == "interest" for column in columns):
        raise DataError(
            f"{listing(parsed.interest.variables)} has one level in the rows used, so it has no "
            "effect to estimate. Check the column."
        )
    return matrix, tuple(columns), encoder
