"""One call for several outcomes or subgroups."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, cast

import numpy as np

from bunchreg.core.arrays import Mask
from bunchreg.core.calls import P, R, entry_point
from bunchreg.core.findings import Finding, checked_codes
from bunchreg.core.keywords import Columns, Data, Scope
from bunchreg.core.options import flag
from bunchreg.core.phrases import levels_phrase, rows
from bunchreg.data.columns import as_labels
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import needs_rows
from bunchreg.design.intake import source_for
from bunchreg.errors import SINGULAR, BunchregError, OptionError
from bunchreg.formula.names import Resolver
from bunchreg.formula.parse import one_for_each_outcome
from bunchreg.formula.scope import caller_scope
from bunchreg.numerics.weighted import group_rows
from bunchreg.report.result import Result
from bunchreg.report.result.several import Results

_MOST_FITS = 500
_ONLY_LINEAR = (
    "Leave it out: it is for least squares, 2SLS, the linear correction, the exogeneity tests, "
    "the bounds and describe()"
)


def linear_entry(function: Callable[P, R]) -> Callable[P, R]:
    """The entry point of an estimator that is linear in the outcome, so that it can be grouped."""
    return estimator_entry(function, is_linear=True)


def estimator_entry(
    function: Callable[P, R], is_linear: bool = False, title: str = ""
) -> Callable[P, R]:
    """An entry point that gives `Results` for several outcomes or subgroups."""

    @wraps(function)
    def each(formula: str, data: Data, split: Columns | None = None, **options: Any) -> Any:
        ignored = checked_codes(options.pop("ignore", None))

        def fit_one(*arguments: Any) -> Result:
            return cast(Callable[..., Result], function)(*arguments, **options)._ignoring(ignored)

        grouped = options.get("grouped") is not None and flag("grouped", options["grouped"])
        if grouped and not is_linear:
            raise needs_rows(title or f"{function.__name__}()", _ONLY_LINEAR)
        source = source_for(formula, data, {**options, "split": split}, grouped)
        return _fit_each(fit_one, formula, source, split, options.get("context"))

    return entry_point(cast(Callable[P, R], each))


def _fit_each(
    estimator: Callable[[str, Source], Result],
    formula: str,
    source: Source,
    split: Columns | None,
    context: Scope | None,
) -> Result | Results:
    """One result, or `Results` if the formula has several outcomes or there is a `split`."""
    outcomes = one_for_each_outcome(formula, Resolver(source.fresh(), caller_scope(context)))
    if len(outcomes) == 1 and split is None:
        return estimator(formula, source)
    names = () if split is None else source.register_all("split", split)
    source.used_columns = {*names, *(name for o in outcomes.values() for name in o.variables)}
    groups = list(_subgroups(source, names)) if names else [({}, None)]
    if len(groups) * len(outcomes) > _MOST_FITS:
        raise OptionError(
            f"This asks for {len(groups) * len(outcomes):,} fits; the limit is {_MOST_FITS}. "
            "Split by a column with fewer values."
        )
    fits: dict[str, Result] = {}
    failures: dict[str, Exception] = {}
    for name, outcome in outcomes.items():
        for group, chosen in groups:
            title = ", ".join(
                filter(None, [name if len(outcomes) > 1 else "", levels_phrase(group)])
            )
            try:
                fits[title] = estimator(outcome.formula, source.fresh(chosen, group))
            except Exception as error:  # even a user's own function may fail in one subgroup alone
                failures[title] = error
    if not fits:
        raise next(iter(failures.values()))
    lost = source.count() - sum(source.count(chosen) for _, chosen in groups)
    text = f"In no subgroup: {rows(lost)} with a missing {' or '.join(names)}."
    notes = [Finding.note("rows-in-no-subgroup", text)] if lost else []
    return Results(fits, {title: _reason(error) for title, error in failures.items()}, notes)


def _reason(error: Exception) -> str:
    if isinstance(error, np.linalg.LinAlgError):
        return SINGULAR
    return str(error) if isinstance(error, BunchregError) else f"It raised {error!r}."


def _subgroups(
    source: Source, names: tuple[str, ...]
) -> Iterator[tuple[dict[str, object], Mask | None]]:
    labels = [as_labels(source.column(name)) for name in names]
    groups, members = group_rows([part.codes for part in labels], len(source.index))
    known = np.flatnonzero(np.all([part.codes[members] >= 0 for part in labels], axis=0))
    if not 0 < len(known) <= _MOST_FITS:
        raise OptionError(
            f"split= makes {len(known):,} subgroups; the limit is {_MOST_FITS}. Coarsen it."
        )
    for group in known:
        levels = {name: part[members[group]] for name, part in zip(names, labels, strict=True)}
        yield levels, groups == group
