"""A table's column, read from a result of bunchreg, statsmodels, linearmodels or pyfixest."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import pandas as pd

from bunchreg.core.characters import as_label
from bunchreg.core.keywords import Numbers
from bunchreg.core.phrases import listing, nearest
from bunchreg.errors import OptionError
from bunchreg.report.column import TableColumn
from bunchreg.report.foreign import read_foreign
from bunchreg.report.labels import joined, meaning
from bunchreg.report.levels import respellings


class HasParams(Protocol):
    """A fit of statsmodels or linearmodels."""

    @property
    def params(self) -> Numbers:
        """The estimates."""


class HasCoef(Protocol):
    """A fit of pyfixest."""

    def coef(self) -> pd.Series:
        """The estimates."""


class OwnResult(ABC):
    """A result of bunchreg, which makes its own column."""

    @abstractmethod
    def _as_column(self) -> TableColumn: ...


class HasFits(Protocol):
    """Several fits from one call of pyfixest."""

    def to_list(self) -> Sequence[HasCoef]:
        """The fits."""


Fit: TypeAlias = OwnResult | HasParams | HasCoef | HasFits
Entry: TypeAlias = Fit | Sequence[Fit]  # several are stacked in one column


def titled(
    results: Entry | Sequence[Entry] | Mapping[str, Entry],
    more: Sequence[Entry],
    titles: Sequence[str] | None,
) -> tuple[list[Entry], list[str]]:
    """Each column's entry and title. A dict or `Results`, alone or in a list, gives its keys."""
    given = [*(results if isinstance(results, list | tuple) else [results]), *more]
    pairs = [pair for item in given for pair in _columns(item)]
    if not pairs:
        raise OptionError("This needs at least one result.")
    if titles is None:
        titles = [f"({n + 1})" if key is None else key for n, (key, _) in enumerate(pairs)]
    if isinstance(titles, str) or len(titles) != len(pairs):
        raise OptionError(f"titles needs a list of {len(pairs)} titles, one for each result.")
    return [item for _, item in pairs], list(map(as_label, titles))


def _columns(item: Entry | Mapping[str, Entry]) -> list[tuple[str | None, Entry]]:
    """The columns that one argument stands for, each with its title if it has one."""
    if isinstance(item, Mapping):
        found: list[tuple[str | None, Entry]] = []
        for key, value in item.items():
            inner, title = _columns(value), as_label(key)
            for place, (own, entry) in enumerate(inner, 1):
                parts = [title] if len(inner) == 1 else [title, own or f"({place})"]
                found.append((joined(parts, " " if own is None else ", "), entry))
        return found
    if fits := getattr(item, "all_fitted_models", None):  # pyfixest's keys are whole formulas
        return [(_subgroup(fit), fit) for fit in fits.values()]
    return [(None, item)]


def _subgroup(fit: HasCoef) -> str | None:
    """Which part of pyfixest's `split=` this fit is."""
    name = getattr(fit, "_sample_split_var", None)
    return None if name is None else f"{name} = {getattr(fit, '_sample_split_value', '')}"


def read_models(items: Sequence[Entry]) -> list[TableColumn]:
    """A column for each item, with terms that mean the same under the name first seen."""
    models: list[TableColumn] = []
    names: dict[tuple[str, ...], str] = {}
    stacks = [
        [_read(result) for result in (item if isinstance(item, list | tuple) else [item])]
        for item in items
    ]
    everything = [one for stack in stacks for one in stack]
    for stack in stacks:
        models.append(column := TableColumn())
        for one in stack:
            shared = respellings(one, everything)
            column.spellings |= shared
            for own, more in ((column.terms, one.terms), (column.bounds, one.bounds)):
                spelt = [shared.get(term, term) for term in more]
                # A k::1 that found no row is not k[1], the level's own mean.
                keys = [meaning(term) + ("::",) * ("::" in term) for term in spelt]
                is_clear = len(set(keys)) == len(keys)
                renamed = [
                    names.setdefault(key, term) if is_clear else term
                    for key, term in zip(keys, spelt, strict=True)
                ]
                if repeated := [term for term in renamed if term in own]:
                    raise OptionError(
                        f"Results stacked in one column share {listing(repeated)}. Separate them."
                    )
                own.update(zip(renamed, more.values(), strict=True))
            if not column.foot or (one.terms and len(one.terms) == len(column.terms)):
                # The foot describes the first result with estimates, and otherwise the bounds.
                column.outcome, column.foot = one.outcome, one.foot
                column.effects, column.clusters = one.effects, one.clusters
            column.warned |= one.warned
            column.unchecked |= one.unchecked
            column.has_signs |= one.has_signs
            column.rows |= one.rows
    return models


def _all_terms(models: Sequence[TableColumn]) -> list[str]:
    """Every term once. A term new to a later column follows its neighbour there."""
    order: list[str] = []
    for model in models:
        own = list(dict.fromkeys([*model.terms, *model.bounds]))
        place = 0 if any(term in order for term in own) else len(order)
        for term in own:
            if term not in order:
                order.insert(place, term)
            place = order.index(term) + 1
    return sorted(order, key=lambda term: term == "Intercept")


def choose_terms(
    models: Sequence[TableColumn],
    keep: str | Sequence[str] | None,
    drop: str | Sequence[str] | None,
) -> list[str]:
    """The terms that `keep` and `drop` leave, in order."""
    terms = _all_terms(models)
    rows = {meaning(term): term for term in terms if "::" not in term}
    # A row that two libraries share answers to the name that either gives it.
    names = [(term, term) for term in terms]
    names += [
        (own, rows[meaning(shared)])
        for model in models
        for own, shared in model.spellings.items()
        if meaning(shared) in rows
    ]

    def matching(option: str, patterns: str | Sequence[str]) -> list[str]:
        found: list[str] = []
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            hits = [row for name, row in names if name == pattern]
            hits = hits or [row for name, row in names if _search(pattern, name)]
            if not hits:
                raise OptionError(
                    f"{option}={pattern!r} matches no term.{nearest(pattern, terms)} "
                    f"The terms are {listing(terms, 12)}."
                )
            found += hits
        return list(dict.fromkeys(found))

    dropped = [] if drop is None else matching("drop", drop)
    return [t for t in (terms if keep is None else matching("keep", keep)) if t not in dropped]


def _search(pattern: str, term: str) -> bool:
    try:
        return pattern in term or re.search(pattern, term) is not None
    except re.error:
        return False


def _read(result: object) -> TableColumn:
    return result._as_column() if isinstance(result, OwnResult) else read_foreign(result)
