"""Finding the row of a dummy that pyfixest spells as `k::1`, or that is named for `True`.

Such a name does not say which level is left out. So a term's dummies are compared as a set, and
those measured against another level keep rows of their own.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

from bunchreg.design.encode import INTERCEPT
from bunchreg.report.column import TableColumn
from bunchreg.report.labels import LEVEL, factors

Words: TypeAlias = tuple[str, ...]


def _is_foreign(term: str) -> bool:
    return "::" in term or re.search(r"\[(?:T\.)?(?:True|False)\]", term) is not None


def _parts(term: str) -> tuple[Words, Words]:
    """A term's variables in order, and the level of each. A number counts as its own level 1."""
    pairs = []
    for factor in factors(term):
        match = LEVEL.fullmatch(factor)
        name, level = (
            (match["wrapped"] or match["bare"], match["level"]) if match else (factor, "1")
        )
        level = {"True": "1", "False": "0"}.get(level, re.sub(r"^(-?\d+)\.0$", r"\1", level))
        pairs.append((name.strip("`"), level))
    variables, levels = zip(*sorted(pairs), strict=True)
    return variables, levels


def _dummies(model: TableColumn, foreign: bool) -> dict[Words, dict[Words, str]]:
    """For each set of variables, the name of the row of each combination of their levels."""
    found: dict[Words, dict[Words, str]] = defaultdict(dict)
    for term in model.terms:
        if _is_foreign(term) == foreign:
            variables, levels = _parts(term)
            found[variables][levels] = term
    return found


def _leaves_a_level_out(model: TableColumn, term: str) -> bool:
    """Whether the model also has the term without its dummies, against which they are measured."""
    rest = [factor for factor in factors(term) if not LEVEL.fullmatch(factor)]
    return (
        ":".join(rest) in model.terms if rest else INTERCEPT in model.terms or bool(model.effects)
    )


def _are_alike(model: TableColumn, own: dict[Words, str], rows: dict[Words, str]) -> bool:
    """Whether a model's `own` dummies mean what another's `rows` for the same variables do."""
    if not own or not rows:
        return False
    first, row = next(iter(own.values())), next(iter(rows.values()))
    if "[" not in row:
        return own.keys() == rows.keys() and "True" in first  # a plain p is the dummy for True
    is_contrast = "[T." in row
    if is_contrast != _leaves_a_level_out(model, first):
        return False
    # One sample may lack some levels of the other. Then a level left out could be any of them.
    is_nested = own.keys() < rows.keys() or rows.keys() < own.keys()
    return own.keys() == rows.keys() or (is_nested and not is_contrast)


def respellings(model: TableColumn, others: Sequence[TableColumn]) -> dict[str, str]:
    """Other columns' names for this model's dummies."""
    found: dict[str, str] = {}
    if not any(map(_is_foreign, model.terms)):
        return found
    rivals = [_dummies(other, foreign=False) for other in others if other is not model]
    for variables, own in _dummies(model, foreign=True).items():
        for rows in (rival[variables] for rival in rivals):
            if _are_alike(model, own, rows):
                found = {own[levels]: rows[levels] for levels in own if levels in rows} | found
    return found
