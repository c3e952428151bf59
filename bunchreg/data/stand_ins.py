"""Two rows in place of each group of rows that differ only in the outcome and the weight.

The two lie one standard deviation either side of the group's mean outcome, and each has half of its
weight. Every weighted sum of a quadratic in the outcome is then that of the rows themselves, and
that is all that an estimator which is linear in the outcome uses.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.sparse import csr_array

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.errors import OptionError

_MOST_CANCELLED = 1e9  # of a sum of squares, over what is left of it; that keeps six digits


def needs_rows(what: str, remedy: str = "Leave out grouped=True") -> OptionError:
    """The refusal of something that groups cannot give."""
    return OptionError(
        f"{what} needs single rows, which grouped=True does not bring into memory. {remedy}."
    )


@dataclass(frozen=True)
class StandIns:
    """What each stand-in row stands for. A group's two are neighbours, and stay or go together."""

    counts: Floats  # of rows: half of the group's, as are the next two
    weights: Floats  # their total weight
    copies: Floats  # the number of equal weights with the same total and the same sum of squares
    largest_weight: Floats
    fractional_weight: Floats  # one of the group's weights that is not whole, or else 0
    # A sandwich counts rows by their squared weights, which give the outcome another mean and
    # deviation. Those are reached by moving each stand-in this share of the way to its partner.
    lean: Floats
    extremes: Floats  # the group's least outcome in its first row, and its greatest in the second
    offsets: Floats  # the outcome's distance from the centre that its squares were summed about

    def __getitem__(self, rows: Ints | Mask | slice) -> "StandIns":
        return StandIns(*(getattr(self, part.name)[rows] for part in fields(self)))

    def with_empty(self, more: int) -> "StandIns":
        """With more rows, which stand for none."""
        return StandIns(*(np.pad(getattr(self, part.name), (0, more)) for part in fields(self)))

    def is_blurred(self, outcome: Floats) -> bool:
        """Whether rounding in the engine's sums of squares could show in a standard error.

        The fit may explain all that differs between groups, so only the spread within them counts.
        """
        within = self.weights @ (outcome - outcome[np.arange(len(outcome)) ^ 1]) ** 2 / 4
        return bool(self.weights @ self.offsets**2 > _MOST_CANCELLED * within)

    def leaning(self, rows: slice = slice(None)) -> csr_array:
        """Maps a linear function of these rows' outcomes to its values for the sandwich."""
        lean = self.lean[rows]
        places = np.arange(len(lean))
        entries = np.append(1 - lean, lean), (np.tile(places, 2), np.append(places, places ^ 1))
        return csr_array(entries, (len(lean), len(lean)))


def counts_of(stand_ins: StandIns | None, length: int) -> Floats:
    """How many of the user's rows each row stands for."""
    return np.broadcast_to(1.0, length) if stand_ins is None else stand_ins.counts


def count(counts: Floats | None, chosen: Mask) -> int:
    """How many of the user's rows are among the `chosen`."""
    return int(np.count_nonzero(chosen)) if counts is None else round(counts[chosen].sum())


def expanded_quantiles(values: Floats, counts: Floats, levels: Floats | float) -> Floats:
    """What `np.quantile` gives when each value is repeated by its count."""
    order = np.argsort(values)
    ends, place = np.cumsum(counts[order]), np.asarray(levels) * (counts.sum() - 1)
    low, high = (
        values[order[np.searchsorted(ends, whole + 0.25)]]
        for whole in (np.floor(place), np.ceil(place))
    )
    return low + (high - low) * (place % 1)
