"""The dummy test of Caetano, Caetano, Fe and Nielsen (2021): 1(X = 0) in the user's regression."""

import numpy as np

from bunchreg.design.design import Design
from bunchreg.design.encode import Column
from bunchreg.design.rank import adding
from bunchreg.errors import DataError

TERM = "discontinuity"


def dummy_names(design: Design) -> list[str]:
    """A term for each point of each bunched treatment."""
    points = design.all_points
    if len(points) == 1:
        return [TERM]
    names = [point.variable for point in points]
    places = [f", at={p.at:g}" if names.count(p.variable) > 1 else "" for p in points]
    return [f"{TERM}({name}{place})" for name, place in zip(names, places, strict=True)]


def with_dummies(design: Design) -> Design:
    """The design with those terms, as the last of its terms in the treatments."""
    points, names = design.all_points, dummy_names(design)
    if taken := set(names) & set(design.column_names):
        raise DataError(f"The formula has a term named {taken.pop()!r} already. Rename the column.")
    dummies = np.column_stack([design.variables[point.variable] == point.at for point in points])
    columns = [
        Column(name, frozenset([point.variable]), "interest")
        for name, point in zip(names, points, strict=True)
    ]
    return adding(design, dummies, columns)
