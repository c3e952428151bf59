"""What each statistic of the sign test provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats
from bunchreg.core.literals import IndexModel
from bunchreg.design.design import Design
from bunchreg.numerics.weighted import spread


@dataclass(frozen=True)
class SignOptions:
    """The user's choices for the first stages and the matching."""

    first_stages: Mapping[str, IndexModel] = field(default_factory=dict)
    bandwidths: Mapping[str, float] = field(default_factory=dict)  # by stage
    kernel_order: int = 2


class SignStatistic(ABC):
    """A rank correlation for each endogenous regressor, on one set of rows."""

    label: ClassVar[str]
    symbol: ClassVar[str]
    assumption: ClassVar[str]
    is_analytic: ClassVar[bool]
    drawn: ClassVar[str]  # what a bootstrap draw repeats

    values: Floats
    bandwidths: Mapping[str, float]
    settings: list[tuple[str, str]]

    def __init__(self, design: Design, tuning: SignOptions) -> None:
        self.design, self.endogenous = design, design.formula.marked
        self.tuning = tuning

    @abstractmethod
    def estimate(self, weights: Floats) -> Floats:
        """The correlations on other weights."""

    def refit(self, weights: Floats) -> Floats:
        """The correlations without the rows that have no weight."""
        return self.estimate(weights)

    def shown_coefficients(self) -> pd.DataFrame:
        """`coefficients`, without those of fixed effects."""
        hidden = [column.name for column in self.design.columns if not column.is_shown]
        return self.coefficients().drop(hidden, errors="ignore")

    def influence(self) -> Floats:
        """Each row's effect on each correlation, per unit of weight."""
        raise NotImplementedError

    @abstractmethod
    def coefficients(self) -> pd.DataFrame:
        """Each first stage's coefficients, and the outcome's if the controls form an index."""

    @abstractmethod
    def row_indices(self) -> dict[str, Floats]:
        """Each regressor's `index(x)` and `rank(x)`, and the `control_index`."""

    def _with_outcome_index(self, frame: pd.DataFrame, beta: Floats) -> pd.DataFrame:
        """Add the controls' coefficients, scaled so that the one that counts most is ±1."""
        design, controls = self.design, self.design.exogenous[1:]
        sizes = np.abs(beta) * [spread(design.matrix[:, p], design.weights) for p in controls]
        scaled = pd.Series(beta / abs(beta[np.argmax(sizes)]), design.names(controls))
        return frame.assign(**{design.formula.outcome.name: scaled})
