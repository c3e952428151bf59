"""`fit`, which sends a formula to its estimator."""

from collections.abc import Callable
from typing import Any

from bunchreg.errors import FormulaError, OptionError
from bunchreg.estimators import baseline
from bunchreg.estimators.ame.entry import ame
from bunchreg.estimators.correction.bounds import bounds
from bunchreg.estimators.correction.entry import correct
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.exogeneity.entry import exogeneity_test
from bunchreg.estimators.selection.entry import selection
from bunchreg.estimators.sign.entry import sign_test
from bunchreg.formula.parse import marker_kind
from bunchreg.options import choice

_METHODS: dict[str, tuple[Callable[..., Any], str | None]] = {
    "ols": (baseline.ols, None),
    "probit": (baseline.probit, None),
    "correction": (correct, "bunch"),
    "exogeneity": (exogeneity_test, "bunch"),
    "bounds": (bounds, "bunch"),
    "ame": (ame, "bunch"),
    "selection": (selection, "select"),
    "sign": (sign_test, "endog"),
    "biprobit": (baseline.bivariate_probit, "endog"),
    "2sls": (baseline.two_stage, "endog"),
}
_DEFAULTS = {None: "ols", "bunch": "correction", "select": "selection", "endog": "sign"}


def fit(formula: str, data: Any, method: str | None = None, **options: Any) -> Any:
    """Estimate `outcome ~ terms of interest | marker + controls | instruments`.

    Parameters
    ----------
    formula : str
        Its marker chooses the method: none for least squares, `bunch(x, at=0)` for the
        correction, `select(c, at=0)` for selection, and `endog(x)` for the sign test.
    data : pandas or polars frame, Arrow table, or dict of arrays
        It is never modified.
    method : str, optional
        Another method for the same formula: "exogeneity", "ame" or "bounds" with `bunch`,
        "2sls" or "biprobit" with `endog`, and "ols" or "probit" with any.
    **options
        The options of the function for that method, such as `correct`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import bunchreg as br
    >>> births = br.datasets.load("births")
    >>> controls = ["faminc", "motheduc", "parity", "male", "white"]
    >>> fit = br.fit("bwt ~ cigs | bunch(cigs, at=0) + controls", births)
    >>> print(fit.params.round(2).head(2).to_dict())
    {'cigs': -6.47, 'bunch(cigs)': -3.15}
    """
    if isinstance(data, str) and not isinstance(formula, str):
        raise FormulaError("The formula comes first and the data second. Swap them.")
    marker = marker_kind(formula)
    if isinstance(method, str) and method.lower() in FIRST_STEPS:
        raise OptionError(
            f"{method!r} is a first step of the correction. Pass expectation={method.lower()!r}."
        )
    if (
        marker is None
        and method is None
        and (own := {"expectation", "cells", "bandwidth"} & set(options))
    ):
        raise OptionError(
            f"The formula has no marker, so this is least squares, which has no {own.pop()}=. "
            "Add one, as in y ~ x | bunch(x, at=0) + controls."
        )
    estimator, needed = _METHODS[choice("method", method or _DEFAULTS[marker], _METHODS)]
    if needed not in (None, marker):
        usable = [repr(name) for name, (_, kind) in _METHODS.items() if kind in (None, marker)]
        raise OptionError(
            f"method={method!r} needs {needed}() in the formula, after the first |. "
            f"Add it, or choose from {', '.join(usable)}."
        )
    return estimator(formula, data, **options)
