"""The one compiled loop of sparse matrices. It stands apart so that small fits import no numba."""

from bunchreg.core.arrays import Floats, Ints
from bunchreg.numerics.compiled import compiled

Rows = tuple[Ints, Ints, Floats]  # where each row starts, and each entry's column and value


@compiled
def add_products(left: Rows, right: Rows, weights: Floats, half: bool, total: Floats) -> None:
    """Add left' diag(weights) right to `total`; with `half`, each pair of a row's entries once."""
    (starts, columns, values), (other_starts, other_columns, other_values) = left, right
    for row in range(len(weights)):
        for entry in range(starts[row], starts[row + 1]):
            factor, sums = weights[row] * values[entry], total[columns[entry]]
            for other in range(entry if half else other_starts[row], other_starts[row + 1]):
                sums[other_columns[other]] += factor * other_values[other]
