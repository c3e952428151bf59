"""Checks of the options that users pass."""

import numbers
from collections.abc import Collection, Sized
from typing import TypeVar, get_args

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import nearest
from bunchreg.errors import OptionError

Word = TypeVar("Word", bound=str)
_MOST_VALUES = 1_000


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
        ends = {"above": above, "below": below}
        limits = [f"{side} {end:g}" for side, end in ends.items() if np.isfinite(end)]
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
