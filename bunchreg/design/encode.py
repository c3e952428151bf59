"""Terms and clean columns to a float64 matrix, through formulaic."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser import types as formulaic_types
from formulaic.utils.stateful_transforms import stateful_eval
from scipy.sparse import csc_array, csr_array, issparse

from bunchreg.core.arrays import Floats, Values
from bunchreg.core.keywords import Scope
from bunchreg.core.phrases import listing, rows
from bunchreg.core.threads import room_for
from bunchreg.data.frames import MAX_ENTRIES, TRY_GROUPED
from bunchreg.data.stand_ins import count
from bunchreg.errors import BunchregError, DataError, FormulaError
from bunchreg.formula.counted import counted_functions
from bunchreg.formula.functions import FUNCTIONS, MAX_COLUMNS
from bunchreg.formula.terms import Factor, Term, alias, readable
from bunchreg.numerics.sparse import FEW_COLUMNS, Matrix, SparseMatrix

INTERCEPT = "Intercept"
_MOST_CROSSED = 9  # categories in one product; each one more takes formulaic eight times as long

Variables: TypeAlias = Mapping[str, Values]


@dataclass(frozen=True)
class Column:
    """One column of a design matrix."""

    name: str
    variables: frozenset[str] = frozenset()
    role: str = "control"
    is_shown: bool = True  # false for fixed effects and the intercept beside them
    is_selected_only: bool = False  # whether it is left out of a selection model's first stage


@dataclass(frozen=True)
class Encoder:
    """Remembers levels, knots and centres, so that other values are encoded the same way."""

    terms: tuple[Term, ...]
    spec: ModelSpec | None
    layout: tuple[tuple[Term, int | None], ...]  # each column's term and place in formulaic's
    names: tuple[str, ...]
    objects: Scope
    categorical: frozenset[str]

    @classmethod
    def empty(cls) -> "Encoder":
        """The encoder of no terms."""
        return cls((), None, (), (), {}, frozenset())

    def matrix(self, variables: Variables, names: Sequence[str], sparse: bool = False) -> Matrix:
        """Some of the columns, at these values."""
        encoded = _materialise(self.spec, self.terms, variables, self.objects)
        layout = dict(zip(self.names, self.layout, strict=True))
        return _assemble([layout[name] for name in names], encoded, variables, sparse)


def encode(
    terms: Sequence[Term],
    intercept: bool,
    variables: Variables,
    objects: Scope,
    sparse: bool = False,
    counts: Floats | None = None,
    learnt: Mapping[str, Any] | None = None,
) -> tuple[Matrix, Encoder]:
    """The matrix of `terms`, in their order and after the intercept, and its encoder.

    With `sparse`, dummies are not written out if there are many. `counts` says how many rows each
    one stands for. `learnt` holds knots and centres to use, in place of those of these rows.
    """
    length = len(next(iter(variables.values())))
    learning = {**counted_functions(counts), **objects}
    widths, categorical, with_levels = {}, set(), set()
    for factor in factors_of(terms):
        widths[factor], has_levels = _width(_evaluate(factor, variables, learning))
        with_levels |= {factor} if has_levels else set()
        if has_levels and (factor.is_column or factor.is_column_in_c):
            categorical.add(factor.variables[0])
    _check_terms(terms, widths, length, with_levels if sparse else set(), counts)
    _refuse_long_products(terms, with_levels)

    # A numeric column that is a term of its own needs no encoding, nor the copies it costs.
    uses = Counter(factor for term in terms for factor in term)
    plain = {
        term
        for term in terms
        if len(term) == 1
        and term[0].is_column
        and uses[term[0]] == 1
        and isinstance(variables[term[0].variables[0]], np.ndarray)
    }
    coded = tuple(term for term in terms if term not in plain)
    theirs = {term: _formulaic_term(term) for term in (([()] if intercept else []) + list(coded))}
    # Sparse output keeps many dummies from being held densely several times over.
    many = sum(math.prod(widths[factor] for factor in term) for term in coded) > FEW_COLUMNS
    formula = SimpleFormula(list(theirs.values()))
    spec = ModelSpec(formula, na_action="ignore", output="sparse" if many else "numpy")
    spec = spec.update(transform_state=dict(learnt or {}))
    encoded = _materialise(spec, coded, variables, learning)

    layout: list[tuple[Term, int | None]] = [((), None)] if intercept else []
    names = [INTERCEPT] if intercept else []
    if encoded is not None:
        spec = encoded.model_spec
    for term in terms:
        if term in plain:
            layout.append((term, None))
            names.append(term[0].name)
        else:
            places = spec.term_indices[theirs[term]]
            layout += [(term, place) for place in places]
            names += [readable(spec.column_names[place]) for place in places]
    matrix = _assemble(layout, encoded, variables, sparse)
    check_columns(names, matrix, counts)
    encoder = Encoder(coded, spec, tuple(layout), tuple(names), objects, frozenset(categorical))
    return matrix, encoder


def evaluate_outcome(
    factor: Factor, variables: Variables, objects: Scope, counts: Floats | None
) -> Floats:
    value = _evaluate(factor, variables, {**counted_functions(counts), **objects})
    if _width(value) != (1, False) or isinstance(value, dict):
        raise factor.token.error(
            "The outcome must be one numeric column. For a category, write I(y == 'yes')."
        )
    values = np.array(value, dtype=float).ravel()
    check_finite(factor.name, values, counts)
    return values


def check_finite(name: str, values: Floats, counts: Floats | None = None) -> None:
    if values.size and not max(values.max(), -values.min()) < 1e100:
        wrong = count(counts, ~(np.abs(values) < 1e100))
        raise DataError(
            f"{name} is infinite or undefined in {rows(wrong)}. "
            "Remove those rows, set them to missing, or change the transformation."
        )


def check_columns(names: Sequence[str], matrix: Matrix, counts: Floats | None = None) -> None:
    """`check_finite` for each column that is no dummy."""
    if isinstance(matrix, SparseMatrix):
        names = [name for name, dummy in zip(names, matrix.is_dummy, strict=True) if not dummy]
        matrix = matrix.dense
    for name, values in zip(names, matrix.T, strict=True):
        check_finite(name, values, counts)


def run_code(code: str, names: Scope) -> Any:
    """The value of a term's Python, with the functions that formulas know."""
    with room_for(code):
        return stateful_eval(code, {**FUNCTIONS, **names}, {}, {}, None)


def count_columns(terms: Sequence[Term], variables: Variables, objects: Scope) -> int:
    """About how many columns these terms give, found without making them."""
    factors = factors_of(terms)
    widths = {factor: _width(_evaluate(factor, variables, objects)) for factor in factors}
    return sum(math.prod(widths[f][0] - widths[f][1] for f in term) for term in terms)


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    """Each factor of these terms, once."""
    return list(dict.fromkeys(factor for term in terms for factor in term))


def levels_of(factor: Factor, variables: Variables, objects: Scope) -> pd.Index | None:
    """Each row's level, or None if the factor is numeric."""
    value = _evaluate(factor, variables, objects)
    return pd.Index(_parts(value)[0].ravel()) if _width(value)[1] else None


def _evaluate(factor: Factor, variables: Variables, objects: Scope) -> Any:
    if factor.is_column:
        return variables[factor.variables[0]]
    columns = {alias(name): pd.Series(variables[name], copy=False) for name in factor.variables}
    try:
        value = run_code(factor.code, {**objects, **columns})
        parts = _parts(value)
    except Exception as error:
        reason = readable(str(error)).rstrip(".") or type(error).__name__
        raise factor.token.error(f"{factor.name} cannot be evaluated: {reason}.") from error
    length = len(variables[factor.variables[0]])
    for part in parts:
        if part.ndim not in (1, 2) or len(part) != length or part.dtype.kind not in "iufbOU":
            raise factor.token.error(f"{factor.name} must give one number for each row.")
    return value


def _parts(value: Any) -> list[np.ndarray]:
    value = getattr(value, "__wrapped__", value)
    return [np.asarray(part) for part in (value.values() if isinstance(value, dict) else [value])]


def _width(value: Any) -> tuple[int, bool]:
    """How many columns a factor can give, and whether they are levels."""
    if isinstance(value, pd.Categorical):
        return len(value.categories), True
    parts = _parts(value)
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    is_category = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    if getattr(kind, "value", "") == "categorical" or is_category or parts[0].dtype.kind in "OU":
        labels = parts[0].ravel().astype(str) if parts[0].ndim > 1 else parts[0]
        return len(pd.unique(labels)), True
    return sum(1 if part.ndim == 1 else part.shape[1] for part in parts), False


def _check_terms(
    terms: Sequence[Term],
    widths: Mapping[Factor, int],
    length: int,
    sparse: set[Factor],
    counts: Floats | None,
) -> None:
    sizes = {term: math.prod(widths[factor] for factor in term) for term in terms}
    dummies = [size for term, size in sizes.items() if sparse.issuperset(term)]
    # A fit on sparse dummies takes about the memory of one on the most that are written out.
    unwritten = max(sum(dummies) - len(dummies) - FEW_COLUMNS, 0)
    if sizes:
        widest = max(sizes, key=sizes.__getitem__)
        name = ":".join(factor.name for factor in widest)
        check_size(sum(sizes.values()), length, sizes[widest], name, unwritten, counts)


def _refuse_long_products(terms: Sequence[Term], with_levels: set[Factor]) -> None:
    for term in terms:
        if (crossed := len(with_levels.intersection(term))) > _MOST_CROSSED:
            raise term[0].token.error(
                f"This product crosses {crossed} categories, and the limit is {_MOST_CROSSED}. To "
                "control for each combination, write fe(a:b:c). For the product of dummies, make "
                "them numbers and write I(a*b*c)."
            )


def check_size(
    total: int, length: int, part: int, cause: str, unwritten: int = 0, counts: Floats | None = None
) -> None:
    """Refuse a design of `total` columns, `part` of them from `cause`, before it is made."""
    if total > MAX_COLUMNS or (total - unwritten) * length > MAX_ENTRIES:
        size = rows(length if counts is None else round(counts.sum()))
        size += "" if counts is None else f" in {length // 2:,} groups"
        raise FormulaError(
            f"The design would have {total:,} columns on {size}, {part:,} of them from "
            f"{cause}. The limit is {MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} entries. "
            "Merge levels or drop the term."
            + (f" {TRY_GROUPED}" if total <= MAX_COLUMNS and counts is None else "")
        )


def _formulaic_term(term: Term) -> formulaic_types.Term:
    factors = [
        formulaic_types.Factor(factor.code, eval_method="lookup" if factor.is_column else "python")
        for factor in term
    ]
    return formulaic_types.Term(factors or [formulaic_types.Factor("1", eval_method="literal")])


def _materialise(
    spec: ModelSpec | None, terms: Sequence[Term], variables: Variables, objects: Scope
) -> Any:
    if spec is None or not terms:
        return None
    factors = factors_of(terms)
    columns = {alias(name): variables[name] for factor in factors for name in factor.variables}
    try:
        frame = pd.DataFrame(columns, copy=False)
        with room_for(max((factor.code for factor in factors), key=len)):
            return spec.get_model_matrix(frame, context={**FUNCTIONS, **objects})
    except BunchregError:
        raise
    except Exception as error:
        names = listing(factor.name for factor in factors)
        raise FormulaError(f"{names} cannot be encoded: {readable(str(error))}") from error


def _assemble(
    layout: Sequence[tuple[Term, int | None]], encoded: Any, variables: Variables, sparse: bool
) -> Matrix:
    encoded = getattr(encoded, "__wrapped__", encoded)
    if not issparse(encoded):
        return _written_out(layout, encoded, variables)
    encoded = csc_array(encoded)
    is_binary = np.diff(np.searchsorted(np.flatnonzero(encoded.data != 1), encoded.indptr)) == 0
    is_dummy = np.array([place is not None and is_binary[place] for _, place in layout], dtype=bool)
    if not sparse or is_dummy.sum() <= FEW_COLUMNS:
        return _written_out(layout, encoded, variables)
    numbers, dummies = np.flatnonzero(~is_dummy).tolist(), np.flatnonzero(is_dummy).tolist()
    return SparseMatrix(
        _written_out([layout[position] for position in numbers], encoded, variables),
        csr_array(encoded[:, [layout[position][1] for position in dummies]], dtype=float),
        np.eye(len(layout))[numbers + dummies],
    )


def _written_out(
    layout: Sequence[tuple[Term, int | None]], encoded: Any, variables: Variables
) -> Floats:
    matrix = np.empty((len(next(iter(variables.values()))), len(layout)), order="F")
    for position, (term, place) in enumerate(layout):
        if place is None:
            matrix[:, position] = variables[term[0].variables[0]] if term else 1.0
            continue
        values = encoded[:, [place]].toarray() if issparse(encoded) else encoded[:, place]
        try:
            matrix[:, position] = values.ravel()
        except (TypeError, ValueError):
            raise term[0].token.error("This term gives text. Wrap it in C(...).") from None
    return matrix
