"""Fixed effects: absorbed where the estimator can, and otherwise dummies when these are few."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.core.phrases import listing
from bunchreg.data.columns import as_labels
from bunchreg.data.source import Source
from bunchreg.errors import FormulaError, OptionError
from bunchreg.formula.parse import ParsedFormula
from bunchreg.formula.terms import Factor, alias
from bunchreg.numerics.weighted import renumbered

MOST_DUMMIES = 200
_FEW_ROWS, _ENOUGH_ROWS, _LEVELS_A_ROW = 10, 25, 15
_FEW_LEVELS = 20  # with fewer, their effects cannot be taken for a sample


def effect_parts(parsed: ParsedFormula, source: Source) -> dict[str, pd.Categorical]:
    """The columns inside fe(), as labels on all the user's rows."""
    names = dict.fromkeys(name for effect in parsed.effects for name in effect.variables)
    return {name: as_labels(source.column(name)) for name in names}


def crossed_labels(parts: Sequence[pd.Categorical]) -> pd.Categorical:
    """A level for each combination of labels that occurs."""
    labels, *others = parts
    for other in others:
        codes = labels.codes.astype(np.int64) * len(other.categories) + other.codes
        known = (labels.codes >= 0) & (other.codes >= 0)
        pairs, codes[known] = np.unique(codes[known], return_inverse=True)
        codes[~known] = -1
        first, second = np.divmod(pairs, len(other.categories))
        names = zip(
            labels.categories[first].tolist(), other.categories[second].tolist(), strict=True
        )
        # Doubling the sign in the last part keeps the name of every pair apart.
        texts = [f"{a} × {str(b).replace('×', '××')}" for a, b in names]
        labels = pd.Categorical.from_codes(codes, texts)
    return labels


def as_dummies(parsed: ParsedFormula, levels: dict[str, pd.Categorical]) -> ParsedFormula:
    """The formula with each set as a categorical control."""
    if (count := sum(len(labels.categories) for labels in levels.values())) > MOST_DUMMIES:
        raise FormulaError(
            f"This method cannot absorb {listing(levels)}, and {count:,} levels are too many for "
            f"dummies; the limit is {MOST_DUMMIES}. Use coarser groups, or a method that absorbs "
            "them: the default correction (with delta_by=, pass delta_controls=False), an "
            "exogeneity test, least squares or 2SLS."
        )
    terms = [(Factor(alias(e.name), (e.name,), e.token),) for e in parsed.effects]
    controls = replace(parsed.controls, terms=(*terms, *parsed.controls.terms))
    return replace(parsed, controls=controls)


def are_short(rows: float, levels: int, enough: float = _ENOUGH_ROWS) -> bool:
    """Whether so many fixed effects would bias a first step on this many rows.

    In standard errors, that bias grows as the root of the levels over the rows in each.
    """
    each = rows / levels
    return each < _FEW_ROWS or (each < enough and levels >= _LEVELS_A_ROW * each)


def random_set(sets: Mapping[str, Ints], counts: Floats, is_asked: bool) -> str | None:
    """The set with most levels, if its effects are asked to be random or have too few rows.

    Any other set must then be small enough for dummies.
    """
    sizes = {name: np.bincount(codes, counts) for name, codes in sets.items()}
    name, *others = sorted(sizes, key=lambda name: -np.count_nonzero(sizes[name]))
    used = sizes[name][sizes[name] > 1]
    are_few = sum(np.count_nonzero(sizes[other]) for other in others) <= MOST_DUMMIES
    if is_asked and not are_few:
        raise OptionError(
            f"first_stage_effects='random' makes {name} random and needs a dummy for each level of "
            f"{listing(others)}; the limit is {MOST_DUMMIES}. Use coarser groups for that."
        )
    is_short = len(used) >= _FEW_LEVELS and are_short(used.sum(), len(used))
    return name if is_asked or (is_short and are_few) else None


def lone_rows(
    sets: Sequence[Ints], counts: Floats, corners: Sequence[Mask], spared: int | None = None
) -> tuple[Mask, Mask]:
    """Singletons, and the rows of levels that lie wholly at a corner, but in the set `spared`.

    Setting some aside can make more, so this runs until none is left.
    """
    single, stuck = np.zeros((2, len(counts)), dtype=bool)
    while True:
        before = np.count_nonzero(single | stuck)
        for place, codes in enumerate(sets):
            for corner in () if place == spared else corners:
                live = ~(single | stuck)
                stuck |= live & (np.bincount(codes, live & ~corner) == 0)[codes]
            live = ~(single | stuck)
            is_single = np.bincount(codes, counts * live) == 1
            if is_single.any():
                single |= live & is_single[codes]
        if np.count_nonzero(single | stuck) == before:
            return single, stuck


def absorbed_count(sets: Sequence[Ints], clusters: Sequence[Ints]) -> int:
    """The coefficients that the effects cost beyond the intercept, as reghdfe counts them.

    A set that is nested within clusters costs none, since the clustered errors allow for it. A
    later set has one redundant level for each group of levels that an earlier set splits off. That
    is exact for two sets, and may count a few too many coefficients for more.
    """
    counted = [codes for codes in sets if not any(_nested(codes, c) for c in clusters)]
    total = 0
    for place, codes in enumerate(counted):
        redundant = max((_components(codes, other) for other in counted[:place]), default=1)
        total += int(codes.max()) + 1 - redundant
    return total


def absorbed_among(rows: Mask | slice, sets: Iterable[Ints], clusters: Ints | None = None) -> int:
    """`absorbed_count`, for a regression on these rows alone."""
    ways = [] if clusters is None else [renumbered(clusters[rows])]
    return absorbed_count([renumbered(codes[rows]) for codes in sets], ways)


def _components(first: Ints, second: Ints) -> int:
    """The number of groups of levels that shared rows link."""
    from scipy.sparse import coo_array, csgraph

    size = int(first.max() + second.max()) + 2
    links = coo_array((np.ones(len(first), bool), (first, first.max() + 1 + second)), (size, size))
    return int(csgraph.connected_components(links, directed=False, return_labels=False))


def _nested(codes: Ints, clusters: Ints) -> bool:
    home = np.empty(codes.max() + 1, dtype=clusters.dtype)
    home[codes] = clusters
    return bool((home[codes] == clusters).all())
