"""The wrapper of every public function and method."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from bunchreg.core import keywords
from bunchreg.core.emit import filters_kept, warn
from bunchreg.core.phrases import nearest
from bunchreg.core.signatures import brief
from bunchreg.core.threads import SharedState
from bunchreg.errors import SINGULAR, EstimationError, FormulaError, UnknownOptionError

P = ParamSpec("P")
R = TypeVar("R")
_filters_kept = SharedState(filters_kept)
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


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Reject unknown options by name, and emit the warnings that the result carries."""
    signature = _spelt_out(inspect.signature(function))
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
                result = function(*args, **kwargs)
        except np.linalg.LinAlgError as error:
            raise EstimationError(SINGULAR) from error
        findings = getattr(result, "_heeded", ())
        owner: Any = args[0] if known[0] == "self" else None
        # A quantity derived from a fit has the fit's own findings too, which were heard already.
        warn(findings if owner is None else owner._unheard(findings))
        return result

    checked.__doc__ = (function.__doc__ or "").replace("{common}", keywords.DOCUMENTATION)
    vars(checked)["__signature__"] = brief(signature)
    return checked
