"""Giving ready-made functions of a variable the same standing as terms written in the formula.

Only an exact identity changes the model. A column that merely resembles a function of the variable
stays what the formula says, and gets a warning unless it is plainly a matter of time.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Values
from bunchreg.core.findings import Finding
from bunchreg.data.columns import as_variable
from bunchreg.data.source import Source
from bunchreg.design.design import Design
from bunchreg.design.recipes import Bins, Recipe, Unknown, as_codes
from bunchreg.design.recognise import follow, is_rescaling, probe, recognise
from bunchreg.errors import DataError

Others = Callable[[Ints], Iterator[tuple[str, Values]]]  # other columns, in some of a design's rows

TURN_OFF = "recognise=False leaves every column as the formula has it"
_FEW_FACTORS = 12
_DATE_KINDS = ("date", "datetime", "datetime64", "period")
_SMOOTH = 1e-3  # of a column's variance: what its neighbours in the variable's order leave over


def with_functions_of_treatment(design: Design, source: Source, warn: bool) -> Design:
    """Mark the regressors, and the columns named in options, that follow from the treatment."""
    in_options = [name for terms in design.side_terms.values() for name in terms.variables]
    in_options += design.roles.get("cells", ())
    candidates = [
        name
        for name in dict.fromkeys([*design.control_variables, *in_options])
        if name in design.variables and name not in design.formula.marked
    ]
    for name in design.formula.marked if design.recognises else ():
        free = [column for column in candidates if column not in design.recipes]
        found = recognise(name, design.variables, free, free, design.n_at > 0, design.counts)
        if suspects := [c for c in free if c not in found and _is_suspect(design, c)]:
            design, more = _with_outside_factors(design, suspects, source)
            found |= more
        others = partial(_other_columns, source, design)
        design = _accepting(design, name, found, free, others, warn)
    if not (text := describe(design.recipes)):
        return design
    text += f". Such columns count as terms in the treatment, not as controls; {TURN_OFF}"
    return replace(design, facts=(*design.facts, ("Recognised", text)))


def with_functions_of(design: Design, names: Iterable[str]) -> Design:
    """The design in which the ready-made functions of these variables move with them."""
    names = list(names)
    used = dict.fromkeys([*design.control_variables, *design.formula.instruments.variables])
    for name in names if design.recognises else ():
        if name not in design.formula.marked and isinstance(design.variables[name], np.ndarray):
            free = [column for column in used if column not in {*names, *design.recipes}]
            partners = [column for column in used if column != name]
            found = recognise(name, design.variables, free, partners, counts=design.counts)
            if design.is_filled is not None:  # borrowed values keep no identity
                own = {key: values[~design.is_filled] for key, values in design.variables.items()}
                only = [c for c in free if c in design.formula.selected_only_variables]
                found |= recognise(name, own, only, partners)
            design = _accepting(design, name, found, free, partial(_variables, design), True)
    return design


def bases_first(design: Design, names: list[str]) -> list[str]:
    """These variables, with each that another is made from before it: exper, then expersq."""
    ranks = dict.fromkeys(names, np.inf)
    for name in names if len(names) > 1 else ():
        for column, recipe in with_functions_of(design, [name]).recipes.items():
            ranks[column] = min(recipe.rank, ranks.get(column, np.inf))
    return sorted(names, key=lambda name: -ranks[name])


def describe(recipes: Mapping[str, Recipe]) -> str:
    """What was recognised, for a summary."""
    return "; ".join(
        f"{column} as {recipe.text}" for column, recipe in recipes.items() if recipe.text
    )


def if_recognised(design: Design) -> str:
    """The end of a refusal that a recognised column may have caused."""
    text = describe(design.recipes)
    return f" This fit takes {text}; {TURN_OFF}." if text else ""


def moved_with(design: Design) -> list[tuple[str, str]]:
    """The summary's line on the ready-made columns that move with a variable."""
    text = describe(design.recipes)
    return [("Moved with it", f"{text}. Fitting with {TURN_OFF}")] if text else []


def with_recipes(design: Design, found: Mapping[str, Recipe]) -> Design:
    """Each column of the matrix also depends on the sources of the variables that it uses."""
    if not found:
        return design
    columns = design.columns
    for name, recipe in reversed(list({**design.recipes, **found}.items())):
        columns = tuple(
            replace(c, variables=c.variables | set(recipe.sources)) if name in c.variables else c
            for c in columns
        )
    return replace(design, columns=columns, recipes={**design.recipes, **found})


def _accepting(
    design: Design,
    name: str,
    found: Mapping[str, Recipe],
    columns: list[str],
    others: Others,
    warn: bool,
) -> Design:
    """The design with what was `found`, and with warnings for the look-alikes among `columns`."""
    accepted: dict[str, Recipe] = {}
    doubtful = []
    for column, recipe in found.items():
        # A dummy for later years is also a dummy for large values of anything that grows.
        could_be_time = isinstance(recipe, Bins) and not _is_piled(design)
        if could_be_time and (
            design.counts is not None  # groups have no order, nor other columns, to tell by
            or _is_in_order(design, column)
            or _has_other_source(design, name, column, others)
        ):
            doubtful.append(column)
        elif all(source in accepted or source not in found for source in recipe.sources):
            accepted[column] = recipe
    if warn:
        curves = _smooth_curves(design, name, [c for c in columns if c not in found])
        doubtful += [c for c in curves if _is_piled(design) or not _is_in_order(design, c)]
    texts = [
        Finding(
            "looks-like-function",
            f"{column} looks like a function of {name}, but is taken as the formula has it: a "
            f"separate variable. If it was computed from {name}, write that in the formula "
            f"instead, as in I({name} > 5) or sqrt({name}). If not, pass its code in ignore=.",
        )
        for column in doubtful
    ]
    design = with_recipes(design, accepted)
    return design.noting(*texts) if warn and texts else design


def _is_piled(design: Design) -> bool:
    """A treatment that piles up is no trend, and people often sort by it."""
    return design.n_at > 0 and design.formula.kind == "bunch"


def _is_in_order(design: Design, column: str) -> bool:
    """Whether a column only rises or only falls down the rows, or marks one stretch of them."""
    moves = np.diff(as_codes(design.variables[column])[np.argsort(design.rows)])
    return bool(np.count_nonzero(moves) <= 2 or moves.min() >= 0 or moves.max() <= 0)


def _has_other_source(design: Design, name: str, column: str, others: Others) -> bool:
    """Whether `column` follows as well from another, such as the year, not made from `name`."""
    codes, x = as_codes(design.variables[column]), design.variables[name]
    rows = np.union1d(
        np.unique(codes, return_index=True)[1][:500], np.arange(0, design.n, design.n // 2_000 + 1)
    )
    codes, levels = codes[rows], len(np.unique(codes[rows]))
    for other, labels in others(rows):
        if other in (name, column):
            continue
        values = as_codes(labels)
        changes = np.diff(codes[np.argsort(values)]) != 0
        if changes.sum() > levels or (changes & (np.diff(np.sort(values)) == 0)).any():
            continue
        made = recognise(name, {name: x[rows], other: labels}, [other], [])
        if not made and not is_rescaling(x[rows], values):
            return True
    return False


def _other_columns(source: Source, design: Design, rows: Ints) -> Iterator[tuple[str, Values]]:
    for name in source.own:
        if (values := _read(source, name, design.rows[rows], dates=True)) is not None:
            yield name, values


def _variables(design: Design, rows: Ints) -> Iterator[tuple[str, Values]]:
    return ((name, own[rows]) for name, own in design.variables.items() if not pd.isna(own).any())


def _smooth_curves(design: Design, name: str, columns: list[str]) -> Iterator[str]:
    """The columns that lie on a curve in the variable, apart from a count or its square or cube."""
    numeric = [column for column in columns if isinstance(design.variables[column], np.ndarray)]
    if not numeric:
        return
    x = design.variables[name]
    rows, seen = probe(x, [design.variables[column] for column in numeric])
    for place in np.flatnonzero(follow(x[rows], seen)):
        doses, first = np.unique(x[rows], return_index=True)
        curve, column = seen[first, place], numeric[place]
        counts = np.unique(curve, return_counts=True)[1]
        if len(counts) < 10 or counts.max() > 0.7 * len(curve):
            continue  # too flat to show a curve
        left = curve[1::2] - np.interp(doses[1::2], doses[::2], curve[::2])
        gaps = np.diff(np.unique(design.variables[column]))
        is_regular = np.ptp(np.diff(gaps, 2)) < 1e-6 * gaps.max()
        is_count = is_regular and len(gaps) + 1 == len(np.unique(x))
        if np.quantile(left**2, 0.8) < _SMOOTH * curve.var() and not is_count:
            yield column


def _is_suspect(design: Design, name: str) -> bool:
    """Constant on the bunched rows, yet with many values elsewhere, as a product would be."""
    values = design.variables[name]
    if isinstance(values, pd.Categorical) or design.count(design.bunched) < 10:
        return False
    return (
        not np.ptp(values[:2]) and not np.ptp(values[design.bunched]) and len(np.unique(values)) > 3
    )


def _with_outside_factors(
    design: Design, suspects: list[str], source: Source
) -> tuple[Design, dict[str, Recipe]]:
    """Look for the other factor of a product among the columns that the formula leaves out."""
    name, outside = design.point.variable, dict[str, Values]()
    for column in source.own:
        if column not in design.variables:
            values = _read(source, column, design.rows)
            outside |= {} if values is None else {column: values}
    found = recognise(
        name, {**design.variables, **outside}, suspects, list(outside), counts=design.counts
    )
    needed = {other: outside[other] for r in found.values() for other in r.sources[1:]}
    for column in suspects:
        if column not in found and _few_ratios(design.variables[column], design.dose):
            text = f"{name} times a factor not in the data"
            problem = (
                f"{column} is {text}, so its value at other values of the treatment is unknown. "
                f"Add that factor to the data, and write the term as {name}:factor."
            )
            found[column] = Unknown(text, (name,), problem)
    return replace(design, variables={**design.variables, **needed}), found


def _read(source: Source, name: str, rows: Ints, dates: bool = False) -> Values | None:
    """Any column of the data, in these rows; None if it has gaps or cannot be read."""
    try:
        column = source.column(name).iloc[rows]
        is_dates = dates and pd.api.types.infer_dtype(column) in _DATE_KINDS
        values = column.rank().to_numpy(float) if is_dates else as_variable(name, column)
    except DataError:
        return None
    return None if pd.isna(values).any() else values


def _few_ratios(values: Floats, dose: Floats) -> bool:
    """Whether a column is the dose times a few numbers, each of which many doses share."""
    ratios = np.sort((values - values[0])[dose > 0] / dose[dose > 0])
    count = 1 + np.count_nonzero(np.diff(ratios) > 1e-5 * np.abs(ratios).max())
    return bool(1 < count <= min(_FEW_FACTORS, len(np.unique(values)) / 2))
