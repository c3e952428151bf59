"""The rows beneath a table's estimates."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core.characters import as_label
from bunchreg.core.keywords import Level
from bunchreg.core.phrases import listing, nearest
from bunchreg.errors import OptionError
from bunchreg.report.column import TableColumn
from bunchreg.report.labels import Labels, joined, meaning
from bunchreg.report.table import decimals_for, number

Rows: TypeAlias = Mapping[str, Sequence[Level | None] | Level]
Stats: TypeAlias = str | Sequence[str] | Mapping[str, str]

EFFECTS = "Fixed effects"
_FACTS = ["Method", "Std. errors", "Clustered by", "Clusters", "Observations", "At the point", "R²"]


def foot_rows(
    models: Sequence[TableColumn],
    label: Labels,
    stats: Stats | None,
    rows: Rows | None,
    digits: int | None,
) -> list[list[str]]:
    """The fixed effects, the user's own rows and the facts of each fit, as `stats` chooses them."""
    effects, own = _effect_rows(models, label), _user_rows(rows, len(models), digits)
    facts = {name: [name, *(_fact(model, name, label) for model in models)] for name in _FACTS}
    facts = {name: row for name, row in facts.items() if any(row[1:])}
    if stats is None:
        return [*effects.values(), *own, *facts.values()]
    wanted = _wanted(stats)
    known = {**facts, **{row[0]: row for row in [*effects.values(), *own]}, **effects}
    # The user asked for their own rows already, so `stats` need not name them again.
    chosen = [row for row in own if row[0] not in wanted]
    for name, title in wanted.items():
        if name == EFFECTS and name not in known:
            chosen += [
                row
                if title is None
                else [joined([title, label(key.partition(": ")[2])], ": "), *row[1:]]
                for key, row in effects.items()
                if key not in wanted
            ]
        elif name in known:
            chosen.append([known[name][0] if title is None else title, *known[name][1:]])
        elif name not in _FACTS:
            names = [*_FACTS, EFFECTS, *effects, *(row[0] for row in own)]
            raise OptionError(
                f"stats names {name!r}, which is no row of the table's foot.{nearest(name, names)} "
                f"The rows are {listing(map(repr, names), 20)}. Add one of your own with rows=."
            )
    return chosen


def _wanted(stats: Stats) -> dict[str, str | None]:
    """Each row's name, with its new title or None."""
    if isinstance(stats, Mapping):
        pairs = [(name, as_label(title)) for name, title in stats.items()]
        return {"R²" if name == "R2" else name: title for name, title in pairs}
    names = [stats] if isinstance(stats, str) else stats
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise OptionError(
            "stats is a list of rows, such as ['Observations', 'R²'], or a dict that renames them, "
            "such as {'Observations': 'N'}. An empty list leaves the foot out."
        )
    return dict.fromkeys("R²" if name == "R2" else name for name in names)


def _fact(model: TableColumn, name: str, label: Labels) -> str:
    if name == "Clustered by":
        return joined([label(cluster) for cluster in model.clusters], ", ")
    return model.foot.get(name, "")


def _effect_rows(models: Sequence[TableColumn], label: Labels) -> dict[str, list[str]]:
    """A row for each set of effects, by its unlabelled title. fe(a:b) and fe(b:a) are one set."""

    def says(model: TableColumn, name: str) -> str:
        if model.effects is None:
            return ""
        return "Yes" if meaning(name) in map(meaning, model.effects) else "No"

    names: dict[tuple[str, ...], str] = {}
    for name in (name for model in models for name in model.effects or ()):
        names.setdefault(meaning(name), name)
    return {
        f"{EFFECTS}: {name}": [
            joined([EFFECTS, label(name)], ": "),
            *(says(m, name) for m in models),
        ]
        for name in names.values()
    }


def _user_rows(rows: Rows | None, count: int, digits: int | None) -> list[list[str]]:
    def text(value: Level | None, decimals: int | None) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if decimals is not None and isinstance(value, numbers.Real):
            return number(float(value), decimals)
        return as_label(value)

    if rows is not None and not isinstance(rows, Mapping):
        raise OptionError("rows must be a dict, such as {'Controls': ['No', 'Yes']}.")
    lines = []
    for label, given in (rows or {}).items():
        values = np.array(given, dtype=object)
        values = values if values.ndim else np.array([given] * count, dtype=object)
        if values.shape != (count,):
            raise OptionError(f"rows[{label!r}] needs {count} values, one for each column.")
        # A row with any fraction has one number of decimals throughout.
        floats = [
            float(v) for v in values if isinstance(v, float | np.floating) and not np.isnan(v)
        ]
        decimals = (decimals_for(floats) if digits is None else digits) if floats else None
        lines.append([as_label(label), *(text(value, decimals) for value in values)])
    return lines
