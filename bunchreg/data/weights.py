"""What the user's weights stand for."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core import options
from bunchreg.core.arrays import Floats
from bunchreg.core.literals import WeightType
from bunchreg.core.phrases import rows
from bunchreg.data.stand_ins import StandIns
from bunchreg.errors import DataError, OptionError

# Whole numbers this small are read as counts. Survey weights are often whole too, but larger.
_LARGEST_COUNT, _MEAN_COUNT = 10, 3


@dataclass(frozen=True)
class Weighting:
    """How weights are read: by rules for bandwidths, and by standard errors."""

    declared: WeightType | None = None
    are_counts: bool = True

    @property
    def are_frequencies(self) -> bool:
        """Whether errors too are those of the expanded data."""
        return self.declared == "frequency"

    def describe(self, weights: Floats) -> str:
        """A line for the summary."""
        size = rows(round(weights.sum()))
        if self.are_frequencies:
            return f"frequencies, which stand for {size}"
        if self.declared or not self.are_counts:
            return f"sampling weights, as precise as {size} of equal weight (Kish's size)"
        return (
            "taken as sampling weights for the standard errors. Being small whole numbers, they "
            f"count as {size} when bandwidths and cells are chosen. If they are frequencies, pass "
            "weight_type='frequency'"
        )


def read_weights(
    name: str | None, weights: Floats, declared: WeightType | None, stand_ins: StandIns | None
) -> tuple[Floats, Weighting]:
    """Weights that sum to a number of rows: counts as they are, others to Kish's effective size."""
    if declared is not None:
        options.word("weight_type", declared, WeightType)
        if name is None:
            raise OptionError("weight_type= describes weights=, which is not given. Pass both.")
    if stand_ins is None:
        fractions, largest, mean = (
            weights[weights != np.round(weights)],
            weights.max(),
            weights.mean(),
        )
        copies = np.ones(1)
    else:
        weights, copies = stand_ins.weights, stand_ins.copies
        fractions = stand_ins.fractional_weight[stand_ins.fractional_weight != 0]
        largest, mean = stand_ins.largest_weight.max(), weights.sum() / stand_ins.counts.sum()
    if declared == "frequency" and len(fractions):
        raise DataError(
            f"Frequencies are whole numbers, and {name!r} holds {fractions.max():g}. "
            "Use weight_type='sampling'."
        )
    are_small = largest <= _LARGEST_COUNT or mean <= _MEAN_COUNT
    if declared == "frequency" or (declared is None and not len(fractions) and are_small):
        return weights, Weighting(declared, are_counts=True)
    weights = weights / mean
    scale = weights.sum() / (weights @ (weights / copies))
    return weights * scale, Weighting(declared, are_counts=False)
