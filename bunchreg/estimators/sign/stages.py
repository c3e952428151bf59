"""The three stages of the sign test on the distinct rows, as a function of row weights."""

from dataclasses import dataclass

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.design.design import Design
from bunchreg.errors import EstimationError
from bunchreg.estimators.sign.base import SignOptions
from bunchreg.estimators.sign.indices import (
    MOST_DISCRETE,
    FirstIndex,
    RankIndex,
    censored_ends,
    combine,
)
from bunchreg.numerics.concordance import MatchedPairs, ranks
from bunchreg.numerics.weighted import group_rows, midranks, spread

_MOST_EXACT = 60  # values of a single control that are matched exactly


def default_bandwidth(size: float, indices: int, order: int) -> float:
    """In standard deviations. It shrinks fast enough for matching bias to stay below the noise."""
    # With several indices a narrow window holds few pairs, and the bootstrap turns conservative.
    return (0.3 if indices == 1 else 0.9) * order * size ** (-1 / (order + 0.5 + indices / 2))


@dataclass(frozen=True)
class Indices:
    first: list[Floats]  # each endogenous regressor's coefficients on controls and instruments
    second: Floats  # the outcome's, on the controls


class RankStages:
    """The first-stage indices, the controls' index, and τ."""

    def __init__(self, design: Design, tuning: SignOptions) -> None:
        kinds, bandwidths, order = tuning.first_stages, tuning.bandwidths, tuning.kernel_order
        self.order, self.endogenous = order, design.formula.marked
        self.controls = design.exogenous[1:]
        self.columns = self.controls + design.with_role("instrument")
        keys = [design.y, *(design.matrix[:, p] for p in design.treated + self.columns)]
        names = sorted(
            {name for place in self.controls for name in design.columns[place].variables}
        )
        self.entry, members = group_rows(keys, design.n)
        self.matrix = np.asfortranarray(design.matrix[members[:, None], self.columns])
        self.outcome = ranks(design.y[members])
        # Copies of a row in a draw are one observation. Rows that a count stands for are several.
        self.own_scale = 1 / design.weights if design.weighting.are_counts else 1.0
        weights = np.bincount(self.entry, design.weights)
        self.matrix -= np.average(self.matrix, axis=0, weights=weights)
        values = [design.variables[name][members] for name in self.endogenous]
        self.first_stages = [
            FirstIndex(name, kinds.get(name), self.matrix, v, weights)
            for name, v in zip(self.endogenous, values, strict=True)
        ]
        first = [stage.coefficients for stage in self.first_stages]

        self.groups, self.single = np.zeros(len(members), dtype=np.int64), None
        if len(names) == 1:
            # One control needs no index: pairs are matched on it directly (equation 3.14).
            codes = group_rows(self.matrix.T[: len(self.controls)], len(members))[0]
            if design.is_categorical(names[0]) or codes.max() < _MOST_EXACT:
                self.groups = codes
            else:
                # Ranks, because a window in a skewed control would hold most of the rows.
                is_one = len(self.controls) == 1
                own = self.matrix[:, 0] if is_one else design.variables[names[0]][members]
                self.single = midranks(own, weights)
        self.has_index = len(names) > 1
        third = len(values) - 1 + (self.has_index or self.single is not None)
        self.bandwidths = {"third": default_bandwidth(weights.sum(), third, order)} if third else {}
        if self.single is not None and third == 1:
            # A window of a few ranks holds so few pairs that the bootstrap turns conservative.
            self.bandwidths["third"] = 2.25 * order / np.sqrt(weights.sum())

        self.rank_index, second = None, np.zeros(len(self.controls))
        if self.has_index:
            exact, self.continuous = [], []
            for v in values:
                if len(np.unique(v)) <= MOST_DISCRETE:
                    exact.append(v)
                else:
                    low, high = censored_ends(v, weights)
                    exact.append(low * (v == v.min()) + 2 * high * (v == v.max()))
                    self.continuous.append(v)
            self.alike = group_rows(exact, len(members))[0]
            matched = len(values) + len(self.continuous)
            self.bandwidths["second"] = default_bandwidth(weights.sum(), matched, order)
        self.bandwidths |= {
            key: value for key, value in bandwidths.items() if key in self.bandwidths
        }
        if self.has_index:
            nuisance = [*values, *(combine(self.matrix, delta) for delta in first)]
            controls = self.matrix[:, : len(self.controls)]
            pairs = self._second_pairs(first, weights)
            self.rank_index = RankIndex(controls, self.outcome, weights, pairs, nuisance)
            second = self.rank_index.coefficients
        self.indices = Indices(first, second)

    def _positions(self, stage: str, indices: list[Floats], weights: Floats) -> list[Floats]:
        return [
            index / ((spread(index, weights) or 1.0) * self.bandwidths[stage]) for index in indices
        ]

    def _second_pairs(self, first: list[Floats], weights: Floats) -> MatchedPairs:
        indices = [*(combine(self.matrix, delta) for delta in first), *self.continuous]
        positions = self._positions("second", indices, weights)
        return MatchedPairs(self.outcome, self.alike, positions, weights, self.order)

    def control_index(self, indices: Indices) -> Floats | None:
        if not self.has_index:
            return self.single
        return combine(self.matrix[:, : len(self.controls)], indices.second)

    def ranking_index(self, indices: Indices, place: int, weights: Floats) -> Floats:
        """The first-stage index without the part that matching holds fixed.

        Exactly matched pairs are ordered the same either way. Nearly matched pairs with the same
        instruments would otherwise be ordered by the very control that moves their outcomes.
        """
        delta, count = indices.first[place].copy(), len(self.controls)
        if self.has_index:
            own, held = (self.matrix[:, :count] @ part for part in (delta[:count], indices.second))
            held -= np.average(held, weights=weights)
            delta[:count] -= (weights * held) @ own / ((weights * held) @ held) * indices.second
        else:
            delta[:count] = 0
        return combine(self.matrix, delta)

    def taus(self, indices: Indices, row_weights: Floats) -> Floats:
        """Equation (5.14) for each regressor."""
        weights = np.bincount(self.entry, row_weights)
        # Equal rows are tied pairs, which count in the denominator unless they are copies.
        tied = (weights**2 - np.bincount(self.entry, row_weights**2 * self.own_scale)) / 2
        held, found = self.control_index(indices), []
        for place in range(len(self.endogenous)):
            others = [
                combine(self.matrix, delta) for q, delta in enumerate(indices.first) if q != place
            ]
            matched = others if held is None else [held, *others]
            positions = self._positions("third", matched, weights)
            index = self.ranking_index(indices, place, weights)
            pairs = MatchedPairs(self.outcome, self.groups, positions, weights, self.order)
            total = pairs.total() + np.sum(tied)
            if not total > 1e-9 * weights.mean() ** 2:
                raise EstimationError(
                    "No two rows are close enough to compare. Widen the bandwidth."
                )
            found.append(pairs.concordance(index) / total)
        return np.array(found)

    def estimate(self, row_weights: Floats) -> Floats:
        """All three stages again."""
        weights = np.bincount(self.entry, row_weights)
        first, second = [stage.refit(weights) for stage in self.first_stages], self.indices.second
        if self.rank_index is not None:
            second = self.rank_index.refit(self._second_pairs(first, weights))
        return self.taus(Indices(first, second), row_weights)
