"""Giving ready-made functions of a variable the same standing as terms written in the formula."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats, Values
from bunchreg.errors import DataError
from bunchreg.formula.columns import as_variable
from bunchreg.formula.design import Design
from bunchreg.formula.frames import Source
from bunchreg.formula.recipes import Recipe, Unknown
from bunchreg.formula.recognise import recognise

_FEW_FACTORS = 12


def with_functions_of_treatment(design: Design, source: Source) -> Design:
    """Mark the regressors, and the columns named in options, that follow from the treatment."""
    in_options = [name for terms in design.side_terms.values() for name in terms.variables]
    in_options += design.roles.get("cells", ())
    candidates = [
        name
        for name in dict.fromkeys([*design.control_variables, *in_options])
        if name in design.variables and name not in design.formula.marked
    ]
    for name in design.formula.marked:
        free = [column for column in candidates if column not in design.recipes]
        n_at = design.n_at if design.points and design.point.has_mass else 0
        design = _with(design, recognise(name, design.variables, free, free, n_at))
        if suspects := [c for c in free if c not in design.recipes and _is_suspect(design, c)]:
            design = _with_outside_factors(design, suspects, source)
    return _announced(design, design.recipes)


def with_precomputed(design: Design, sources: Mapping[str, tuple[str, ...]]) -> Design:
    """Tie each precomputed column to the variables that it came from, so none moves without it."""
    found: dict[str, Recipe] = {}
    for name, used in sources.items():
        if name in design.variables and (used := tuple(n for n in used if n in design.variables)):
            problem = (
                f"{name} depends on other rows or on a dtype, so it has no value at a "
                "counterfactual. Use center() or standardize(), or make the column beforehand."
            )
            found[name] = Unknown("", used, problem)
    return _with(design, found)


def with_functions_of(design: Design, names: Iterable[str]) -> Design:
    """The design in which the ready-made functions of these variables move with them."""
    names = list(names)
    used = dict.fromkeys([*design.control_variables, *design.formula.instruments.variables])
    for name in names:
        free = [column for column in used if column not in names and column not in design.recipes]
        partners = [column for column in used if column != name]
        if not isinstance(design.variables[name], pd.Categorical):
            design = _with(design, recognise(name, design.variables, free, partners))
    return design


def describe(recipes: Mapping[str, Recipe]) -> str:
    """What was recognised, for a summary."""
    return "; ".join(
        f"{column} as {recipe.text}" for column, recipe in recipes.items() if recipe.text
    )


def _announced(design: Design, recipes: Mapping[str, Recipe]) -> Design:
    if not describe(recipes):
        return design
    text = f"{describe(recipes)}. Such columns count as terms in the treatment, not as controls"
    return replace(design, facts=(*design.facts, ("Recognised", text)))


def _with(design: Design, found: Mapping[str, Recipe]) -> Design:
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


def _is_suspect(design: Design, name: str) -> bool:
    """Constant on the bunched rows, yet with many values elsewhere, as a product would be."""
    values = design.variables[name]
    if isinstance(values, pd.Categorical) or design.n_at < 10 or np.ptp(values[:10]) > 0:
        return False
    return not np.ptp(values[design.bunched]) and len(np.unique(values)) > 3


def _with_outside_factors(design: Design, suspects: list[str], source: Source) -> Design:
    """Look for the other factor of a product among the columns that the formula leaves out."""
    name, outside = design.point.variable, {}
    for column in source.own:
        if column not in design.variables and (values := _read(source, column, design)) is not None:
            outside[column] = values
    found = recognise(name, {**design.variables, **outside}, suspects, list(outside), design.n_at)
    needed = {other: outside[other] for r in found.values() for other in r.sources[1:]}
    for column in suspects:
        if column not in found and _few_ratios(design.variables[column], design.dose):
            text = f"{name} times a factor not in the data"
            problem = (
                f"{column} is {text}, so its value at other doses is unknown. Add that factor to "
                f"the data, and write the term as {name}:factor."
            )
            found[column] = Unknown(text, (name,), problem)
    return _with(replace(design, variables={**design.variables, **needed}), found)


def _read(source: Source, column: str, design: Design) -> Values | None:
    try:
        values = as_variable(column, source.column(column))[design.rows]
    except DataError:
        return None
    return None if pd.isna(values).any() else values


def _few_ratios(values: Floats, dose: Floats) -> bool:
    ratios = np.sort((values - values[0])[dose > 0] / dose[dose > 0])
    count = 1 + np.count_nonzero(np.diff(ratios) > 1e-4 * np.abs(ratios).max())
    return bool(1 < count <= min(_FEW_FACTORS, len(np.unique(values)) / 2))
