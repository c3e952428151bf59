"""A table's column, read from a result of bunchreg, statsmodels, linearmodels or pyfixest."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats
from bunchreg.errors import OptionError, listing
from bunchreg.formula.encode import INTERCEPT
from bunchreg.keywords import Numbers
from bunchreg.report.result import Bounds, Result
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


Fit: TypeAlias = Result | HasParams | HasCoef
Entry: TypeAlias = Fit | Sequence[Fit]  # several are stacked in one column


@dataclass
class Model:
    """One column: estimates (b, se, p, low, high), bounds, and the facts at its foot."""

    outcome: str = ""
    terms: dict[str, Floats] = field(default_factory=dict)
    bounds: dict[str, Floats] = field(default_factory=dict)
    foot: dict[str, str] = field(default_factory=dict)
    warned: bool = False


def read_models(items: Sequence[Entry]) -> list[Model]:
    """A column for each item, with terms that mean the same under the name first seen."""
    models: list[Model] = []
    names: dict[tuple[str, ...], str] = {}
    for item in items:
        models.append(column := Model())
        for result in item if isinstance(item, list | tuple) else [item]:
            one = _read(result)
            for own, more in ((column.terms, one.terms), (column.bounds, one.bounds)):
                keys = [_meaning(term) for term in more]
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
            if not column.foot:
                column.outcome, column.foot = one.outcome, one.foot
            column.warned |= one.warned
    return models


def _meaning(term: str) -> tuple[str, ...]:
    """A term's factors in any order, whatever the spacing and the marks around a level."""
    factors, depth = [""], 0
    for character in re.sub(r"::([^:]*)", r"[\1]", term):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += character
    tidied = [re.sub(r"\[T\.(-?\d+)\.0\]$", r"[T.\1]", factor) for factor in factors]
    tidied = [re.sub(r"^C\((\w+)\)\[", r"\1[", factor) for factor in tidied]
    return tuple(sorted(f.replace(" ", "").replace("np.", "") if "(" in f else f for f in tidied))


def _get(result: object, *paths: str) -> object:
    """The first of these attributes that a result has, or None."""
    for path in paths:
        try:
            found = attrgetter(path)(result)
        except AttributeError:
            continue
        return found() if callable(found) else found
    return None


def _read(result: object) -> Model:
    if isinstance(result, Result):
        return _ours(result)
    wanted = [("params", "coef"), ("std_errors", "bse", "se"), ("pvalues", "pvalue")]
    parts = [_get(result, *paths) for paths in (*wanted, ("conf_int", "confint"))]
    if any(part is None for part in parts):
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
    return Model(
        str(np.ravel(np.asarray(outcome))[0]), dict(zip(names, numbers, strict=True)), foot=foot
    )


def _ours(result: Result) -> Model:
    report, stats = result._report, result._report.stats
    foot = {
        "Method": report.method,
        "Std. errors": result._estimates.method,
        "Observations": f"{result.nobs:,}",
    }
    foot |= {"At the point": f"{stats['n_bunched']:,}"} if "n_bunched" in stats else {}
    foot |= {"R²": number(stats["r_squared"], 3)} if "r_squared" in stats else {}
    model = Model(report.outcome, foot=foot, warned=bool(result.warnings))
    if isinstance(result, Bounds):
        model.bounds = dict(
            zip(result._ends, np.column_stack([result.lower, result.upper]), strict=True)
        )
    else:
        numbers = result.tidy()[["estimate", "std_error", "p_value", "conf_low", "conf_high"]]
        model.terms = dict(zip(result.params.index, numbers.to_numpy(float), strict=True))
    return model
