"""What several estimators need from a design."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bunchreg.design.design import Design
from bunchreg.inference.bootstrap import Sample


def sample_of(design: Design) -> Sample:
    """The design's rows as the bootstrap and the sandwich see them."""
    stand_ins, weights = design.stand_ins, design.weights
    if stand_ins is None:
        copies = weights.astype(np.int64) if design.weighting.are_frequencies else None
    else:
        if design.weighting.are_frequencies:  # every row of the expanded data has a weight of one
            stand_ins = replace(stand_ins, counts=weights, copies=weights, lean=0 * weights)
        copies = stand_ins.copies
    hidden = frozenset(column.name for column in design.columns if not column.is_shown)
    return Sample(
        weights,
        design.clusters,
        copies,
        design.second_clusters,
        design.n_absorbed,
        hidden,
        stand_ins,
    )


def display_order(design: Design, positions: Sequence[int], extra: int = 0) -> list[int]:
    """Terms of interest, the `extra` estimates that follow `positions`, controls, intercept."""

    def rank(place: int) -> tuple[int, int]:
        if place >= len(positions):
            return 1, place
        position = positions[place]
        if position == 0 and design.has_intercept:
            return 3, 0
        return (0 if design.columns[position].role == "interest" else 2), position

    shown = [design.columns[position].is_shown for position in positions] + [True] * extra
    return sorted(np.flatnonzero(shown).tolist(), key=rank)
