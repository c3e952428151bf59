"""What a table or a coefficient plot needs to know of one result."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bunchreg.core.arrays import Floats
from bunchreg.core.phrases import listing


@dataclass
class TableColumn:
    """One column: estimates (b, se, p, low, high), bounds (two ends, low, high), and its foot."""

    outcome: str = ""
    terms: dict[str, Floats] = field(default_factory=dict)
    bounds: dict[str, Floats] = field(default_factory=dict)
    foot: dict[str, str] = field(default_factory=dict)
    warned: bool = False
    effects: Sequence[str] | None = None  # None if the result does not say
    rows: frozenset[str] = frozenset()  # digests of the rows used, unless they are a subgroup
    clusters: Sequence[str] = ()
    unchecked: bool = False
    has_signs: bool = False  # whether its estimates are a sign test's rank correlations
    spellings: dict[str, str] = field(default_factory=dict)  # own names of rows that were shared


def sign_note(titles: Sequence[str], columns: Sequence[TableColumn]) -> str:
    """A rank correlation stands in the row where other columns have an effect, so that is said."""
    own = [title for title, column in zip(titles, columns, strict=True) if column.has_signs]
    text = (
        f"{listing(own)}: a sign test's number is a rank correlation, and not an effect. Read only "
        "its sign and its significance. For the size, fit with method='2sls'."
    )
    return text if own else ""
