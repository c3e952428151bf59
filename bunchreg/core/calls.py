"""What every public function and method does around its own work."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from bunchreg.core import keywords
from bunchreg.core.emit import to_emit, warn
from bunchreg.core.phrases import nearest
from bunchreg.core.progress import shown
from bunchreg.core.signatures import brief
from bunchreg.core.threads import overlapping_calls
from bunchreg.errors import SINGULAR, DataError, EstimationError, FormulaError, UnknownOptionError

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
    "step": "The rounding goes in the formula, as in bunch(x, step=0.5).",
    "side": "The side goes in the formula, as in bunch(x, at=40, side='above').",
    "controls": "Controls go in the formula, as in 'y ~ x | bunch(x) + controls'.",
    "ignore": "Pass `ignore` to the fit, and it holds for all that you compute from it.",
    "checks": "Pass `checks` to the fit, and it holds for all that you compute from it.",
    "subset": "Select the rows of the frame before passing it.",
}


class _OutOfMemoryError(DataError, MemoryError):
    """The limit on size is for a large machine, and a small one may give out first."""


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


def documented(
    wrapper: Callable[..., object], function: Callable[..., object]
) -> inspect.Signature:
    """Give the `wrapper` of a public function its documentation, and return its signature."""
    signature = _spelt_out(inspect.signature(function))
    wrapper.__doc__ = (function.__doc__ or "").replace("{common}", keywords.DOCUMENTATION)
    vars(wrapper)["__signature__"] = brief(signature)
    return signature


def bound(
    name: str, signature: inspect.Signature, args: Sequence[object], kwargs: Mapping[str, object]
) -> dict[str, Any]:
    """The arguments of a call, by name. An unknown or a missing one is refused with the remedy."""
    known = list(signature.parameters)
    for key in kwargs:
        if key not in known:
            hint = f" {_HABITS[key]}" if key in _HABITS else nearest(key, known)
            options = ", ".join(key for key in known if key not in ("formula", "data", "self"))
            raise UnknownOptionError(
                f"{name}() has no option {key!r}.{hint} Its options: {options}."
            )
    try:
        return signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        parameters = signature.parameters.values()
        leading = [p.name for p in parameters if p.default is p.empty and p.name != "self"]
        raise UnknownOptionError(
            f"{name}(): {error}. Pass {' and '.join(leading)} first, and options by name."
        ) from None


def require_formula_first(formula: object, data: object) -> None:
    """Refuse the two arguments in each other's place."""
    if isinstance(data, str) and not isinstance(formula, str):
        raise FormulaError("The formula comes first and the data second. Swap them.")


@contextlib.contextmanager
def public_call(name: str, progress: bool | None) -> Iterator[None]:
    """What holds for as long as a user's call runs."""
    try:
        # Overflow in a trial step is routine; what is reported is checked for being finite.
        with np.errstate(all="ignore"), overlapping_calls(), shown(name, progress):
            yield
    except np.linalg.LinAlgError as error:
        raise EstimationError(SINGULAR) from error
    except MemoryError as error:
        if isinstance(error, _OutOfMemoryError):
            raise
        raise _OutOfMemoryError(
            f"{name}() needs more memory than this machine gives it. Use fewer rows or terms, "
            "or write fe() in place of many dummies."
        ) from error


def public_method(method: Callable[P, R]) -> Callable[P, R]:
    """A result's method that computes something: it shows progress, and emits any new warnings."""

    @functools.wraps(method)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        fit = bound(method.__name__, signature, args, kwargs)["self"]
        with public_call(method.__name__, fit._progress):
            found = method(*args, **kwargs)
            # A quantity derived from a fit also has the fit's findings, which were heard already.
            heard = to_emit(lambda: fit._to_say_of(found))
        warn(heard)
        return found

    signature = documented(call, method)
    return call


def public_function(function: Callable[P, R]) -> Callable[P, R]:
    """A function that makes a table or a figure. It refuses an unknown option with the remedy."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        bound(function.__name__, signature, args, kwargs)
        with public_call(function.__name__, False):
            return function(*args, **kwargs)

    signature = documented(call, function)
    return call
