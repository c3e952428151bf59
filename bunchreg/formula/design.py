"""What every estimator starts from: finite float64 arrays, their names, and row ids."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats, Ints, Mask, Values
from bunchreg.errors import DataError, OptionError, listing, nearest, rows
from bunchreg.formula.effects import absorbed_count
from bunchreg.formula.encode import INTERCEPT, Column, Encoder, Variables, encode
from bunchreg.formula.parse import ParsedFormula
from bunchreg.formula.point import Point
from bunchreg.formula.reading import Reading
from bunchreg.formula.recipes import Recipe
from bunchreg.formula.terms import Terms
from bunchreg.formula.weights import Weighting
from bunchreg.keywords import Level
from bunchreg.numerics.absorb import Effects, within
from bunchreg.numerics.linear import Basis, orthonormalise
from bunchreg.numerics.slopes import slopes
from bunchreg.numerics.weighted import renumbered

Changes: TypeAlias = Mapping[str, Level | Floats]  # one value for all rows, or one for each


@dataclass(frozen=True, eq=False)
class Design:
    """The rows used, with those at the point first so that each group is a slice."""

    formula: ParsedFormula
    y: Floats
    matrix: Floats
    columns: tuple[Column, ...]
    weights: Floats  # scaled so that their sum is the effective number of rows
    clusters: Ints | None
    rows: Ints  # positions in the user's data
    index: pd.Index  # the user's whole index
    variables: Variables
    encoder: Encoder
    points: tuple[Point, ...] = ()
    n_at: int = 0
    roles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # option -> its columns
    side_terms: Mapping[str, Terms] = field(default_factory=dict)
    weighting: Weighting = field(default_factory=Weighting)
    recipes: Mapping[str, Recipe] = field(default_factory=dict)  # of ready-made columns
    recognises: bool = True  # such columns
    reading: Reading = field(default_factory=Reading)  # for new rows
    facts: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()
    second_clusters: Ints | None = None  # for two-way clustering; never fewer than `clusters`
    effects: Mapping[str, Ints] = field(default_factory=dict)  # the sets that are absorbed
    other_treatments: tuple[Point, ...] = ()
    n_offered: int = 0  # the rows of the data, or of the subgroup

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def point(self) -> Point:
        return self.points[0]

    @cached_property
    def dose(self) -> Floats:
        """Each row's distance beyond the point."""
        return self.point.dose(self.variables[self.point.variable])

    @property
    def bunched(self) -> slice:
        return slice(self.n_at)

    @property
    def unbunched(self) -> slice:
        return slice(self.n_at, None)

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def names(self, positions: Sequence[int] | Ints) -> list[str]:
        return [self.columns[position].name for position in positions]

    def with_role(self, *roles: str) -> list[int]:
        return [place for place, column in enumerate(self.columns) if column.role in roles]

    @property
    def regressors(self) -> list[int]:
        """The positions of the terms of interest and the controls."""
        return self.with_role("interest", "control")

    @property
    def treated(self) -> list[int]:
        """Regressors that are functions of the bunched or endogenous variables."""
        marked = self.formula.marked
        return [p for p in self.regressors if not self.columns[p].variables.isdisjoint(marked)]

    @property
    def exogenous(self) -> list[int]:
        """The other regressors, the intercept first."""
        treated = set(self.treated)
        return [place for place in self.regressors if place not in treated]

    @property
    def has_intercept(self) -> bool:
        return self.columns[0].name == INTERCEPT and not self.columns[0].variables

    @property
    def control_variables(self) -> list[str]:
        """The user's columns behind the regressors, apart from the marked ones and theirs."""
        used = [*self.formula.interest.variables, *self.formula.controls.variables]
        used += [
            name for c, r in self.recipes.items() if c in used and r.text for name in r.sources
        ]
        return [name for name in dict.fromkeys(used) if not self.follows_treatment(name)]

    def follows_treatment(self, name: str) -> bool:
        """Whether a variable is marked, or is a ready-made function of one that is."""
        sources = self.recipes[name].sources if name in self.recipes else ()
        return name in self.formula.marked or any(map(self.follows_treatment, sources))

    def is_categorical(self, name: str) -> bool:
        return name in self.encoder.categorical or isinstance(self.variables[name], pd.Categorical)

    def basis(self, positions: Sequence[int], subset: slice = slice(None)) -> Basis:
        """An orthonormal basis, on some rows, for these columns of `working(subset)`."""
        key = (tuple(positions), subset.start, subset.stop)
        if key not in self._bases:
            matrix = self.working(subset)[subset]
            self._bases[key] = orthonormalise(matrix, self.weights[subset], positions)
        return self._bases[key]

    @cached_property
    def absorber(self) -> Effects | None:
        """The absorbed effects, if there are any."""
        return Effects(list(self.effects.values())) if self.effects else None

    @cached_property
    def n_absorbed(self) -> int:
        """The coefficients that the absorbed effects cost, for small-sample factors."""
        clusters = [c for c in (self.clusters, self.second_clusters) if c is not None]
        return absorbed_count(list(self.effects.values()), clusters)

    def weights_in(self, subset: slice) -> Floats:
        """The weights, with zeros outside some rows."""
        weights = np.zeros(self.n)
        weights[subset] = self.weights[subset]
        return weights

    def working(self, subset: slice = slice(None)) -> Floats:
        """The matrix, less the absorbed effects as some rows estimate them."""
        return self._within(subset)[0]

    @property
    def working_y(self) -> Floats:
        """The outcome, less the absorbed effects."""
        return self._within(slice(None))[1]

    def _within(self, subset: slice) -> list[Floats]:
        key = (subset.start, subset.stop)
        if self.effects and key not in self._demeaned:
            matrix, y = within(self.absorber, self.weights_in(subset), self.matrix, self.y)
            probe = slice(None, None, max(1, self.n // 2_000))
            # What is left of a column that the effects explain is rounding error, not variation.
            for place in np.flatnonzero(
                matrix[subset][probe].std(0)
                <= 1e-7 * self.matrix[probe].std(0) + 1e-12 * np.abs(self.matrix[0])
            ):
                raw = self.matrix[:, place]
                if place and matrix[subset, place].std() <= 1e-7 * raw.std() + 1e-12 * abs(raw[0]):
                    matrix[:, place] = 0
            self._demeaned[key] = [matrix, y]
        return self._demeaned.get(key, [self.matrix, self.y])

    @cached_property
    def _demeaned(self) -> dict[tuple[int, int], list[Floats]]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        """Without the demeaned copies, which are large and quick to make again."""
        return {key: value for key, value in vars(self).items() if key != "_demeaned"}

    @cached_property
    def _bases(self) -> dict[tuple[tuple[int, ...], int, int], Basis]:
        return {}

    def per_row(self, columns: Mapping[str, Values]) -> pd.DataFrame:
        """Values for the rows used, on the user's whole index and missing elsewhere."""
        frame = pd.DataFrame(dict(columns), index=self.rows).reindex(range(len(self.index)))
        return frame.set_axis(self.index)

    def noting(self, *warnings: str) -> "Design":
        """The design with more warnings."""
        noted = replace(self, warnings=(*self.warnings, *warnings))
        vars(noted).update(_bases=self._bases, _demeaned=self._demeaned)
        return noted

    def side_matrix(self, terms: Terms, supplied: Variables) -> tuple[Floats, list[str]]:
        """The matrix of an option written as formula terms, with an intercept."""
        variables = {**self.variables, **supplied}
        if self.weights.all():
            matrix, encoder = encode(terms.terms, True, variables, self.encoder.objects)
        else:  # rows that are only predicted for must not move knots or centres
            own = {name: values[self.weights > 0] for name, values in variables.items()}
            encoder = encode(terms.terms, True, own, self.encoder.objects)[1]
            matrix = encoder.matrix(variables)
        return matrix, list(encoder.names)

    def variables_at(self, subset: Ints, changes: Changes) -> dict[str, Values]:
        """The variables of these rows with some changed, and their ready-made functions too."""
        variables = {name: values[subset] for name, values in self.variables.items()}
        for name, value in changes.items():
            variables[name] = self._counterfactual(name, value, len(subset))
        moved = set(changes)
        for name, recipe in self.recipes.items():
            if name not in changes and not moved.isdisjoint(recipe.sources):
                variables[name] = recipe(variables)
                moved.add(name)
        return variables

    def matrix_at(self, subset: Ints, changes: Changes) -> Floats:
        """The matrix of these rows, had some variables taken other values."""
        variables = self.variables_at(subset, changes)
        encoded = self.encoder.matrix(variables)
        places = {name: place for place, name in enumerate(self.encoder.names)}
        matrix = self.matrix[subset]
        for position, column in enumerate(self.columns):
            if column.name in places and not column.variables.isdisjoint(changes):
                matrix[:, position] = encoded[:, places[column.name]]
        if not np.isfinite(matrix).all():
            raise OptionError(
                f"The formula is undefined at these values of {listing(changes)}. Choose others."
            )
        return matrix

    def _counterfactual(self, name: str, value: Level | Floats, length: int) -> Values:
        current = self.variables[name]
        if self.is_categorical(name):
            levels = pd.Categorical(current).categories
            if not pd.Series(np.atleast_1d(value)).isin(levels).all():
                raise OptionError(
                    f"{value!r} is not a level of {name!r}.{nearest(value, map(str, levels))} "
                    f"Its levels are {listing(levels, 10)}."
                )
        if isinstance(current, pd.Categorical):
            return pd.Categorical([value] * length, dtype=current.dtype)
        if isinstance(value, str):
            raise OptionError(
                f"{name} is numeric, so it cannot be set to {value!r}. Pass a number."
            )
        return np.broadcast_to(np.asarray(value, dtype=float), length).copy()

    def slope_matrix(
        self, subset: Ints, name: str, at: Level | Floats | None = None, held: Changes | None = None
    ) -> Floats:
        """The derivative of each column in a numeric variable. A step has none, and counts 0."""
        if self.is_categorical(name):
            raise OptionError(
                f"{name} enters as categories, so it has no slope. Compare its levels."
            )
        observed = self.variables[name]
        values = observed[subset] if at is None else np.full(len(subset), float(at))
        moving = [p for p, column in enumerate(self.columns) if name in column.variables]

        def columns(rows: Ints, moved: Floats) -> Floats:
            return self.matrix_at(subset[rows], {**(held or {}), name: moved})[:, moving]

        found = np.zeros((len(subset), len(self.columns)))
        scale = np.array([np.ptp(self.matrix[:, place]) for place in moving])
        found[:, moving] = slopes(columns, values, observed, scale)
        if len(steep := np.argwhere(np.isinf(found))):
            row, place = steep[0]
            raise OptionError(
                f"{self.columns[place].name} has no finite slope at {name} = {values[row]:g}. "
                "Ask for the slope at other values, or over rows that do not have this one."
            )
        return found

    def steps_in(self, name: str) -> list[int]:
        """The columns that depend on a variable by jumps alone, as dummies and bins of it do."""
        places = [
            place
            for place, column in enumerate(self.columns)
            if name in column.variables and column.name in self.encoder.names
        ]
        inside = self.variables[name] > self.variables[name].min()
        ends = [np.argmax(np.abs(self.matrix[:, place]) * inside) for place in places]
        rows = np.append(np.linspace(0, self.n - 1, 50).astype(int), ends)
        flat = np.abs(self.slope_matrix(rows[inside[rows]], name)).sum(axis=0) == 0
        return [place for place in places if flat[place]]

    def keeping(self, keep: Mask, reason: str) -> "Design":
        """The design on some of its rows; the others are counted in the summary."""
        fact = ("Set aside", f"{rows(np.count_nonzero(~keep))} {reason}")
        return self.taking(keep, int(keep[: self.n_at].sum()), fact).of_full_rank()

    def with_doses(self, dose: Floats, fact: tuple[str, str]) -> "Design":
        """The design with other doses, for a treatment that enters as itself alone."""
        values, matrix = self.point.value(dose), self.matrix.copy()
        matrix[:, self.treated] = values[:, None]
        moved = replace(
            self, matrix=matrix, variables={**self.variables, self.point.variable: values}
        )
        return moved.taking(np.argsort(dose > 0, kind="stable"), int(np.sum(dose == 0)), fact)

    def taking(self, keep: Mask | Ints, n_at: int, *facts: tuple[str, str]) -> "Design":
        """The design on these rows, in this order, of which the first `n_at` are at the point."""
        clusters, second = (
            None if codes is None else renumbered(codes[keep])
            for codes in (self.clusters, self.second_clusters)
        )
        return replace(
            self,
            y=self.y[keep],
            matrix=self.matrix[keep],
            weights=self.weights[keep],
            clusters=clusters,
            second_clusters=second,
            effects={name: renumbered(codes[keep]) for name, codes in self.effects.items()},
            rows=self.rows[keep],
            variables={name: values[keep] for name, values in self.variables.items()},
            n_at=n_at,
            facts=(*self.facts, *facts),
        )

    def without_levels(self, holders: Mask, levels: Sequence[str], reason: str) -> "Design":
        """Set aside whole groups. Their dummies go with them, and need no warning of their own."""
        smaller = self.keeping(~holders, f"with {listing(levels)}")
        return replace(smaller, warnings=self.warnings).noting(
            f"All rows with {listing(levels)} {reason}: {rows(holders.sum())} set aside. "
            "Merge groups to keep them."
        )

    def adding(self, matrix: Floats, columns: Sequence[Column], quietly: bool = False) -> "Design":
        """The design with more columns. Redundant ones are dropped, with a warning or not."""
        wider = replace(
            self, matrix=np.column_stack([self.matrix, matrix]), columns=(*self.columns, *columns)
        ).of_full_rank()
        return replace(wider, warnings=self.warnings) if quietly else wider

    def of_full_rank(self) -> "Design":
        """Drop collinear controls and instruments; refuse a collinear term of interest."""
        sets = list(self.effects.values())
        width = len(self.columns) + sum(int(codes.max()) for codes in sets)
        if self.n <= width:  # only then is it worth finding the redundant levels
            width = len(self.columns) + absorbed_count(sets, [])
        if self.n <= width:
            raise DataError(
                f"There are fewer rows than columns to estimate: {rows(self.n)} for "
                f"{width:,} columns. Use fewer terms or more data."
            )
        beside = " or the fixed effects" * bool(self.formula.effects)
        treated, interest = self.treated, self.with_role("interest")
        last = [place for place in interest if place not in treated] + treated
        first = [place for place in self.regressors if place not in last]
        instruments = self.with_role("instrument")
        kept = set(self.basis(first + last).kept)
        if lost := [place for place in last if place not in kept]:
            alone = self.basis([0] * self.has_intercept + last).kept
            for place in lost:
                if place in treated or place in alone or not kept.intersection(interest):
                    raise DataError(
                        f"{self.columns[place].name} is constant or collinear with the other "
                        f"terms{beside}, so its effect is not identified. Remove the term that "
                        "repeats it."
                    )
        if instruments:
            exogenous = [place for place in self.exogenous if place in kept]
            kept.update(self.basis(exogenous + instruments).kept)
        if len(kept) == len(self.columns):
            return self
        dropped = [c.name for p, c in enumerate(self.columns) if p not in kept and c.is_shown]
        text = f"Dropped as constant or collinear with other terms: {listing(dropped, 12)}."
        text += " The fixed effects count as terms." * bool(beside)
        return replace(
            self,
            matrix=self.matrix[:, sorted(kept)],
            columns=tuple(self.columns[place] for place in sorted(kept)),
        ).noting(*[text] * bool(dropped))

    def levels_absent(self, subset: slice) -> tuple[list[str], Mask]:
        """The categorical or binary levels that `subset` never takes, and their rows."""
        absent, holders = [], np.zeros(self.n, dtype=bool)
        for name in self.control_variables:
            labels = pd.Series(self.variables[name])
            if self.is_categorical(name) or labels.nunique() == 2:
                missing = list(set(labels.unique()) - set(labels.iloc[subset].unique()))
                texts = [f"{v:g}" if isinstance(v, float) else str(v) for v in missing]
                absent += [f"{name} = {text}" for text in sorted(texts)]
                holders |= labels.isin(missing).to_numpy()
        return absent, holders

    def require_variation(self, positions: Sequence[int], subset: slice, where: str) -> Basis:
        """A basis on some rows, or an error naming what does not vary there."""
        basis = self.basis(positions, subset)
        count = len(self.y[subset])
        if count <= len(positions):
            raise DataError(
                f"There are only {rows(count)} {where}, for {len(positions)} columns. "
                "Use fewer controls or more data."
            )
        if lost := [place for place in positions if place not in basis.kept]:
            levels = self.levels_absent(subset)[0]
            cause = f": no such row has {listing(levels)}" if levels else ""
            raise DataError(
                f"{listing(self.names(lost))} cannot be estimated from the rows {where}{cause}. "
                "Merge the level with another, or drop its rows or the term."
            )
        return basis
