"""Finding the ready-made columns that are functions of a variable: squares, logs, bins, products.

A few hundred rows rule out nearly every column, and what is left is checked on all the rows.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from bunchreg.arrays import Floats, Ints, Values
from bunchreg.formula.recipes import SHAPES, Product, Recipe, Shape, Smooth, Steps, as_codes
from bunchreg.numerics.lattice import lattice_step

_PROBE = 200
_STORED = 2e-6  # the relative error of single precision, Stata's default
_ROUNDED = 0.02  # of a column's spread: the error allowed to one stored with few decimals
_MOST_LEVELS = 30
_DEGREES = {2: "a quadratic", 3: "a cubic", 4: "a quartic"}


def recognise(
    name: str,
    variables: Mapping[str, Values],
    candidates: list[str],
    partners: list[str],
    n_at: int = 0,
) -> dict[str, Recipe]:
    """The `candidates` that are functions of `name`, alone or times one of the `partners`.

    The first `n_at` rows share one value of `name`. Recipes come in an order that can be run.
    """
    if not candidates or len(variables[name]) < 10:
        return {}
    with np.errstate(all="ignore"):
        finder = _Finder(name, variables, candidates, n_at)
        found = dict(finder.curves())
        sources = [name, *(c for c in found if not isinstance(variables[c], pd.Categorical))]
        for source in sources:
            for text, shape in _factor_shapes(source, variables[source], source == name):
                free = [other for other in partners if other != name and other not in found]
                found |= finder.products(source, text, shape, free, found)
    return found


def _factor_shapes(name: str, values: Values, is_root: bool) -> Iterator[tuple[str, Shape]]:
    yield name, np.positive
    if is_root and len(np.unique(values[:: max(1, len(values) // 1000)])) > 3:
        for text in ("{}²", "log({} + 1)", "log({})"):
            yield text.format(name), SHAPES[text]


class _Finder:
    """Checks candidates against one variable."""

    def __init__(
        self, name: str, variables: Mapping[str, Values], candidates: list[str], n_at: int
    ) -> None:
        self.name, self.variables, self.candidates, self.n_at = name, variables, candidates, n_at
        self.x = as_codes(variables[name])
        last = len(self.x) - 1
        spaced = np.linspace([0, min(n_at, last)], last, _PROBE).astype(int).ravel()
        rows = [spaced]
        for candidate in candidates:
            values = self._column(candidate, spaced)
            if (values == values[0]).all():  # a rare column shows nothing on these rows
                rows.append(np.flatnonzero(as_codes(variables[candidate]) != values[0])[:3])
        probe = np.unique(np.concatenate(rows))
        self.probe = probe[np.argsort(self.x[probe], kind="stable")]
        self.seen = np.column_stack([self._column(c, self.probe) for c in candidates])

    def _column(self, name: str, rows: Ints) -> Floats:
        return as_codes(self.variables[name][rows])

    @cached_property
    def _distinct(self) -> tuple[Floats, Ints, Ints]:
        """The variable's values in order, a row that has each, and every row's place among them."""
        return np.unique(self.x, return_index=True, return_inverse=True)

    def curves(self) -> Iterator[tuple[str, Recipe]]:
        """The candidates that depend on the variable alone."""
        moves, ranges = np.abs(np.diff(self.seen, axis=0)), np.ptp(self.seen, axis=0)
        ties = np.diff(self.x[self.probe]) == 0
        within_ties = moves[ties].max(axis=0, initial=0)
        orderly = (moves.sum(axis=0) <= 60 * ranges) & (within_ties <= 0.05 * ranges)
        for place in np.flatnonzero(orderly & (ranges > 0)):
            column = self.candidates[place]
            values = self.variables[column]
            recipe = None
            if not isinstance(values, pd.Categorical):
                if _is_line(self.x, values):
                    continue  # plain collinearity, which the check of rank reports
                if len(np.unique(self.seen[:, place])) > 2:
                    recipe = self._formula(values)
            if recipe := recipe or self._table(values):
                yield column, recipe

    def _formula(self, values: Floats) -> Recipe | None:
        """The first closed form that is exact, or else the closest one within rounding error."""
        rows, sources = np.append(self.probe, [self.x.argmin(), self.x.argmax()]), (self.name,)
        x, y = self.x[rows], values[rows]
        distinct, options = len(np.unique(x)), []
        for text, shape in SHAPES.items():
            shaped = shape(x)
            if distinct > 2 and np.isfinite(shaped).all() and np.ptp(shaped) > 0:
                options.append(Smooth(text.format(self.name), sources, shape, *_line(shaped, y)))
        for degree, text in _DEGREES.items():
            if distinct > degree + 1:
                curve = Polynomial.fit(x, y, degree, full=True)[0]
                options.append(Smooth(f"{text} in {self.name}", sources, curve))
        limits = float(values.min()), float(values.max())
        between = (y > limits[0]) & (y < limits[1])
        if len(np.unique(x[between])) > 2:
            line = _line(x[between], y[between])
            options.append(Smooth(f"a hinge in {self.name}", sources, np.positive, *line, limits))
        errors = np.array([np.abs(option({self.name: x}) - y).max() for option in options])
        if not np.isfinite(errors).any():
            return None
        exact = errors <= _STORED * np.abs(y).max()
        # Among forms that fit about equally, the plainest comes first.
        best = options[np.argmax(exact if exact.any() else errors <= 1.5 * np.nanmin(errors))]
        return best if _agrees(best(self.variables), values) else None

    def _table(self, values: Values) -> Recipe | None:
        """Any other function, provided that chance could not have arranged it."""
        doses, members, places = self._distinct
        codes = as_codes(values)
        table = codes[members]
        if np.abs(codes - table[places]).max() > _STORED * np.ptp(codes):
            return None
        starts = np.flatnonzero(np.diff(table, prepend=np.inf))
        counts = np.unique(codes, return_counts=True)[1]
        information = -counts @ np.log(counts / len(codes))
        turns = np.count_nonzero(np.diff(np.sign(np.diff(table[starts]))))
        is_labels = isinstance(values, pd.Categorical)
        if not is_labels and (len(counts) > _MOST_LEVELS or len(counts) == len(doses) >= 5):
            if turns > 3 or information < 50:
                return None
            from scipy.interpolate import PchipInterpolator

            knots = np.unique(np.linspace(0, len(doses) - 1, 500).astype(int))
            curve = PchipInterpolator(doses[knots], table[knots], extrapolate=False)
            return Smooth(f"a curve in {self.name}", (self.name,), curve)
        # Scattered steps, such as a dummy for heaps, could also be any trait of a few clusters.
        is_binned = len(starts) <= len(counts) + 1 and len(counts) < len(doses)
        if not is_binned and not self._is_rounded():
            return None
        if information < 12 + (len(starts) - 1) * np.log(len(doses)):
            return None
        text = f"{'a dummy' if len(counts) == 2 else 'bins'} in {self.name}"
        return Steps(text, (self.name,), doses[starts], values[members[starts]])

    def _is_rounded(self) -> bool:
        doses = np.abs(self.x[self.n_at :] - self.x[0])
        return self.n_at > 0 and lattice_step(doses, np.ones(len(doses))) is not None

    def products(
        self,
        source: str,
        text: str,
        shape: Shape,
        partners: list[str],
        known: Mapping[str, Recipe],
    ) -> dict[str, Recipe]:
        """The other candidates that are `shape(source)` times a partner, centred or not."""
        first = shape(self._column(source, self.probe))
        if not (np.isfinite(first).all() and np.ptp(first) > 0):
            return {}
        places = [
            place
            for place, column in enumerate(self.candidates)
            if column not in known and not isinstance(self.variables[column], pd.Categorical)
        ]
        factors = [(name, level) for name in partners for level in self._levels(name)]
        if not places or not factors:
            return {}
        seconds = np.column_stack(
            [_factor(self._column(name, self.probe), level) for name, level in factors]
        )
        misfit = _product_misfit(first, seconds, self.seen[:, places])
        found: dict[str, Recipe] = {}
        matches = np.argwhere(misfit < 1e-3)
        for row, place in matches[np.argsort(misfit[tuple(matches.T)], kind="stable")]:
            column, (partner, level) = self.candidates[places[place]], factors[row]
            used = {name for recipe in found.values() for name in recipe.sources}
            if column in found or column in used or partner in found or partner == column:
                continue
            second = seconds[:, row]
            terms = np.column_stack([np.ones(len(first)), first, second, first * second])
            sizes = np.abs(terms).max(axis=0)
            fitted = np.linalg.lstsq(terms / sizes, self.seen[:, places[place]], rcond=None)[0]
            other = partner if level is None else f"a level of {partner}"
            recipe = Product(f"{text} × {other}", (source, partner), shape, level, fitted / sizes)
            if _agrees(recipe(self.variables), self.variables[column]):
                found[column] = recipe
        return found

    def _levels(self, name: str) -> list[int | None]:
        """The ways a partner can enter: as it is, or as a dummy for one of its few values."""
        values = self.variables[name]
        if isinstance(values, pd.Categorical):
            return list(range(min(len(values.categories), 10 * _MOST_LEVELS)))
        return [None]


def _factor(values: Floats, level: int | None) -> Floats:
    return values if level is None else 1.0 * (values == level)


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


def _line(x: Floats, y: Floats) -> tuple[float, float]:
    """The intercept and slope of least squares."""
    centred = x - x.mean()
    slope = float(centred @ y / (centred @ centred))
    return float(y.mean() - slope * x.mean()), slope


def _is_line(x: Floats, y: Floats) -> bool:
    offset, slope = _line(x, y)
    return bool(np.abs(offset + slope * x - y).max() <= 1e-9 * np.ptp(y))


def _agrees(computed: Values, values: Floats) -> bool:
    """Equal but for how the column was stored. A few huge rows must not set the tolerance."""
    distinct = np.unique(values[:: max(1, len(values) // 5_000)])
    spread = np.ptp(np.quantile(distinct, [0.1, 0.9], method="lower")) + 1e-7 * np.ptp(distinct)
    return bool(np.all(np.abs(computed - values) <= _ROUNDED * spread + _STORED * np.abs(values)))
