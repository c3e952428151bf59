"""A table's column from a fit of statsmodels, linearmodels or pyfixest. Others are refused."""

from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.design.encode import INTERCEPT
from bunchreg.errors import OptionError
from bunchreg.report.column import TableColumn
from bunchreg.report.table import number

# The classes, with their subclasses, whose estimates are those that their summaries print.
# They are known by name, so that none of these libraries need be imported.
_ACCEPTED = {
    "statsmodels": {
        *("RegressionResults", "GLMResults", "RLMResults", "GMMResults"),
        *("DiscreteResults", "ConditionalResults", "GenericLikelihoodModelResults"),
        *("MixedLMResults", "PHRegResults", "TimeSeriesModelResults"),
    },
    "linearmodels": {
        "_LSModelResultsBase",
        "PanelResults",
        "SystemResults",
        "SystemEquationResult",
    },
    "pyfixest": {"Feols"},
}
_REMEDY = "Use its own summary, or put its numbers in a DataFrame for br.Table.from_frame."


def read_foreign(result: object) -> TableColumn:
    """The column of another library's fit."""
    library, kinds = _identify(result)
    name = _name(result)
    if np.ndim(_get(result, "params")) > 1:
        raise OptionError(
            f"A table or a coefficient plot cannot take {name}, which has several sets of "
            f"coefficients. {_REMEDY}"
        )
    try:
        if library == "pyfixest":
            return _from_pyfixest(result)
        if library == "linearmodels":
            return _from_linearmodels(result, kinds)
        return _from_statsmodels(result, kinds)
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise OptionError(
            f"The estimates of {name} cannot be read: {str(error).rstrip('.')}. {_REMEDY}"
        ) from error


def _identify(result: object) -> tuple[str, set[str]]:
    """The library of an accepted result, and the names of its classes there."""
    inner = getattr(result, "_results", result)  # statsmodels wraps most of its results
    classes = [(kind.__module__.partition(".")[0], kind.__name__) for kind in type(inner).__mro__]
    for library, accepted in _ACCEPTED.items():
        kinds = {name for home, name in classes if home == library}
        if kinds & accepted:
            return library, kinds
    if any(home in _ACCEPTED for home, _ in classes):
        is_model = hasattr(result, "fit") and not hasattr(result, "summary")
        remedy = "Pass what its .fit() returns." if is_model else _REMEDY
        raise OptionError(f"A table or a coefficient plot cannot take {_name(result)}. {remedy}")
    if hasattr(result, "table"):
        raise OptionError(
            f"A {type(result).__name__} has a table of its own. Use its .table, or write it "
            "with .save('name.tex')."
        )
    raise OptionError(
        f"etable() takes fitted results, not {type(result).__name__}. Pass what br.fit() "
        "returns, or a fit of statsmodels, linearmodels or pyfixest."
    )


def _name(result: object) -> str:
    model = getattr(result, "model", None)
    return f"this {type(result).__name__}" + (
        "" if model is None else f" of {type(model).__name__}"
    )


def _get(result: object, *paths: str) -> Any:
    """The first of these attributes that a result has, or None."""
    for path in paths:
        try:
            return attrgetter(path)(result)
        except AttributeError:
            continue
    return None


def _terms(names: Any, *columns: Any) -> dict[str, Floats]:
    """Each term's estimate, standard error, p-value and interval."""
    numbers = np.column_stack([np.asarray(column, dtype=float) for column in columns])
    names = [str(name) for name in names]
    if len(set(names)) != len(numbers):
        raise ValueError("its coefficients do not each have a name of their own")
    numbers[~(numbers[:, 1] > 0), 2] = np.nan  # a coefficient that was fixed earns no stars
    return dict(zip(names, numbers, strict=True))


def _with_intercept(terms: dict[str, Floats], exog: object) -> dict[str, Floats]:
    """add_constant calls the intercept const, and a regressor may have that name too."""
    if "const" in terms and INTERCEPT not in terms and isinstance(exog, np.ndarray):
        place = list(terms).index("const")
        if place < exog.shape[1] and np.ptp(exog[:, place]) == 0:
            return {INTERCEPT if name == "const" else name: row for name, row in terms.items()}
    return terms


def _foot(method: str, errors: str | None, nobs: float, r_squared: float | None) -> dict[str, str]:
    foot = {"Method": method, "Std. errors": str(errors or ""), "Observations": f"{int(nobs):,}"}
    if r_squared is not None and np.isfinite(r_squared):
        foot["R²"] = number(float(r_squared), 3)
    return foot


def _from_statsmodels(fit: Any, kinds: set[str]) -> TableColumn:
    if isinstance(fit.params, pd.Series):
        names = fit.params.index
    else:  # fitted on bare arrays
        names = _get(fit.model, "param_names", "data.param_names", "exog_names")
    terms = _terms(names, fit.params, fit.bse, fit.pvalues, fit.conf_int())
    if "MixedLMResults" in kinds:
        # These parameters are ratios to the residual variance, and so are their errors.
        for name in list(terms)[fit.k_fe :]:
            terms[name] = np.array([terms[name][0] * fit.scale, *[np.nan] * 4])
    outcomes = np.ravel(fit.model.endog_names)
    # Of a binomial's two columns, the first is the one whose chance is modelled.
    outcome = ", ".join(map(str, outcomes[:1] if "GLMResults" in kinds else outcomes))
    # An ARDL model's summary has no R², and its attribute overlooks the constant.
    r_squared = None if "ARDLResults" in kinds else _get(fit, "rsquared")
    nobs = _get(fit, "nobs", "model.surv.n_obs")
    foot = _foot(type(fit.model).__name__, _get(fit, "cov_type"), nobs, r_squared)
    return TableColumn(outcome, _with_intercept(terms, _get(fit, "model.exog")), foot=foot)


def _from_linearmodels(fit: Any, kinds: set[str]) -> TableColumn:
    terms = _terms(fit.params.index, fit.params, fit.std_errors, fit.pvalues, fit.conf_int())
    nobs = fit.nobs
    if "SystemEquationResult" in kinds:
        method, outcomes = fit.method, [fit.dependent]
    elif "SystemResults" in kinds:
        method = type(fit.model).__name__
        outcomes = [equation.dependent for equation in fit.equations.values()]
        nobs = next(iter(fit.equations.values())).nobs  # version 7.0 adds up the equations' rows
    else:
        method = type(fit.model).__name__.lstrip("_")
        outcomes = _get(fit.model, "dependent.vars", "dependent.cols")
    terms = _with_intercept(terms, _get(fit, "model.exog.ndarray", "model.exog.values2d"))
    foot = _foot(method, _get(fit, "cov_type", "_cov_type"), nobs, fit.rsquared)
    return TableColumn(", ".join(map(str, outcomes)), terms, foot=foot)


def _from_pyfixest(fit: Any) -> TableColumn:
    terms = {}
    if len(fit._coefnames):  # there may be nothing but fixed effects
        terms = _terms(fit.coef().index, fit.coef(), fit.se(), fit.pvalue(), fit.confint())
    foot = _foot(str(fit._method), _get(fit, "_vcov_type_detail"), fit._N, _get(fit, "_r2"))
    clusters, counts = _get(fit, "_clustervar"), _get(fit, "_G")
    clusters = clusters if isinstance(clusters, list) else []
    if len(clusters) == 1 and isinstance(counts, list) and counts:  # two-way keeps only the least
        foot["Clusters"] = f"{counts[0]:,}"
    written = str(_get(fit, "_fixef") or "").replace("^", ":")
    effects = [name.strip() for name in written.split("+") if name]
    return TableColumn(str(fit._depvar), terms, foot=foot, effects=effects, clusters=clusters)
