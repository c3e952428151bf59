"""Finding the columns that are exactly a function of a variable: powers, logs, products, bins.

A few hundred rows rule out nearly every column, and what is left must hold in every row, to the
precision that it was stored with.
"""

from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask, Values
from bunchreg.design.recipes import Bins, Combination, Recipe, as_codes
from bunchreg.numerics.lattice import lattice_step

_PROBE = 200  # rows
_STORED = 1e-6  # the relative error of seven digits, as in single precision or a CSV file
_EVIDENCE = 12.0  # in log odds against chance, beyond what the search itself costs
_MOST_LEVELS = 30
Terms = Callable[..., list[Floats]]

# Each is matched up to a change of origin and units. The commonest come first.
_FORMS: dict[str, Terms] = {
    "{}²": lambda x: [x**2],
    "{}³": lambda x: [x**3],
    "log({})": lambda x: [np.log(x)],
    **{f"log({{}} + {c:g})": lambda x, c=c: [np.log(x + c)] for c in (1, 0.5)},
    "log({}), or 0 at zero": lambda x: [np.log(x + (x == 0))],
    "the square root of {}": lambda x: [np.sqrt(x)],
    "asinh({})": lambda x: [np.arcsinh(x)],
    "a quadratic in {}": lambda x: [x, x**2],
    "a cubic in {}": lambda x: [x, x**2, x**3],
    "a quartic in {}": lambda x: [x, x**2, x**3, x**4],
}
_FACTORS = {"{}": lambda x: [x]} | {key: _FORMS[key] for key in ("{}²", "log({} + 1)", "log({})")}


def recognise(
    name: str,
    variables: Mapping[str, Values],
    candidates: list[str],
    partners: list[str],
    piled: bool = False,
    counts: Floats | None = None,
) -> dict[str, Recipe]:
    """The `candidates` that are functions of `name`, alone or times one of the `partners`.

    Recipes come in an order that can be run. `piled` says that `name` is a bunched treatment,
    and `counts` how many rows each one stands for.
    """
    x = as_codes(variables[name])
    if not candidates or (len(x) if counts is None else counts.sum()) < 10:
        return {}
    with np.errstate(all="ignore"):
        rows, seen = probe(x, [variables[column] for column in candidates])
        found: dict[str, Recipe] = {}
        for column in np.array(candidates)[follow(x[rows], seen)].tolist():
            values = variables[column]
            if recipe := _formula(name, x, values, rows, counts) or _bins(
                name, x, values, piled, counts
            ):
                found[column] = recipe
        factors = [(name, text.format(name), form) for text, form in _FACTORS.items()]
        factors = factors[: None if len(np.unique(x[rows])) > 3 else 1]
        factors += [(c, c, _FACTORS["{}"]) for c in found if isinstance(variables[c], np.ndarray)]
        for source, text, form in factors:
            left = {c: own for c, own in zip(candidates, seen.T, strict=True) if c not in found}
            others = [other for other in partners if other != name and other not in found]
            found |= _products(source, text, form, left, others, variables, rows, counts)
    return found


def probe(x: Floats, columns: list[Values]) -> tuple[Ints, Floats]:
    """A few rows in order of x, with some on which each column varies, and the columns there."""
    spaced = np.linspace(0, len(x) - 1, _PROBE).astype(int)
    parts = [spaced, np.array([x.argmin(), x.argmax()])]
    for values in (x, *columns):
        common, counts = np.unique(as_codes(values[spaced]), return_counts=True)
        if counts.max() > (0.5 if values is x else 0.99) * _PROBE:
            rare = np.flatnonzero(as_codes(values) != common[counts.argmax()])
            parts.append(rare[:: len(rare) // (_PROBE if values is x else 3) + 1])
    rows = np.unique(np.concatenate(parts))
    rows = rows[np.argsort(x[rows], kind="stable")]
    return rows, np.column_stack([as_codes(values[rows]) for values in columns])


def follow(x: Floats, columns: Floats) -> Mask:
    """Which columns could be functions of a sorted x: equal where it ties, and not erratic."""
    moves, ranges = np.abs(np.diff(columns, axis=0)), np.ptp(columns, axis=0)
    within_ties = moves[np.diff(x) == 0].max(axis=0, initial=0)
    return (ranges > 0) & (within_ties <= 1e-4 * ranges) & (moves.sum(axis=0) <= 60 * ranges)


def _information(values: Floats, counts: Floats | None) -> float:
    """The log of the number of ways in which chance could have arranged these values."""
    sizes = np.bincount(np.unique(values, return_inverse=True)[1], counts)
    return float(-sizes @ np.log(sizes / sizes.sum()))


def _exact(terms: Terms, sources: list[Floats], values: Floats) -> Floats | None:
    """The coefficients with which a constant and the `terms` give `values`, if there are any."""
    matrix = np.column_stack([np.ones(len(values)), *terms(*sources)])
    if not (np.abs(matrix).max() < 1e100 and matrix[:, -1].any() and values.any()):
        return None
    # A column that was rounded must be a plain multiple, since more freedom would fit a trend.
    plain = np.zeros(matrix.shape[1])
    plain[-1] = 10 ** np.round(np.log10(np.abs(values).max() / np.abs(matrix[:, -1]).max()))
    unit = next((10.0**-d for d in range(7) if np.allclose(values, values.round(d), 1e-7, 0)), 0)
    is_fine = unit <= 0.01 * np.ptp(values)
    slack = _STORED * (np.abs(values) + np.median(np.abs(values[values != 0])))
    if is_fine and (np.abs(matrix @ plain - values) <= unit / 2 + slack).all():
        return plain
    # With many decimals, and gaps between its values, it is no trend and may have that freedom.
    if 0 < unit < min(1, 1e-3 * np.ptp(values)) and len(np.unique(values)) < np.ptp(values) / unit:
        slack += unit
    # Each row counts by its precision, so that a few huge ones cannot decide the fit.
    sizes = np.abs(matrix / slack[:, None]).max(axis=0) + 1e-300
    fitted = np.linalg.lstsq(matrix / slack[:, None] / sizes, values / slack, rcond=None)[0] / sizes
    nudged = np.column_stack(terms(sources[0] * (1 + _STORED), *sources[1:]))
    slack += np.abs((nudged - matrix[:, 1:]) @ fitted[1:])
    return fitted if (np.abs(matrix @ fitted - values) <= slack).all() else None


def is_rescaling(x: Floats, values: Floats) -> bool:
    """Whether `values` are x in other units."""
    return _exact(_FACTORS["{}"], [x], values) is not None


def _formula(
    name: str, x: Floats, values: Values, rows: Ints, counts: Floats | None
) -> Recipe | None:
    """The plainest closed form that is exact."""
    if isinstance(values, pd.Categorical) or len(np.unique(values[rows])) < 3:
        return None
    if is_rescaling(x[rows], values[rows]):
        return None  # plain collinearity, which the check of rank reports
    distinct = len(np.unique(x[rows]))
    forms = [*_FORMS.items(), *_fitted_forms(x[rows], values[rows]), *_hinges(x, values, rows)]
    for rank, (text, terms) in enumerate(forms):
        # With no more distinct values than coefficients, any form would fit.
        if distinct > 1 + len(terms(x[:1])) and _exact(terms, [x[rows]], values[rows]) is not None:
            coefficients = _exact(terms, [x], values)
            if coefficients is not None and _information(values, counts) > _EVIDENCE:
                return Combination(text.format(name), (name,), terms, coefficients, rank=rank)
    return None


def _fitted_forms(x: Floats, values: Floats) -> Iterator[tuple[str, Terms]]:
    """The power, logarithm and exponential through three of the rows, with a simple constant."""
    from scipy.optimize import brentq

    first = np.unique(x, return_index=True)[1]
    if len(first) < 5:
        return
    three, rate = first[[0, len(first) // 2, -1]], 50 / np.abs(x).max()
    families: list[tuple[str, Callable[[Floats, float], Floats], float, float]] = [
        ("{{}}^{:g}", np.power, 0.01, 12),
        ("{{}}^{:g}", np.power, -12, -0.01),
        ("log({{}} + {:g})", lambda x, c: np.log(x + c), 1e-6 - x[0], 100 * np.abs(x).max()),
        ("exp({:g} {{}})", lambda x, c: np.exp(c * x), 1e-4 * rate, rate),
        ("exp({:g} {{}})", lambda x, c: np.exp(c * x), -rate, -1e-4 * rate),
    ]
    for text, curve, low, high in families:

        def gap(constant: float, curve: Callable[..., Floats] = curve) -> float:
            own, seen = curve(x[three], constant), values[three]
            return (own[1] - own[0]) / (own[2] - own[0]) - (seen[1] - seen[0]) / (seen[2] - seen[0])

        if -np.inf < gap(low) * gap(high) < 0:
            constant = float(Fraction(brentq(gap, low, high, disp=False)).limit_denominator(1000))
            yield text.format(constant), lambda x, curve=curve, c=constant: [curve(x, c)]


def _hinges(x: Floats, values: Floats, rows: Ints) -> Iterator[tuple[str, Terms]]:
    """x from some value onward; and x held between the limits that its straight part gives."""
    start = x[values != 0].min()
    yield "{} above a cutoff", lambda x: [x * (x >= start)]
    x, seen = x[rows], values[rows]
    between = np.flatnonzero((seen > values.min()) & (seen < values.max()))
    if len(np.unique(x[between])) > 2:
        first, last = between[[0, -1]]
        slope = (seen[last] - seen[first]) / (x[last] - x[first])
        limits = np.array([values.min(), values.max()])
        low, high = np.sort(x[first] + (limits - seen[first]) / slope)
        yield "a hinge in {}", lambda x: [np.clip(x, low, high)]


def _bins(name: str, x: Floats, values: Values, piled: bool, counts: Floats | None) -> Bins | None:
    """A dummy or bins in x, provided that chance could not have arranged them."""
    doses, members, places = np.unique(x, True, True)
    codes = as_codes(values)
    table, levels = codes[members], len(np.unique(codes))
    if (codes != table[places]).any() or levels > min(_MOST_LEVELS, len(doses) - 1):
        return None
    starts = np.flatnonzero(np.diff(table, prepend=np.inf))
    # Rows that share a value count once, as a cluster would, unless it is on a grid or a pile.
    sizes = np.bincount(places, counts)
    pile = int(np.argmax(sizes))
    is_rounded = lattice_step(np.abs(np.delete(doses - doses[pile], pile)), np.delete(sizes, pile))
    units = np.where(np.arange(len(doses)) == pile, sizes[pile] // int(np.median(sizes)), 1)
    # Scattered steps may be any trait of clusters, but for a dummy for a bunched dose's heaps.
    if len(starts) > levels + 1 and not (is_rounded and piled):
        return None
    if _information(table, sizes if is_rounded else units) < _EVIDENCE + (len(starts) - 1) * np.log(
        len(doses)
    ):
        return None
    text = f"{'a dummy' if levels == 2 else 'bins'} in {name}"
    return Bins(text, (name,), doses[starts], values[members[starts]])


def _product_terms(form: Terms, level: int | None, first: Floats, second: Floats) -> list[Floats]:
    (first,), second = form(first), second if level is None else 1.0 * (second == level)
    return [first, second, first * second]


def _products(
    source: str,
    text: str,
    form: Terms,
    candidates: Mapping[str, Floats],
    partners: list[str],
    variables: Mapping[str, Values],
    rows: Ints,
    counts: Floats | None,
) -> dict[str, Recipe]:
    """The candidates that are `form(source)` times a partner or its level, centred or not."""
    x, names = variables[source], [c for c in candidates if isinstance(variables[c], np.ndarray)]
    factors = [(name, level) for name in partners for level in _levels(variables[name])]
    (first,) = form(x[rows])
    if not (names and factors and np.isfinite(first).all() and np.ptp(first) > 0):
        return {}
    seen = {name: as_codes(variables[name][rows]) for name in partners}
    seconds = [seen[name] if level is None else seen[name] == level for name, level in factors]
    columns = np.column_stack([candidates[name] for name in names])
    misfit = _product_misfit(first, np.column_stack(seconds).astype(float), columns)
    found: dict[str, Recipe] = {}
    for row, place in sorted(np.argwhere(misfit < 1e-3).tolist(), key=lambda at: misfit[*at]):
        column, (partner, level) = names[place], factors[row]
        used = {name for recipe in found.values() for name in recipe.sources}
        if column in {*found, *used, partner} or partner in found:
            continue
        terms, values = partial(_product_terms, form, level), variables[column]
        coefficients = _exact(terms, [x, as_codes(variables[partner])], values)
        needed = _EVIDENCE + np.log(len(factors))
        if coefficients is not None and _information(values, counts) > needed:
            other = partner if level is None else f"a level of {partner}"
            sources = source, partner
            found[column] = Combination(f"{text} × {other}", sources, terms, coefficients, rank=0)
    return found


def _levels(values: Values) -> list[int | None]:
    """The ways a partner can enter: as it is, or as a dummy for one of its levels."""
    if isinstance(values, pd.Categorical):
        return list(range(min(len(values.categories), 10 * _MOST_LEVELS)))
    return [None]


def _product_misfit(first: Floats, seconds: Floats, columns: Floats) -> Floats:
    """For each second factor and each column: what is left over, against the product's part."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(first)), first - first.mean()]))[0]

    def net(matrix: Floats) -> Floats:
        return matrix - basis @ (basis.T @ matrix)

    def unit(matrix: Floats, before: Floats) -> Floats:
        lengths = np.linalg.norm(matrix, axis=0)
        return matrix / np.where(lengths > 1e-7 * np.linalg.norm(before, axis=0), lengths, np.inf)

    centred = seconds - seconds.mean(axis=0)
    mains, products = unit(net(centred), centred), basis[:, 1:] * centred
    crossed = net(products)
    crossed = unit(crossed - mains * (mains * crossed).sum(axis=0), products)
    floor = 1e-14 * len(first) * columns.var(axis=0)
    columns = net(columns - columns.mean(axis=0))
    total, explained = (columns**2).sum(axis=0), (crossed.T @ columns) ** 2
    left = np.abs(total - (mains.T @ columns) ** 2 - explained)
    return np.where(explained > 1e-8 * total + floor, left / explained, np.inf)
