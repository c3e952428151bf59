"""What a selection model needs of its selection variable, and of the rows that are not selected."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Mask, Values
from bunchreg.core.findings import Finding
from bunchreg.core.phrases import listing, rows
from bunchreg.data.columns import as_numbers, codes_of
from bunchreg.data.source import Source
from bunchreg.design.design import Design
from bunchreg.design.encode import Variables
from bunchreg.design.recipes import as_codes
from bunchreg.design.recognise import is_rescaling, recognise
from bunchreg.errors import DataError, FormulaError
from bunchreg.formula.parse import ParsedFormula

# How much oftener the selection variable may be blank in rows with no outcome than in the others.
_MORE_BLANKS = 0.2
_MORE_LOST, _CLEAR = 0.05, 3.5  # a gap in the shares dropped, and in standard errors
_FILL = {
    "cluster": "Give each of them a cluster of its own, or cluster on a column that every row has",
    "weights": "Use a weight that every row has",
}


def _explanatory(parsed: ParsedFormula) -> list[str]:
    """The regressors and instruments, apart from the selection variable itself."""
    parts = (parsed.interest, parsed.controls, parsed.instruments)
    names = dict.fromkeys(name for part in parts for name in part.variables)
    return [name for name in names if name not in (*parsed.marked, *parsed.selected_only_variables)]


def unrecorded_selection(
    parsed: ParsedFormula, variables: Variables, source: Source
) -> list[Finding]:
    """Surveys often leave the hours of those who do not work blank, and not zero."""
    if parsed.kind != "select":
        return []
    (name,), at, offered = parsed.marked, parsed.markers[0].at, source.offered
    values = variables[name][offered]
    blank, recorded = np.isnan(values), np.count_nonzero(values == at)
    remedy = f"fill it in with {at:g} for them, as in data[{name!r}].fillna({at:g})"
    if blank.any() and recorded < 2:
        raise DataError(
            f"{name} is missing in {rows(blank.sum())}, and {'only one' if recorded else 'no'} row "
            f"has {name} = {at:g}. The model needs the rows that are not selected. If those are "
            f"the ones where {name} is missing, {remedy}."
        )
    for other in _explanatory(parsed) if recorded else ():
        own = variables[other][offered]
        is_absent = pd.isna(own) if isinstance(own, pd.Categorical) else ~np.isfinite(own)
        if is_absent[values == at].all() and not is_absent.all():
            raise DataError(
                f"{other} has no value in any row with {name} = {at:g}, and the first stage needs "
                f"those rows. If it is computed from {name}, write that in the formula, as in "
                f"log({name}). If it is recorded only for the selected rows, write "
                f"selected_only({other}), with any other term that uses it. Otherwise remove it."
            )
    lacks = np.any([pd.isna(variables[v][offered]) for v in parsed.outcome.variables], axis=0)
    lost = np.count_nonzero(blank & lacks)
    by_chance = blank[~lacks].mean() if not lacks.all() else 0
    if not lost or lost / (lost + recorded) - by_chance <= _MORE_BLANKS:
        return []
    message = (
        f"{rows(lost)} with neither {name} nor an outcome were dropped, and only {recorded:,} have "
        f"{name} = {at:g}. If the dropped rows are not selected, {remedy}."
    )
    return [Finding("unrecorded-selection", message)]


def lost_unselected(
    parsed: ParsedFormula,
    variables: Variables,
    roles: Mapping[str, tuple[str, ...]],
    source: Source,
) -> Iterator[Finding]:
    """Columns whose missing values, or zero weights, take away mostly unselected rows."""
    (name,), at = parsed.marked, parsed.markers[0].at
    values = variables[name][source.offered]
    sides = values == at, (values != at) & ~np.isnan(values)
    sizes = np.count_nonzero(sides, axis=1)
    remedies = {
        other: f"If it is recorded only for the selected rows, write selected_only({other}), "
        "with any other term that uses it"
        for other in (*_explanatory(parsed), *(effect.name for effect in parsed.effects))
        if other not in parsed.selected_only_variables
    }
    remedies |= dict.fromkeys(parsed.instruments.variables, "Fill it in for them, or leave it out")
    for option, names in roles.items():
        remedies |= dict.fromkeys(names, _FILL.get(option, "Fill it in for them"))
    for other, remedy in remedies.items() if sizes.all() else ():
        own = variables[other][source.offered]
        is_lost = pd.isna(own) | (own == 0 if other in roles.get("weights", ()) else False)
        lost = np.count_nonzero(np.array(sides) & is_lost, axis=1)
        (out, within), pooled = lost / sizes, lost.sum() / sizes.sum()
        chance = _CLEAR * np.sqrt(pooled * (1 - pooled) * np.sum(1 / sizes))
        if out - within > max(_MORE_LOST, within, chance):
            lack = "is missing or zero" if other in roles.get("weights", ()) else "is missing"
            yield Finding(
                "unselected-dropped",
                f"{other} {lack} in {out:.0%} of the rows that are not selected, and in "
                f"{within:.0%} of the others. Those rows were dropped, which distorts the first "
                f"stage and so the correction. {remedy}.",
            )


def blank_unless_selected(source: Source, parsed: ParsedFormula, spared: list[str]) -> Source:
    """The data without what unselected rows hold in `selected_only()`, so no statistic reads it."""
    names = [n for n in parsed.selected_only_variables if n in source.own and n not in spared]
    if not names:
        return source
    (name,), at = parsed.marked, parsed.markers[0].at
    is_in = as_numbers(name, source.column(name), "column") != at
    columns = {name: source.column(name) for name in names}
    # Whole numbers and booleans must keep their type, since they label levels.
    columns = {n: c.convert_dtypes() if c.dtype.kind in "iub" else c for n, c in columns.items()}
    return source.replacing({n: c.where(is_in).infer_objects() for n, c in columns.items()})


def with_selected_only(design: Design) -> Design:
    """The design with values of the `selected_only()` variables in every row.

    Terms must be numbers even where no equation uses them. So the rows that are not selected, and
    selected ones that lack a value, borrow those of the others, evenly spaced through their order.
    """
    if not (names := design.formula.selected_only_variables):
        return design
    is_filled = (design.dose <= 0) | np.any([pd.isna(design.variables[n]) for n in names], axis=0)
    if is_filled.all():
        raise DataError(f"No selected row has {listing(names)}. Check the columns.")
    rows_used, own = np.arange(design.n), np.flatnonzero(~is_filled)
    own = own[np.lexsort([as_codes(design.variables[name])[own] for name in names])]
    count = np.count_nonzero(is_filled)
    rows_used[is_filled] = own[((np.arange(count) + 0.5) / count * len(own)).astype(int)]
    variables, facts = dict(design.variables), design.facts
    for name in names:
        values = variables[name][rows_used]
        if isinstance(values, pd.Categorical):
            values = values.remove_unused_categories()
        variables[name] = values
    if lacking := count - design.n_at:
        text = f"{rows(lacking)} selected without {listing(names)}; the first stage keeps them"
        facts += (("Incomplete", text),)
    effects = {name: codes_of(variables[name]) for name in design.effects}
    return replace(design, variables=variables, effects=effects, is_filled=is_filled, facts=facts)


def as_if_selected(
    variables: Variables, name: str, is_out: Mask, seen: Floats
) -> dict[str, Values]:
    """The variables, with values that are `seen` in place of `name` in the rows that are out.

    No equation uses terms in the selection variable there, but log(hours) must still be a number.
    """
    values = variables[name].copy()
    values[is_out] = np.resize(seen, np.count_nonzero(is_out))
    return {**variables, name: values}


def refuse_functions_of_selection(design: Design) -> None:
    """A column made from the selection variable would predict it perfectly in the first stage."""
    name, variables = design.point.variable, design.variables
    made = {*design.reading.made_names, *design.recipes}
    candidates = [
        column
        for column in _explanatory(design.formula)
        if column in variables
        and column not in made
        and len(pd.unique(variables[column][design.bunched])) == 1
    ]
    found = {c: recipe.text for c, recipe in recognise(name, variables, candidates, []).items()}
    for column in candidates:
        values = variables[column]
        is_varied = isinstance(values, np.ndarray) and len(pd.unique(values)) > 2
        if is_varied and is_rescaling(variables[name], values):
            found[column] = f"{name} in other units"
    for column, text in found.items():
        raise FormulaError(
            f"{column} is {text}, so it cannot be an ordinary regressor or instrument. Write it in "
            f"the formula in terms of {name}, as in log({name}) or I({name} >= 35), so that the "
            "first stage leaves it out."
        )
