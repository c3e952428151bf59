"""Checks of the options that users pass, and the wrapper shared by all entry points."""

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Sized
from functools import partial
from typing import Any, ParamSpec, TypeVar, get_args

import numpy as np

from bunchreg import keywords
from bunchreg.arrays import Floats
from bunchreg.errors import (
    SINGULAR,
    EstimationError,
    FormulaError,
    OptionError,
    UnknownOptionError,
    filters_kept,
    nearest,
    warn,
)
from bunchreg.numerics.threads import SharedState

P = ParamSpec("P")
R = TypeVar("R")
Word = TypeVar("Word", bound=str)
_filters_kept = SharedState(filters_kept)
_MOST_VALUES = 1_000

# What users of Stata, statsmodels and fixest reach for.
_HABITS = {
    "cov_type": "Errors are robust by default; see `vcov` and `cluster`.",
    "robust": "Errors are robust by default; see `vcov` and `cluster`.",
    "clusters": "Use `cluster` for clustered errors, or `cells` for the papers' clusters.",
    "random_state": "Use `seed`.",
    "n_boot": "Use `reps`.",
    "at": "The point goes in the formula, as in bunch(x, at=0).",
    "step": "The step goes in the formula, as in bunch(x, step=0.5).",
    "side": "The side goes in the formula, as in bunch(x, at=40, side='above').",
    "controls": "Controls go in the formula, as in 'y ~ x | bunch(x) + controls'.",
    "subset": "Select the rows of the frame before passing it.",
}


def _spelt_out(signature: inspect.Signature) -> inspect.Signature:
    """The signature with the shared keywords in place of `**shared`, for `help()` and Jupyter."""
    if "shared" not in signature.parameters:
        return signature
    own = [p for p in signature.parameters.values() if p.name != "shared"]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in keywords.Shared.__annotations__.items()
    ]
    return signature.replace(parameters=[*own, *shared])


def _once(function: Callable[..., R], bound: inspect.BoundArguments) -> R:
    return function(*bound.args, **bound.kwargs)


def _each(function: Callable[..., Any], bound: inspect.BoundArguments) -> Any:
    """An estimator's result, or `Results` for several outcomes or subgroups."""
    from bunchreg.several import fit_each

    (formula, data), rest = bound.args, dict(bound.kwargs)
    split = rest.pop("split", None)
    return fit_each(partial(function, **rest), formula, data, split, rest.get("context"))


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Reject unknown options by name, and emit the warnings that the result carries."""
    signature = _spelt_out(inspect.signature(function))
    known, is_estimator = list(signature.parameters), "split" in signature.parameters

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
            bound = signature.bind(*args, **kwargs)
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
        if (
            known[0] == "formula"
            and len(args) > 1
            and isinstance(args[1], str)
            and not isinstance(args[0], str)
        ):
            raise FormulaError("The formula comes first and the data second. Swap them.")
        try:
            # Overflow in a trial step is routine; what is reported is checked for being finite.
            with np.errstate(all="ignore"), _filters_kept():
                result = (_each if is_estimator else _once)(function, bound)
        except np.linalg.LinAlgError as error:
            raise EstimationError(SINGULAR) from error
        messages = getattr(result, "warnings", ())
        warn(
            filter(getattr(args[0], "_is_news", bool), messages) if known[0] == "self" else messages
        )
        return result

    checked.__doc__ = (function.__doc__ or "").replace("{common}", keywords.DOCUMENTATION)
    vars(checked)["__signature__"] = signature
    return checked


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """`value`, if it is one of the allowed words."""
    if isinstance(value, str) and value in allowed:
        return value
    raise OptionError(
        f"{name}={value!r} is not available.{nearest(value, allowed)} "
        f"Choose from {', '.join(map(repr, allowed))}."
    )


def word(name: str, value: Word, literal: object) -> Word:
    """`value`, if it is among the words of one of the `literals`."""
    choice(name, value, get_args(literal))
    return value


def whole(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value`, if it is a whole number in range."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise OptionError(f"{name}={value!r} cannot be used: pass a whole number {span}.")


def flag(name: str, value: object) -> bool:
    """`value`, if it is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise OptionError(f"{name}={value!r} cannot be used: pass True or False.")


def reals(name: str, value: object, above: float = -np.inf, below: float = np.inf) -> Floats:
    """One number or several as a vector, each strictly between `above` and `below`."""
    if isinstance(value, Sized) and getattr(value, "shape", 1) != () and len(value) > _MOST_VALUES:
        raise OptionError(f"{name} has {len(value):,} values; the limit is {_MOST_VALUES:,}.")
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


def real(name: str, value: object, above: float = -np.inf, below: float = np.inf) -> float:
    """One number strictly between `above` and `below`."""
    values = reals(name, value, above, below)
    if len(values) > 1:
        raise OptionError(f"{name} takes one number here, not {len(values)}.")
    return float(values[0])
