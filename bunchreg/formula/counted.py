"""The functions that learn from the data, for rows that each stand for several.

Each puts what formulaic would learn from the repeated rows into the transform's state, and then
leaves the work to formulaic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from bunchreg.core.arrays import Floats
from bunchreg.data.stand_ins import expanded_quantiles
from bunchreg.formula.functions import FUNCTIONS

State = dict[str, Any]


def _scale(
    counts: Floats, state: State, x: Floats, center: Any = True, scale: Any = True, ddof: float = 1
) -> None:
    state["center"] = None if center is False else np.array(center)
    if center is True:
        state["center"] = np.average(x, axis=0, weights=counts)
    if scale is True:
        left = x if center is False else x - state["center"]
        state["scale"] = np.sqrt(counts @ left**2 / (counts.sum() - ddof))


def _standardize(
    counts: Floats,
    state: State,
    x: Floats,
    center: Any = True,
    rescale: Any = True,
    ddof: float = 0,
) -> None:
    _scale(counts, state, x, center, rescale, ddof)


def _poly(counts: Floats, state: State, x: Floats, degree: int = 1, raw: bool = False) -> None:
    """The three-term recurrence of orthogonal polynomials."""
    alpha, norms = state["alpha"], state["norms2"] = {}, {}
    before, own = np.zeros(len(x)), np.ones(len(x))
    for power in range(degree + 1):
        norms[power] = counts @ own**2
        alpha[power] = counts @ (x * own**2) / norms[power]
        before, own = (
            own,
            (x - alpha[power]) * own - norms[power] / norms.get(power - 1, 1) * before,
        )


def _bs(
    counts: Floats,
    state: State,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    *others: Any,
    extrapolation: str = "raise",
    **named: Any,
) -> None:
    """With `df`, the inner knots are quantiles."""
    inner = slice(degree + 1, -degree - 1)
    is_used = (x >= state["lower_bound"]) & (x <= state["upper_bound"])
    is_used |= "extend" in (extrapolation, *others[3:])
    if df:
        levels = np.linspace(0, 1, len(state["knots"][inner]) + 2)[1:-1]
        state["knots"][inner] = expanded_quantiles(x[is_used], counts[is_used], levels).tolist()


def _cubic(name: str, counts: Floats, state: State, x: Floats, *args: Any, **named: Any) -> None:
    """Their knots are quantiles of the distinct values, so only their centring needs the counts."""
    if any(isinstance(value, str) and value == "center" for value in (*args, *named.values())):
        free = FUNCTIONS[name](x, *args, _state={**state, "constraints": None}, **named)
        state["constraints"] = np.array([[counts @ part / counts.sum() for part in free.values()]])


_LEARNERS: dict[str, Callable[..., None]] = {
    "center": partial(_scale, scale=False),
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
    **{name: partial(_cubic, name) for name in ("cr", "cs", "cc")},
}


def _counted(name: str, counts: Floats) -> Callable[..., Any]:
    def transform(values: Any, *args: Any, _state: State, **named: Any) -> Any:
        if not _state:
            FUNCTIONS[name](values, *args, _state=_state, **named)
            _LEARNERS[name](counts, _state, np.asarray(values, dtype=float), *args, **named)
        return FUNCTIONS[name](values, *args, _state=_state, **named)

    return stateful_transform(transform)


def counted_functions(counts: Floats | None) -> dict[str, Any]:
    """What takes the place of some `FUNCTIONS` when rows have these counts."""
    return {} if counts is None else {name: _counted(name, counts) for name in _LEARNERS}


def counted_statistic(name: str, values: Floats, counts: Floats, *args: Any) -> float | None:
    """A method of a Series, such as its mean, on the repeated values; None for any other."""
    values, counts = values[~np.isnan(values)], counts[~np.isnan(values)]
    mean = np.average(values, weights=counts)
    match name, args:
        case "mean", ():
            return float(mean)
        case "std", ():
            return float(np.sqrt(counts @ (values - mean) ** 2 / (counts.sum() - 1)))
        case "min" | "max" | "median", ():
            return float(
                expanded_quantiles(values, counts, ["min", "median", "max"].index(name) / 2)
            )
        case "quantile", (float(level),):
            return float(expanded_quantiles(values, counts, level))
    return None
