"""The one design step: from a formula and the user's data to a `Design`."""

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Values
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Columns, Data, Scope, Shared
from bunchreg.core.options import flag
from bunchreg.core.phrases import levels_phrase, listing
from bunchreg.data.columns import as_labels, as_numbers, as_variable, holds_codes
from bunchreg.data.source import Source, as_source
from bunchreg.design.complete import on_complete_rows
from bunchreg.design.design import Design
from bunchreg.design.effects import as_dummies, crossed_labels, effect_parts
from bunchreg.design.encode import (
    Column,
    Encoder,
    Variables,
    check_size,
    count_columns,
    encode,
    evaluate_outcome,
    factors_of,
    levels_of,
)
from bunchreg.design.needs import Needs
from bunchreg.design.precompute import Precomputer
from bunchreg.design.rank import of_full_rank
from bunchreg.design.reading import Reading
from bunchreg.design.ready_made import with_functions_of_treatment, with_recipes
from bunchreg.design.selected import (
    as_if_selected,
    blank_unless_selected,
    lost_unselected,
    refuse_functions_of_selection,
    unrecorded_selection,
    with_selected_only,
)
from bunchreg.design.slips import find_slips
from bunchreg.errors import BunchregError, DataError, FormulaError, OptionError
from bunchreg.formula.names import Resolver
from bunchreg.formula.parse import ParsedFormula, parse_formula
from bunchreg.formula.scope import caller_scope
from bunchreg.formula.terms import Terms, parse_terms
from bunchreg.formula.tokens import Token, scan
from bunchreg.numerics.sparse import Matrix

CELL = "cell"
_EXAMPLES = {
    "bunch": "y ~ x | bunch(x, at=0) + controls",
    "select": "y ~ x | select(hours, at=0) + controls | instruments",
    "endog": "y ~ x | endog(x) + controls | instruments",
}


def build_design(formula: str, data: Data | Source, shared: Shared, needs: Needs) -> Design:
    """Parse, clean, drop incomplete rows, encode and check the rank, in that order."""
    source = as_source(data)
    resolver = Resolver(source, caller_scope(shared.get("context"), formula))
    vectors = {"weights": shared.get("weights"), "cluster": shared.get("cluster")}
    roles = _register(source, {**vectors, **needs.groups})
    parsed = parse_formula(formula, resolver, [name for names in roles.values() for name in names])
    _check_markers(parsed, needs)
    source = blank_unless_selected(source, parsed, [n for names in roles.values() for n in names])
    supplied = [] if CELL in source else [CELL]
    for name in supplied:
        source.reserve(name)
    side = {
        option: side_terms(option, value, resolver)
        for option, value in needs.side_terms.items()
        if value is not None
    }
    precomputer = Precomputer(source, resolver.objects, parsed.marked)
    parsed = precomputer.formula(parsed)
    side = {option: precomputer.terms(terms) for option, terms in side.items()}
    facts = list(resolver.expanded.items())
    if (option := needs.also_controls) in side:
        parsed = _with_controls(parsed, side[option], supplied, option, facts)
    read = _read_variables(source, parsed, side, roles, supplied)
    parts = effect_parts(parsed, source)
    labels = {name: own for name, own in read.items() if isinstance(own, pd.Categorical)} | parts
    read |= {e.name: crossed_labels([parts[name] for name in e.variables]) for e in parsed.effects}
    facts += _origins(parsed, source, resolver, read)
    unrecorded = unrecorded_selection(parsed, read, source)
    if needs.marker == "select":
        unrecorded += lost_unselected(parsed, read, roles, source)
    design = with_selected_only(on_complete_rows(parsed, source, read, roles, shared, needs, facts))

    variables = dict(design.variables)
    if parsed.effects and not needs.absorbs:
        parsed = as_dummies(parsed, {e.name: variables[e.name] for e in parsed.effects})
    if option in side and set(side[option].variables) <= set(variables):
        _check_crossed(
            parsed, side[option], option, needs.crossed, variables, resolver, design.counts
        )
    y = _outcome(parsed, variables, resolver.objects, design)
    marked = {name: variables[name] for name in parsed.marked if parsed.kind == "select"}
    for name, values in marked.items() if parsed.marks_regressor else ():
        variables = as_if_selected(variables, name, design.dose == 0, values[design.unbunched])
    matrix, columns, encoder = _regressors(
        parsed, variables, resolver.objects, needs.sparse, design.counts, source.learnt
    )
    variables |= marked
    design = replace(
        design,
        formula=parsed,
        y=y,
        stored=matrix,
        columns=columns,
        encoder=encoder,
        variables=variables,
        side_terms=side,
        recognises=shared.get("recognise") is None or flag("recognise", shared.get("recognise")),
    )
    reading = Reading(
        tuple(precomputer.computed),
        tuple(precomputer.refused),
        _levels_seen(design, read),
        {name: part.categories for name, part in parts.items()},
        precomputer.fingerprints([*variables, *parts]),
    )
    originals = {name: source.column(name).array.copy() for name in reading.inputs}
    reading = replace(reading, originals=parts | originals, term_lists=source.term_lists)
    design = with_recipes(replace(design, reading=reading), precomputer.recipes(variables))
    if parsed.marks_regressor:
        design = with_functions_of_treatment(design, source, needs.singles_out)
    elif parsed.kind == "select" and design.recognises:
        refuse_functions_of_selection(design)
    design = of_full_rank(design)
    idle = [
        Finding(
            "idle-subtraction",
            f"- {name} removes a term that is not there. For a difference write I(a - {name}).",
        )
        for part in (parsed.interest, parsed.controls, parsed.instruments)
        for name in part.idle
    ]
    return design.noting(
        *source.findings,
        *resolver.stand_ins(read),
        *idle,
        *unrecorded,
        *find_slips(design, source, read, labels),
    )


def _levels_seen(design: Design, read: Variables) -> dict[str, pd.Index]:
    """The levels of each variable, and those that terms take in rows which may go unused."""
    levels = {name: own.categories for name, own in read.items() if isinstance(own, pd.Categorical)}
    is_spare = np.ones(len(design.index), dtype=bool)
    is_spare[design.rows[design.n_unselected :]] = False
    side = [term for terms in design.side_terms.values() for term in terms.terms]
    for factor in factors_of([*design.encoder.terms, *side]) if is_spare.any() else ():
        if factor.is_column or not set(factor.variables) <= set(read):
            continue
        usable = is_spare & ~np.any([pd.isna(read[name]) for name in factor.variables], axis=0)
        with contextlib.suppress(BunchregError):  # the term may be why these rows were dropped
            own = {name: read[name][usable] for name in factor.variables}
            if (found := levels_of(factor, own, design.encoder.objects)) is not None:
                levels[factor.name] = found.unique()
    return levels


def _check_markers(parsed: ParsedFormula, needs: Needs) -> None:
    if needs.marker is not None and parsed.kind != needs.marker:
        example = _EXAMPLES[needs.marker]
        raise FormulaError(f"This method needs {needs.marker}() in the formula: {example}")
    if parsed.kind == "bunch" and len(parsed.marked) > 1 and not needs.several_treatments:
        raise parsed.markers[-1].token.error(
            "Every bunch() must name the same column. Only exogeneity_test(variant='dummy') takes "
            "several bunched treatments."
        )
    for effect in parsed.effects:
        if not set(effect.variables).isdisjoint([*parsed.marked, *parsed.outcome.variables]):
            raise effect.token.error("fe() cannot involve the treatment or the outcome. Remove it.")


def _origins(
    parsed: ParsedFormula, source: Source, resolver: Resolver, read: Variables
) -> list[tuple[str, str]]:
    """The summary's lines on where the rows and the values came from."""
    own = [name for name in resolver.borrowed if name in source]
    bare = [term[0].name for term in (*parsed.interest.terms, *parsed.controls.terms)]
    labels = [name for name in bare if isinstance(read.get(name), pd.Categorical)]
    codes = [name for name in labels if holds_codes(source.column(name))]
    lines = {
        "Subgroup": levels_phrase(source.subgroup),
        "Data": "simulated" if source.simulated else "",
        "Not in the data": (f"{listing(own)}, taken from your own variables" if own else ""),
        "Codes": (f"{listing(codes)}: text that numbers would blur, so levels" if codes else ""),
    }
    return [(label, text) for label, text in lines.items() if text]


def _check_crossed(
    parsed: ParsedFormula,
    terms: Terms,
    option: str,
    crossed: bool,
    variables: Variables,
    resolver: Resolver,
    counts: Floats | None,
) -> None:
    """Refuse an option that would make the design too wide, before any of it is made."""
    regressors = (*parsed.interest.terms, *parsed.controls.terms)
    width, own = (count_columns(t, variables, resolver.objects) for t in (regressors, terms.terms))
    more = own * (1 + width * crossed)
    check_size(width + more, len(next(iter(variables.values()))), more, option, counts=counts)


def _register(source: Source, options: Mapping[str, Columns | None]) -> dict[str, tuple[str, ...]]:
    roles = {}
    for option, value in options.items():
        if value is None:
            continue
        roles[option] = source.register_all(option, value)
        if len(roles[option]) > (most := {"weights": 1, "cluster": 2}.get(option, np.inf)):
            takes = "one column" if most == 1 else "one column or two"
            raise OptionError(
                f"{option} takes {takes}, not {len(roles[option])}. Choose or combine them."
            )
    return roles


def side_terms(option: str, value: str | Sequence[str], resolver: Resolver) -> Terms:
    """An option that is written as formula terms."""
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
    facts.append(
        (
            "Added",
            f"{names} as a control in the first step and the outcome equation, since {option} "
            "needs it",
        )
    )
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
            use = "C" if in_c else "bare" if factor.is_column else "call"
            uses.setdefault(name, set()).add(use)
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
            variables[name] = as_numbers(name, column, numeric[name], source.counts)
        elif name not in uses or uses[name] == {"C"}:
            variables[name] = as_labels(column)
        else:
            variables[name] = as_variable(name, column, "bare" not in uses[name], source.counts)
    return variables


def _outcome(parsed: ParsedFormula, variables: Variables, objects: Scope, design: Design) -> Floats:
    names = parsed.outcome.variables
    seen = ~np.any([pd.isna(variables[name]) for name in names], axis=0)
    seen[: design.n_unselected] = False
    seen &= True if design.is_filled is None else ~design.is_filled
    if not seen.any():
        raise DataError(f"No selected row has {listing(names)}. Check the column.")
    own = {name: variables[name][seen] for name in names}
    counts = None if design.counts is None else design.counts[seen]
    y = evaluate_outcome(parsed.outcome, own, objects, counts)
    if y.min() == y.max():
        raise DataError(
            f"The outcome {parsed.outcome.name} is {y[0]:g} in every row used. Check the column."
        )
    if design.stand_ins is not None and design.stand_ins[seen].is_blurred(y):
        raise DataError(
            f"{parsed.outcome.name} is of such different sizes in different rows that grouped=True "
            "would lose digits. Leave out the rows that this fit does not use."
        )
    outcome = np.full(len(seen), np.nan)
    outcome[seen] = y
    return outcome


def _regressors(
    parsed: ParsedFormula,
    variables: dict[str, Values],
    objects: Scope,
    sparse: bool,
    counts: Floats | None,
    learnt: Mapping[str, Any],
) -> tuple[Matrix, tuple[Column, ...], Encoder]:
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
    intercept = (parsed.interest.intercept and parsed.controls.intercept) or bool(parsed.effects)
    effects = {effect.name for effect in parsed.effects}
    matrix, encoder = encode(terms, intercept, variables, objects, sparse, counts, learnt)
    columns = []
    for place, (name, (term, coded)) in enumerate(zip(encoder.names, encoder.layout, strict=True)):
        used = frozenset(variable for factor in term for variable in factor.variables)
        is_shown = not (effects and (not term or used <= effects))
        role = roles.get(frozenset(term), "control")
        columns.append(Column(name, used, role, is_shown, parsed.is_selected_only(term)))
        if term and coded is None and isinstance(matrix, np.ndarray):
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
