"""What a fit can say once it has dropped a collinear column.

A dropped column is no true zero. It is a combination of the kept ones in every row of the fit, and
only a prediction that keeps this relation is the same whichever column was dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bunchreg.core.arrays import Floats, Ints, Mask
from bunchreg.core.keywords import Level
from bunchreg.core.phrases import rows as rows_text
from bunchreg.design.counterfactual import Changes, Move, column_slopes, columns_at
from bunchreg.design.design import Design
from bunchreg.design.encode import Column
from bunchreg.design.thin import levels_holding
from bunchreg.errors import EstimationError
from bunchreg.numerics.index import Index
from bunchreg.numerics.linear import blocks, least_squares, orthonormalise
from bunchreg.numerics.sparse import Matrix, side_by_side

_ROUNDING = 1e-6


def _dropped(design: Design, with_instruments: bool) -> list[Column]:
    """The formula's columns that the design no longer has."""
    formula, present = design.formula, set(design.column_names)
    parts = formula.interest, formula.controls, *[formula.instruments] * with_instruments
    terms = {frozenset(term) for part in parts for term in part.terms}
    return [
        Column(name, frozenset(variable for factor in term for variable in factor.variables))
        for name, (term, _) in zip(design.encoder.names, design.encoder.layout, strict=True)
        if name not in present and frozenset(term) in terms
    ]


def _relation(
    index: Index, weights: Floats, places: list[int], dropped: list[int]
) -> tuple[Floats, Floats]:
    """A mixture of columns that is zero in the weighted rows, and its value in every row."""
    (matrix,) = index.within(weights)
    # Columns that are of full rank beside the effects need not be so on fewer rows.
    basis = orthonormalise(matrix, weights, places)
    lost = [place for place in places if place not in basis.kept] + dropped
    null = np.zeros(matrix.shape[1])
    if not lost:
        return null, np.zeros(len(weights))
    for place, factor in zip(lost, np.random.default_rng(0).uniform(1, 2, len(lost)), strict=True):
        null[place] = factor / (np.abs(index.matrix[:, place]).max() or 1)
    kept, mixture = basis.transform(matrix), matrix @ null
    solution = least_squares(kept, mixture, weights)[0]
    slopes = basis.back @ solution
    is_noise = np.abs(slopes) / np.linalg.norm(basis.back, axis=1) < _ROUNDING / 100
    null[basis.kept] = -np.where(is_noise, 0, slopes)
    return null, mixture - kept @ solution


def unknown_rows(design: Design, matrix: Matrix) -> Mask:
    """The rows in which a regression on other columns, such as an option's, predicts nothing."""
    places = list(range(matrix.shape[1]))
    return np.abs(_relation(design.index_on(matrix), design.weights, places, [])[1]) > _ROUNDING


@dataclass(frozen=True)
class Relations:
    """`wide` has the dropped columns again, and its rows times `null` are `gaps` plus any effects.

    One random mixture of the relations stands for them all, since a row that breaks any breaks it.
    """

    wide: Design
    null: Floats
    gaps: Floats

    @classmethod
    def of(
        cls, design: Design, weights: Floats | None = None, with_instruments: bool = False
    ) -> "Relations":
        """Those of the regressors. With `weights`, those in the rows where these are not 0."""
        dropped, places = _dropped(design, with_instruments), design.regressors
        places = list(range(len(design.columns))) if with_instruments else places
        if not dropped and weights is None:
            return cls(design, np.zeros(len(design.columns)), np.zeros(design.n))
        weights, wide = design.weights if weights is None else weights, design
        if dropped:
            again = design.encoder.matrix(
                design.variables, [c.name for c in dropped], design.is_sparse
            )
            stored = side_by_side([design.stored, again])
            wide = replace(design, stored=stored, columns=(*design.columns, *dropped))
        extra = list(range(len(design.columns), len(wide.columns)))
        return cls(wide, *_relation(design.index_on(wide.stored), weights, places, extra))

    def _moving(self, names: Sequence[str] | Changes) -> list[int]:
        columns = self.wide.columns
        return [p for p in np.flatnonzero(self.null).tolist() if columns[p].variables & set(names)]

    def _broken(self, moved: Floats, places: list[int], gaps: Floats | None = None) -> Mask:
        null = self.null[places]
        if gaps is None:
            return np.abs(moved @ null) > 10 * _ROUNDING * np.abs(moved) @ np.abs(null)
        return np.abs(moved @ null + gaps) > _ROUNDING * (1 + np.abs(moved) @ np.abs(null))

    def unknown_levels(self, rows: Ints, changes: Changes) -> Mask:
        """The rows whose prediction, with these changes, the data do not identify."""
        places = self._moving(changes)
        before = np.asarray(self.wide.stored[rows][:, places])
        after = columns_at(self.wide, rows, changes, places) if places else before
        return self._broken(after - before, places, self.gaps[rows])

    def unknown_moves(self, rows: Ints, moves: Sequence[Move]) -> Mask:
        """The same for the effect of any of these moves."""
        found = np.zeros(len(rows), dtype=bool)
        for move in moves:
            if places := self._moving([*move[0], *move[1]]):
                before, after = (columns_at(self.wide, rows, end, places) for end in move)
                found |= self._broken(after - before, places)
        return found

    def unknown_slopes(
        self, rows: Ints, name: str, at: Level | Floats | None = None, held: Changes | None = None
    ) -> Mask:
        """The same for the slope in a variable."""
        found = np.zeros(len(rows), dtype=bool)
        for block in blocks(len(rows), 1) if self._moving([name]) else ():
            places, slopes = column_slopes(self.wide, rows[block], name, at, held)
            found[block] = self._broken(slopes, places)
        return found


def require_known(design: Design, name: str, rows: Ints, is_unknown: Mask) -> None:
    """Refuse an average over `rows` if any of them has no estimate."""
    if not is_unknown.any():
        return
    levels, count = levels_holding(design, rows[is_unknown], rows), design.count(rows[is_unknown])
    where = f"the {rows_text(count)} with {levels}" if levels else rows_text(count)
    remedy = "Choose the others with given=, or fit without those rows"
    if is_unknown.all():
        where, remedy = "these rows", "Remove the term that repeats it, or choose other values"
    raise EstimationError(
        f"The data do not identify the effect of {name} for {where}, because a column that it "
        f"needs is constant or collinear with others. So there is no average. {remedy}."
    )


def require_slopes(design: Design, name: str, rows: Ints, at: float | None = None) -> None:
    """`require_known`, for the mean slope of a regression on the whole design."""
    require_known(design, name, rows, Relations.of(design).unknown_slopes(rows, name, at))
