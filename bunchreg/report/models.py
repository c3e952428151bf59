"""A table's column, read from a result of bunchreg, statsmodels, linearmodels or pyfixest."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.characters import as_label
from bunchreg.core.keywords import Numbers
from bunchreg.core.phrases import listing, nearest
from bunchreg.design.encode import INTERCEPT
from bunchreg.errors import OptionError
from bunchreg.report.labels import joined, meaning
from bunchreg.report.table import number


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
    def _as_column(self) -> "TableColumn": ...


class HasFits(Protocol):
    """Several fits from one call of pyfixest."""

    def to_list(self) -> Sequence[HasCoef]:
        """The fits."""


Fit: TypeAlias = OwnResult | HasParams | HasCoef | HasFits
Entry: TypeAlias = Fit | Sequence[Fit]  # several are stacked in one column


@dataclass
class TableColumn:
    """One column: estimates (b, se, p, low, high), bounds (two ends, low, high), and its foot."""

    outcome: str = ""
    terms: dict[str, Floats] = field(default_factory=dict)
    bounds: dict[str, Floats] = field(default_factory=dict)
    foot: dict[str, str] = field(default_factory=dict)
    warned: bool = False
    effects: Sequence[str] | None = None  # None if the result does not say
    rows: frozenset[str] = frozenset()  # digests of the rows used, unless they are a subgroup
    clusters: Sequence[str] = ()
    unchecked: bool = False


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
    name = _get(fit, "_sample_split_var")
    return None if name is None else f"{name} = {_get(fit, '_sample_split_value')}"


def read_models(items: Sequence[Entry]) -> list[TableColumn]:
    """A column for each item, with terms that mean the same under the name first seen."""
    models: list[TableColumn] = []
    names: dict[tuple[str, ...], str] = {}
    for item in items:
        models.append(column := TableColumn())
        for result in item if isinstance(item, list | tuple) else [item]:
            one = _read(result)
            for own, more in ((column.terms, one.terms), (column.bounds, one.bounds)):
                keys = [meaning(term) for term in more]
                is_clear = len(set(keys)) == len(keys)
                renamed = [
                    names.setdefault(key, term) if is_clear else term
                    for key, term in zip(keys, more, strict=True)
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

    def matching(option: str, patterns: str | Sequence[str]) -> list[str]:
        found: list[str] = []
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            hits = [pattern] if pattern in terms else [t for t in terms if _search(pattern, t)]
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


def _get(result: object, *paths: str) -> object:
    """The first of these attributes that a result has, or None."""
    for path in paths:
        try:
            found = attrgetter(path)(result)
        except AttributeError:
            continue
        return found() if callable(found) else found
    return None


def _read(result: object) -> TableColumn:
    if isinstance(result, OwnResult):
        return result._as_column()
    wanted = [("params", "coef"), ("std_errors", "bse", "se"), ("pvalues", "pvalue")]
    parts = [_get(result, *paths) for paths in (*wanted, ("conf_int", "confint"))]
    if any(part is None for part in parts):
        if hasattr(result, "table"):
            raise OptionError(
                f"A {type(result).__name__} has a table of its own. Use its .table, or write it "
                "with .save('name.tex')."
            )
        raise OptionError(
            f"etable() takes fitted results, not {type(result).__name__}. Pass what br.fit() "
            "returns, or a fit of statsmodels, linearmodels or pyfixest."
        )
    numbers = np.column_stack([np.asarray(part) for part in parts])
    labels = parts[0].index if isinstance(parts[0], pd.Series) else _get(result, "model.exog_names")
    names = [str(name) for name in np.ravel(np.asarray(labels))]
    # add_constant calls the intercept const, and a regressor may have that name too.
    exog = _get(result, "model.exog.ndarray", "model.exog.values2d", "model.exog")
    if "const" in names and INTERCEPT not in names and isinstance(exog, np.ndarray):
        place = names.index("const")
        if place < exog.shape[1] and np.ptp(exog[:, place]) == 0:
            names[place] = INTERCEPT
    outcome = _get(
        result, "model.endog_names", "model.dependent.vars", "model.dependent.cols", "_depvar"
    )
    model = _get(result, "model")
    foot = {
        "Method": str(_get(result, "_method")) if model is None else type(model).__name__,
        "Std. errors": str(_get(result, "cov_type", "_cov_type", "_vcov_type_detail") or ""),
        "Observations": f"{int(np.asarray(_get(result, 'nobs', '_N'))):,}",
    }
    r_squared = float(np.asarray(_get(result, "rsquared", "_r2"), dtype=float))
    foot |= {"R²": number(r_squared, 3)} if np.isfinite(r_squared) else {}
    clusters, counts = _get(result, "_clustervar"), _get(result, "_G")
    clusters = clusters if isinstance(clusters, list) else []
    if len(clusters) == 1 and isinstance(counts, list) and counts:  # two-way keeps only the least
        foot["Clusters"] = f"{counts[0]:,}"
    effects = None
    if model is None:  # pyfixest
        written = str(_get(result, "_fixef") or "").replace("^", ":")
        effects = [name.strip() for name in written.split("+") if name]
    terms = dict(zip(names, numbers, strict=True))
    name = str(np.ravel(np.asarray(outcome))[0])
    return TableColumn(name, terms, foot=foot, effects=effects, clusters=clusters)
