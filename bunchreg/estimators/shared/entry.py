"""The one wrapper of every estimator, which also fits several outcomes or subgroups."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import Any, cast

import numpy as np

from bunchreg.core.arrays import Mask
from bunchreg.core.calls import P, R, bound, documented, public_call, require_formula_first
from bunchreg.core.emit import to_emit, warn
from bunchreg.core.findings import Finding, checked_codes
from bunchreg.core.options import flag
from bunchreg.core.phrases import levels_phrase, rows
from bunchreg.core.progress import working_on
from bunchreg.data.columns import as_labels
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import needs_rows
from bunchreg.design.intake import source_for
from bunchreg.errors import OptionError, reason_for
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


def estimator(
    *, can_group: bool = False, title: str = ""
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function of one outcome and one sample into a public estimator.

    That rejects unknown options, fits each outcome and subgroup, applies `ignore=` and `checks=`,
    and emits the warnings. One that is linear in the outcome `can_group`.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            options = bound(function.__name__, signature, args, kwargs)
            formula, data = options.pop("formula"), options.pop("data")
            require_formula_first(formula, data)
            grouped = _switch(options, "grouped")
            if grouped and not can_group:
                raise needs_rows(title or f"{function.__name__}()", _ONLY_LINEAR)
            with public_call(function.__name__, _switch(options, "progress")):
                source = source_for(formula, data, options, bool(grouped))
                result = _fit_each(cast(Callable[..., Result], function), formula, source, options)
                heard = to_emit(lambda: result._heeded)
            warn(heard)
            return cast(R, result)

        signature = documented(call, function)
        return call

    return decorate


def _switch(options: Mapping[str, Any], name: str) -> bool | None:
    return None if options.get(name) is None else flag(name, options[name])


def _fit_each(
    function: Callable[..., Result], formula: str, source: Source, options: Mapping[str, Any]
) -> Result | Results:
    """One result, or `Results` if the formula has several outcomes or there is a `split`."""
    split, scope = options.get("split"), caller_scope(options.get("context"))
    own = {key: value for key, value in options.items() if key not in ("split", "ignore", "checks")}
    asked = checked_codes(options.get("ignore")), _switch(options, "checks"), own.get("progress")
    outcomes = one_for_each_outcome(formula, Resolver(source.fresh(), scope))
    if len(outcomes) == 1 and split is None:
        return function(formula, source, **own)._as_asked(*asked)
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
    with working_on("fits", len(outcomes) * len(groups)) as task:
        for (name, outcome), (group, chosen) in itertools.product(outcomes.items(), groups):
            parts = name if len(outcomes) > 1 else "", levels_phrase(group)
            title = ", ".join(filter(None, parts))
            try:
                fit = function(outcome.formula, source.fresh(chosen, group), **own)
                fits[title] = fit._as_asked(*asked)
            except Exception as error:  # even a user's own function may fail in one subgroup alone
                failures[title] = error
            task.done += 1
    if not fits:
        raise next(iter(failures.values()))
    lost = source.count() - sum(source.count(chosen) for _, chosen in groups)
    text = f"In no subgroup: {rows(lost)} with a missing {' or '.join(names)}."
    notes = [Finding.note("rows-in-no-subgroup", text)] if lost else []
    return Results(fits, {title: reason_for(error) for title, error in failures.items()}, notes)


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
