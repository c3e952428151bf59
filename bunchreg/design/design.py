"""What every estimator starts from: finite float64 arrays, their names, and row ids."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Floats, Ints, Mask, Values
from bunchreg.core.findings import Finding
from bunchreg.data.stand_ins import StandIns, counts_of, needs_rows
from bunchreg.data.weights import Weighting
from bunchreg.design.effects import absorbed_count
from bunchreg.design.encode import INTERCEPT, Column, Encoder, Variables, encode
from bunchreg.design.point import Point
from bunchreg.design.reading import Reading
from bunchreg.design.recipes import Recipe
from bunchreg.formula.parse import ParsedFormula
from bunchreg.formula.terms import Terms
from bunchreg.numerics.absorb import Effects, without_explained
from bunchreg.numerics.index import AbsorbedIndex, Index
from bunchreg.numerics.linear import Basis, orthonormalise
from bunchreg.numerics.sparse import FEW_COLUMNS, Matrix, SparseMatrix
from bunchreg.numerics.weighted import renumbered


@dataclass(frozen=True, eq=False)
class Design:
    """The rows used, with those at the point first so that each group is a slice."""

    formula: ParsedFormula
    y: Floats
    stored: Matrix  # the columns; sparse only for the estimators that ask for that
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
    warnings: tuple[Finding, ...] = ()
    second_clusters: Ints | None = None  # for two-way clustering; never fewer than `clusters`
    effects: Mapping[str, Ints] = field(default_factory=dict)  # the sets that are absorbed
    other_treatments: tuple[Point, ...] = ()
    n_offered: int = 0  # the rows of the data, or of the subgroup
    stand_ins: StandIns | None = None  # with grouped=True, what each row stands for
    is_filled: Mask | None = None  # rows whose selected_only() variables are other rows' values
    random: str | None = None  # the set of `effects` that is random in a first step
    lost_bunched_levels: bool = False  # of `effects`

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def counts(self) -> Floats | None:
        """How many of the user's rows each row stands for, unless that is one."""
        return None if self.stand_ins is None else self.stand_ins.counts

    def count(self, rows: Ints | Mask | slice = slice(None)) -> int:
        """How many of the user's rows these stand for. Messages and rules of thumb use this."""
        return round(counts_of(self.stand_ins, self.n)[rows].sum())

    @property
    def matrix(self) -> Floats:
        """The columns, written out."""
        return np.asarray(self.stored)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.stored, SparseMatrix)

    @property
    def width(self) -> int:
        """The numbers in memory for each row, about."""
        stored = self.stored
        own = (
            stored.dense.shape[1] + FEW_COLUMNS
            if isinstance(stored, SparseMatrix)
            else stored.shape[1]
        )
        return own + len(self.variables)

    def column(self, place: int) -> Floats:
        """One of them."""
        return self.stored[:, place]

    @property
    def point(self) -> Point:
        return self.points[0]

    @property
    def all_points(self) -> tuple[Point, ...]:
        """Each point of each bunched treatment."""
        return (*self.points, *self.other_treatments)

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
    def n_unselected(self) -> int:
        """The leading rows whose outcome a selection model does not see."""
        return self.n_at if self.formula.kind == "select" else 0

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def names(self, positions: Sequence[int] | Ints) -> list[str]:
        return [self.columns[position].name for position in positions]

    @property
    def column_names(self) -> list[str]:
        return [column.name for column in self.columns]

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
    def of_selection(self) -> list[int]:
        """The columns of a selection model's first stage."""
        places = sorted([*self.exogenous, *self.with_role("instrument")])
        return [place for place in places if not self.columns[place].is_selected_only]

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
    def _absorbed(self) -> Effects:
        return Effects(list(self.effects.values()))

    def index_on(self, matrix: Matrix) -> Index:
        """These columns and the design's absorbed effects, if it has any."""
        return AbsorbedIndex(matrix, self._absorbed) if self.effects else Index(matrix)

    def orthonormal(self, positions: Sequence[int], subset: slice = slice(None)) -> Index:
        """The index of `basis(positions, subset)`."""
        return self.index_on(self.basis(positions, subset).transform(self.working(subset)))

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

    def working(self, subset: slice = slice(None)) -> Matrix:
        """The matrix, less the absorbed effects as some rows estimate them."""
        return self._within(subset)[0]

    @property
    def working_y(self) -> Floats:
        """The outcome, less the absorbed effects."""
        return self._within(slice(None))[1]

    def _within(self, subset: slice) -> tuple[Matrix, Floats]:
        key = (subset.start, subset.stop)
        if self.effects and key not in self._demeaned:
            matrix, y = self.index_on(self.stored).within(self.weights_in(subset), self.y)
            self._demeaned[key] = without_explained(matrix, self.stored, subset), y
        return self._demeaned.get(key, (self.stored, self.y))

    @cached_property
    def _demeaned(self) -> dict[tuple[int, int], tuple[Matrix, Floats]]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        """Without the demeaned copies, which are large and quick to make again."""
        return {key: value for key, value in vars(self).items() if key != "_demeaned"}

    @cached_property
    def _bases(self) -> dict[tuple[tuple[int, ...], int, int], Basis]:
        return {}

    def per_row(self, columns: Mapping[str, Values]) -> pd.DataFrame:
        """Values for the rows used, on the user's whole index and missing elsewhere."""
        if self.stand_ins is not None:
            raise needs_rows("augment()")
        frame = pd.DataFrame(dict(columns), index=self.rows).reindex(range(len(self.index)))
        return frame.set_axis(self.index)

    def noting(self, *warnings: Finding) -> "Design":
        """The design with more warnings."""
        noted = replace(self, warnings=(*self.warnings, *warnings))
        vars(noted).update(_bases=self._bases, _demeaned=self._demeaned)
        return noted

    def side_matrix(
        self, terms: Terms, supplied: Variables, sparse: bool = False
    ) -> tuple[Any, list[str]]:
        """The matrix of an option written as formula terms, with an intercept."""
        variables, objects = {**self.variables, **supplied}, self.encoder.objects
        if self.weights.all():
            matrix, encoder = encode(terms.terms, True, variables, objects, sparse, self.counts)
        else:  # rows that are only predicted for must not move knots or centres
            own = {name: values[self.weights > 0] for name, values in variables.items()}
            counts = None if self.counts is None else self.counts[self.weights > 0]
            encoder = encode(terms.terms, True, own, objects, sparse, counts)[1]
            matrix = encoder.matrix(variables, encoder.names, sparse)
        return matrix, list(encoder.names)

    def with_doses(self, dose: Floats, fact: tuple[str, str]) -> "Design":
        """The design with other doses, for a treatment that enters as itself alone."""
        values, matrix = self.point.value(dose), self.matrix.copy()
        matrix[:, self.treated] = values[:, None]
        variables = {**self.variables, self.point.variable: values}
        moved = replace(self, stored=matrix, variables=variables)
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
            stored=self.stored[keep],
            weights=self.weights[keep],
            clusters=clusters,
            second_clusters=second,
            effects={name: renumbered(codes[keep]) for name, codes in self.effects.items()},
            rows=self.rows[keep],
            variables={name: values[keep] for name, values in self.variables.items()},
            n_at=n_at,
            is_filled=None if self.is_filled is None else self.is_filled[keep],
            stand_ins=self.stand_ins and self.stand_ins[keep],
            facts=(*self.facts, *facts),
        )
