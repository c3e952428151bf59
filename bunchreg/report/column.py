"""What a table or a coefficient plot needs to know of one result."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bunchreg.core.arrays import Floats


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
    spellings: dict[str, str] = field(default_factory=dict)  # own names of rows that were shared
