"""How one column of a design follows from others, so that it can move when they do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Values
from bunchreg.errors import FormulaError


def as_codes(values: Values) -> Floats:
    """Numbers as they are, and labels as their codes."""
    return values.codes.astype(float) if isinstance(values, pd.Categorical) else values


@dataclass(frozen=True, eq=False)
class Recipe(ABC):
    """A column as a function of its `sources`; `text` says which, if it was recognised."""

    text: str
    sources: tuple[str, ...]
    # Low for a form that people often make, such as a square, and high for its inverse.
    rank: int = field(default=100, kw_only=True)

    @abstractmethod
    def __call__(self, variables: Mapping[str, Values]) -> Values:
        """The column, at these values of its sources."""


@dataclass(frozen=True, eq=False)
class Combination(Recipe):
    """A constant, plus a multiple of each of the `terms` that the sources give."""

    terms: Callable[..., list[Floats]]
    coefficients: Floats

    def __call__(self, variables: Mapping[str, Values]) -> Values:
        terms = self.terms(*(as_codes(variables[name]) for name in self.sources))
        return self.coefficients[0] + self.coefficients[1:] @ terms


@dataclass(frozen=True, eq=False)
class Bins(Recipe):
    """A dummy or bins: from each of `starts` onward, the matching one of `levels`."""

    starts: Floats
    levels: Values

    def __call__(self, variables: Mapping[str, Values]) -> Values:
        places = np.searchsorted(self.starts, variables[self.sources[0]], side="right") - 1
        return self.levels[np.maximum(places, 0)]


@dataclass(frozen=True, eq=False)
class Unknown(Recipe):
    """A column that depends on its sources in a way that cannot be repeated; `problem` says why."""

    problem: str

    def __call__(self, variables: Mapping[str, Values]) -> Values:
        raise FormulaError(self.problem)
