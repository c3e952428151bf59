"""What several estimators need from a design."""

from collections.abc import Sequence

import numpy as np

from bunchreg.design.design import Design
from bunchreg.inference.bootstrap import Sample


def sample_of(design: Design) -> Sample:
    """The design's rows as the bootstrap and the sandwich see them."""
    copies = design.weights.astype(np.int64) if design.weighting.are_frequencies else None
    hidden = frozenset(column.name for column in design.columns if not column.is_shown)
    return Sample(
        design.weights, design.clusters, copies, design.second_clusters, design.n_absorbed, hidden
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
