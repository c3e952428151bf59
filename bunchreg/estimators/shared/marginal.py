"""What the marginal effects of every regression share."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints
from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Among
from bunchreg.core.phrases import listing, nearest
from bunchreg.design.counterfactual import column_slopes, steps_in
from bunchreg.design.design import Design
from bunchreg.design.estimable import require_slopes
from bunchreg.errors import OptionError
from bunchreg.numerics.linear import blocks


def chosen_rows(design: Design, given: Among | None, first: int = 0) -> Ints:
    """The rows from the `first` onward whose controls have the `given` values."""
    chosen = np.arange(design.n) >= first
    if given is not None and not isinstance(given, Mapping):
        raise OptionError("given must be a dict of controls and values, such as {'female': 1}.")
    for name, value in (given or {}).items():
        if name not in design.control_variables:
            raise OptionError(
                f"given names {name!r}, which is not a "
                f"control.{nearest(name, design.control_variables)}"
            )
        several = value if isinstance(value, list | tuple) else [value]
        matches = [np.asarray(design.variables[name] == own) for own in several]
        chosen &= np.any(matches, axis=0) & all(map(np.any, matches))
    if not chosen.any():
        raise OptionError(f"No row has {given}. Choose only values that occur in the data.")
    return np.flatnonzero(chosen)


def rows_phrase(count: int, given: Among | None) -> str:
    """The chosen rows, for a summary."""
    condition = f" with {listing(f'{k} = {v}' for k, v in given.items())}" if given else ""
    return f"{count:,} rows{condition}"


def require_within(design: Design, name: str, values: Floats | None, option: str = "at") -> None:
    """Refuse values of an option that lie outside the data."""
    observed = design.variables[name]
    if values is not None and not observed.min() <= values.min() <= values.max() <= observed.max():
        shown = listing(f"{value:g}" for value in values)
        raise OptionError(
            f"{option}={shown} lies outside the values of {name} in the data. Stay within them."
        )


def steps_left_out(design: Design, name: str, params: pd.Series) -> list[Finding]:
    """A slope cannot hold a jump, so terms that are steps in the variable are named."""
    own = (column.name for column in design.columns if name in column.variables)
    terms = [term for term in own if term in design.encoder.names]
    if not set(terms) <= set(params.index):
        return []  # this model does not use the formula's terms in the variable
    steps = design.names(steps_in(design, name))
    if len(steps) == len(terms):
        raise OptionError(
            f"{name} enters only through dummies or bins ({listing(steps)}), so it has no marginal "
            "effect. Read the size of each jump from params."
        )
    sizes = listing(f"{term}: {params[term]:.4g}" for term in steps)
    message = (
        f"{name} also enters through dummies or bins, and this is the slope within them. It "
        f"leaves out their jumps ({sizes}). Report them beside it."
    )
    return [Finding("slope-omits-steps", message)] if steps else []


def slope_contrast(
    design: Design, names: Sequence[str], rows: Ints, at: float | None = None, variable: str = ""
) -> Floats:
    """The weights on the named coefficients that give the mean slope, by default in the dose."""
    total, variable = np.zeros(len(design.columns)), variable or design.point.variable
    require_slopes(design, variable, rows, at)
    for block in blocks(len(rows), 1):
        moving, found = column_slopes(design, rows[block], variable, at)
        total[moving] += design.weights[rows[block]] @ found
    slopes = dict(zip(design.column_names, total / design.weights[rows].sum(), strict=True))
    return np.array([slopes.get(name, 0.0) for name in names])
