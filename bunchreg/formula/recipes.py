"""How a ready-made column, such as `expersq`, follows from other columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats, Values
from bunchreg.errors import FormulaError

Shape = Callable[[Floats], Floats]


def _shifted_log(shift: float, values: Floats) -> Floats:
    return np.log(values + shift)


def _log_or_zero(values: Floats) -> Floats:
    return np.log(np.where(values == 0, 1.0, values))


def _cube(values: Floats) -> Floats:
    return values**3


# Shapes that people compute ahead of time, each up to a change of origin and units.
SHAPES: dict[str, Shape] = {
    "{}²": np.square,
    "{}³": _cube,
    "log({})": np.log,
    **{f"log({{}} + {c:g})": partial(_shifted_log, c) for c in (1, 0.5, 0.1, 0.01, 0.001)},
    "log({}), or 0 at zero": _log_or_zero,
    "the square root of {}": np.sqrt,
    "asinh({})": np.arcsinh,
    "exp({})": np.exp,
    "1/{}": np.reciprocal,
}


def as_codes(values: Values) -> Floats:
    """Numbers as they are, and labels as their codes."""
    return values.codes.astype(float) if isinstance(values, pd.Categorical) else values


@dataclass(frozen=True, eq=False)
class Recipe(ABC):
    """A column as a function of its `sources`; `text` says which, if it was recognised."""

    text: str
    sources: tuple[str, ...]

    @abstractmethod
    def __call__(self, variables: Mapping[str, Values]) -> Values:
        """The column, at these values of its sources."""


@dataclass(frozen=True, eq=False)
class Smooth(Recipe):
    """`offset + factor · shape(source)`, held between two limits."""

    shape: Shape
    offset: float = 0.0
    factor: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)

    def __call__(self, variables: Mapping[str, Values]) -> Values:
        shaped = self.shape(as_codes(variables[self.sources[0]]))
        return np.clip(self.offset + self.factor * shaped, *self.limits)


@dataclass(frozen=True, eq=False)
class Steps(Recipe):
    """A dummy or bins: from each of `starts` onward, the matching one of `levels`."""

    starts: Floats
    levels: Values

    def __call__(self, variables: Mapping[str, Values]) -> Values:
        places = np.searchsorted(self.starts, variables[self.sources[0]], side="right") - 1
        return self.levels[np.maximum(places, 0)]


@dataclass(frozen=True, eq=False)
class Product(Recipe):
    """`a + b·f + c·g + d·f·g`, with f a shape of one source and g the other, or a level of it."""

    shape: Shape
    level: int | None
    coefficients: Floats

    def __call__(self, variables: Mapping[str, Values]) -> Values:
        first, second = (as_codes(variables[name]) for name in self.sources)
        first, second = self.shape(first), second if self.level is None else second == self.level
        a, b, c, d = self.coefficients
        return a + b * first + c * second + d * first * second


@dataclass(frozen=True, eq=False)
class Unknown(Recipe):
    """A column that depends on its sources in a way that cannot be repeated; `problem` says why."""

    problem: str

    def __call__(self, variables: Mapping[str, Values]) -> Values:
        raise FormulaError(self.problem)
