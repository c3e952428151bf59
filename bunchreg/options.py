"""Checks of the options that users pass, and the wrapper shared by all entry points."""

import functools
import inspect
import numbers
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

import numpy as np

from bunchreg.arrays import Floats
from bunchreg.errors import EstimationError, OptionError, UnknownOptionError, nearest, warn

P = ParamSpec("P")
R = TypeVar("R")

# What users of Stata, statsmodels and fixest reach for.
_HABITS = {
    "cov_type": "Errors are robust by default; see `vcov` and `cluster`.",
    "robust": "Errors are robust by default; see `vcov` and `cluster`.",
    "clusters": "Use `cluster` for clustered errors, or `cells` for the papers' clusters.",
    "random_state": "Use `seed`.",
    "n_boot": "Use `reps`.",
    "at": "The point goes in the formula, as in bunch(x, at=0).",
    "side": "The side goes in the formula, as in bunch(x, at=40, side='above').",
    "controls": "Controls go in the formula, as in 'y ~ x | bunch(x) + controls'.",
    "subset": "Select the rows of the frame before passing it.",
}

_COMMON_DOC = """vcov : {"analytic", "bootstrap", "none"}, optional
        By default analytic where a formula exists, and otherwise the bootstrap.
    cluster : str or vector, optional
        Groups for clustered standard errors.
    weights : str or vector, optional
        Sampling weights. Whole numbers give the estimates of the expanded data.
    reps, seed : int, optional
        Number of bootstrap draws, and their seed (0 by default).
    bootstrap : {"pairs", "exponential"}, optional
        Resample rows or clusters, or give them standard exponential weights.
    n_jobs : int, optional
        Workers for the draws. By default long runs use every core.
    progress : bool, optional
        Show a progress bar. By default long runs do, in a terminal or a notebook.
    context : mapping, optional
        Names for the formula, looked up before the caller's own variables."""


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Reject unknown options by name, and emit the warnings that the result carries."""
    signature = inspect.signature(function)
    known = list(signature.parameters)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                hint = f" {_HABITS[name]}" if name in _HABITS else nearest(name, known)
                options = ", ".join(key for key in known if key not in ("formula", "data", "self"))
                raise UnknownOptionError(
                    f"{function.__name__}() has no option {name!r}.{hint} Its options: {options}."
                )
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            leading = [
                p.name
                for p in signature.parameters.values()
                if p.default is p.empty and p.name != "self"
            ]
            raise UnknownOptionError(
                f"{function.__name__}(): {error}. Pass {' and '.join(leading)} first, and "
                "options by name."
            ) from None
        try:
            # Overflow in a trial step is routine; what is reported is checked for being finite.
            with np.errstate(all="ignore"):
                result = function(*args, **kwargs)
        except np.linalg.LinAlgError as error:
            raise EstimationError(
                "The data do not identify this model: a matrix is singular. "
                "Use fewer terms, fewer cells or a wider bandwidth."
            ) from error
        # A quantity derived from a fit repeats the fit's warnings in its summary only.
        heard = getattr(args[0], "warnings", ()) if known[0] == "self" else ()
        warn(message for message in getattr(result, "warnings", ()) if message not in heard)
        return result

    checked.__doc__ = (function.__doc__ or "").replace("{common}", _COMMON_DOC)
    return checked


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """`value`, if it is one of the allowed words."""
    if isinstance(value, str) and value in allowed:
        return value
    raise OptionError(
        f"{name}={value!r} is not available.{nearest(value, allowed)} "
        f"Choose from {', '.join(map(repr, allowed))}."
    )


def whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value`, if it is a whole number in range."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_whole and least <= value and (most is None or value <= most):
        return int(value)
    span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise OptionError(f"{name}={value!r} cannot be used: pass a whole number {span}.")


def flag(name: str, value: Any) -> bool:
    """`value`, if it is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{name}={value!r} cannot be used: pass True or False.")


def reals(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> Floats:
    """One number or several as a vector, each strictly between `above` and `below`."""
    try:
        values = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    inside = values.ndim == 1 and values.size and np.all((values > above) & (values < below))
    if not inside or isinstance(value, str | bool):
        limits = [f"above {above:g}"] * (above > -np.inf) + [f"below {below:g}"] * (below < np.inf)
        raise OptionError(
            f"{name}={value!r} cannot be used: pass a finite number {' and '.join(limits)}".strip()
            + "."
        )
    return values


def real(name: str, value: Any, above: float = -np.inf, below: float = np.inf) -> float:
    """One number strictly between `above` and `below`."""
    values = reals(name, value, above, below)
    if len(values) > 1:
        raise OptionError(f"{name} takes one number here, not {len(values)}.")
    return float(values[0])
