"""Terms that need the user's own rows or dtypes, such as `b.shift(1)` or `fips == '06'`.

A statistic inside a term, such as `b.median()`, is computed once and stored. Then, since the design
holds float64 columns on the complete rows and in an order of its own, an expression that would come
out differently there is computed first, as pandas would, and joins the data as a column named after
it. Everything else stays a formula, which can be evaluated at other values.
"""

import ast
import contextlib
import copy
import numbers
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
import pandas as pd

from bunchreg.core.arrays import Ints
from bunchreg.core.threads import room_for
from bunchreg.data.columns import as_variable, holds_codes, with_own_dtype
from bunchreg.data.frames import AS_READ, by_position
from bunchreg.data.source import Source
from bunchreg.data.stand_ins import needs_rows
from bunchreg.design.encode import check_size, run_code
from bunchreg.design.reading import (
    Computed,
    Input,
    are_equal,
    evaluated,
    fingerprint,
    works_row_by_row,
)
from bunchreg.design.recipes import Recipe, Unknown
from bunchreg.errors import DataError
from bunchreg.formula.counted import counted_functions, counted_statistic
from bunchreg.formula.functions import FUNCTIONS
from bunchreg.formula.parse import ParsedFormula
from bunchreg.formula.terms import Factor, Terms, alias, column_of, readable, statistic_alias

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.FloorDiv, ast.Mod)
# Beneath these, a missing value does not make its row missing.
_MENDS_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
_MENDS_MISSING |= {"fillna", "ffill", "bfill", "interpolate", "combine_first", "transform"}
_MAKES_MISSING = {"map", "where", "mask", "replace", "to_numeric"}
_READS_OTHER_ROWS = {"shift", "roll"}
_COLLECTIONS = (list, tuple, dict, np.ndarray, pd.Series, pd.Index)
_WRITE_NUMBER = "Compute the statistic beforehand, and write its value in the formula"
_ADD_COLUMN = "Add it to the data as a column first"
_NUMPY_STATISTICS = ("np.quantile", "np.mean", "np.median", "np.min", "np.max")
_LONG = 12  # columns; a longer sum is tried once as a whole, and not after each of its terms
_PROBES = (20, 6_000)  # rows, on which a wide result shows itself before it takes much memory


@dataclass(frozen=True)
class _Run:
    """One reading of an expression, and its value in some rows of the data."""

    code: str
    columns: dict[str, pd.Series]
    values: pd.Series | pd.DataFrame
    rows: Ints

    def at(self, rows: Ints) -> pd.Series | pd.DataFrame:
        return self.values.set_axis(self.rows).reindex(rows)


class Precomputer:
    """Rewrites factors, and keeps what new rows will need. Statistics go into `objects`."""

    def __init__(self, source: Source, objects: dict[str, object], marked: list[str]) -> None:
        self.source, self.objects, self.marked = source, objects, marked
        self.computed: list[Computed] = []
        self.refused: list[str] = []
        self._sources: dict[str, tuple[str, ...]] = {}  # the columns in the same row that each uses
        self._done: dict[Factor, Factor] = {}

    def recipes(self, variables: Collection[str]) -> dict[str, Recipe]:
        """Ties each new column to those `variables` that it uses, so that none moves without it."""
        found: dict[str, Recipe] = {}
        for name, used in self._sources.items():
            if name in variables and (used := tuple(own for own in used if own in variables)):
                problem = (
                    f"{name} depends on other rows or on a dtype, so it has no value at a "
                    "counterfactual. Use center() or standardize(), or make the column beforehand."
                )
                found[name] = Unknown("", used, problem)
        return found

    def fingerprints(self, names: list[str]) -> dict[str, bytes]:
        """If a term reads other rows: how to know the columns behind `names` again."""
        if not self.refused and all(computed.is_row_by_row for computed in self.computed):
            return {}
        used = {*names, *(own.name for term in self.computed for own in term.inputs.values())}
        return {name: fingerprint(self.source.column(name)) for name in used & {*self.source.own}}

    def formula(self, parsed: ParsedFormula) -> ParsedFormula:
        """The formula in terms of the new columns."""
        interest, controls = self.terms(parsed.interest), self.terms(parsed.controls)
        outcome, instruments = self._factor(parsed.outcome), self.terms(parsed.instruments)
        return replace(
            parsed,
            outcome=outcome,
            interest=interest,
            controls=controls,
            instruments=instruments,
            selected_only=self.terms(parsed.selected_only),
        )

    def terms(self, terms: Terms) -> Terms:
        """One part in terms of the new columns."""
        return replace(terms, terms=tuple(tuple(map(self._factor, term)) for term in terms.terms))

    def _factor(self, factor: Factor) -> Factor:
        if factor.is_column or not all(map(self.source.holds, factor.variables)):
            return factor
        if factor not in self._done:
            with room_for(factor.code):
                self._done[factor] = self._rewritten(factor)
        return self._done[factor]

    def _rewritten(self, factor: Factor) -> Factor:
        tree = ast.parse(factor.code, mode="eval").body
        if self.source.counts is not None:
            self._refuse_unknown_code(tree, factor)
        stored = self._with_statistics(copy.deepcopy(tree))
        tree = self._visit(stored if _columns(stored) else tree, factor)
        return Factor(ast.unparse(tree), tuple(_columns(tree)), factor.token)

    def _refuse_unknown_code(self, tree: ast.expr, factor: Factor) -> None:
        """A function of the user's may read other rows in ways that no trial on groups shows."""
        for found in (self.objects.get(node.id) for node in _names(tree)):
            is_foreign = isinstance(found, ModuleType) and found not in (np, pd)
            if is_foreign or (callable(found) and not isinstance(found, np.ufunc)):
                raise needs_rows(factor.name, _ADD_COLUMN)

    def _with_statistics(self, node: ast.expr) -> ast.expr:
        """The expression, with a stored value in place of each part that sums up the rows."""
        if not _columns(node) or self._is_plain(node):
            return node
        is_builtin = isinstance(node, ast.Call) and self._is_builtin(node.func)
        if isinstance(node, ast.Call | ast.Subscript | ast.Attribute) and not is_builtin:
            value = self._statistic(node)
            if value is not None:
                value = value if self.source.counts is None else self._counted(node)
                word = statistic_alias(readable(ast.unparse(node)))
                self.objects[word] = value
                return ast.Name(word)
        for name, part in ast.iter_fields(node):
            if isinstance(part, ast.expr):
                setattr(node, name, self._with_statistics(part))
            elif is_builtin and name == "keywords":  # splines and the like store their own knots
                if self.source.counts is not None and any(map(_columns, part)):
                    raise needs_rows(readable(ast.unparse(node)), _WRITE_NUMBER)
            elif isinstance(part, list):
                for place, item in enumerate(part):
                    if isinstance(item, ast.keyword):
                        item.value = self._with_statistics(item.value)
                    elif isinstance(item, ast.expr):
                        part[place] = self._with_statistics(item)
        return node

    def _statistic(self, node: ast.expr) -> object:
        """The value of an expression if it is one number or a few, not one for each row."""
        complete = self._complete(_columns(node))

        def summary(rows: Ints) -> object:
            for code, columns in self._readings(node, rows):
                with contextlib.suppress(Exception):
                    value = run_code(code, {**self.objects, **columns})
                    is_few = isinstance(value, _COLLECTIONS) and len(value) != len(rows)
                    return value if is_few or pd.api.types.is_scalar(value) else None
            return None

        if summary(complete[: _PROBES[0]]) is None:
            return None
        value = summary(self.source.offered)
        is_missing = not isinstance(value, dict) and np.all(pd.isna(value))
        return summary(complete) if is_missing else value  # NumPy's statistics skip no gaps

    def _counted(self, node: ast.expr) -> float:
        """A common statistic of rows that each stand for several. Any other is refused."""
        assert self.source.counts is not None
        found = None
        match node:
            case ast.Call(ast.Attribute(inner, name) as function, arguments, []):
                if ast.unparse(function) in _NUMPY_STATISTICS and arguments:
                    inner, *arguments = arguments
                if _columns(inner) and self._is_plain(inner):
                    rows = self._complete(_columns(inner))
                    counts = self.source.counts[rows]
                    columns = {alias(own): self._numeric(own).iloc[rows] for own in _columns(inner)}
                    scope = {**counted_functions(counts), **self.objects, **columns}
                    values = np.asarray(run_code(ast.unparse(inner), scope), dtype=float)
                    levels = [getattr(argument, "value", None) for argument in arguments]
                    found = counted_statistic(name, values, counts, *levels)
        if found is None:
            raise needs_rows(readable(ast.unparse(node)), _WRITE_NUMBER)
        return found

    def _complete(self, names: list[str]) -> Ints:
        """The rows on offer that have all these columns."""
        missing = np.any([np.asarray(self._own(name).isna()) for name in names], axis=0)
        return self.source.offered[~missing[self.source.offered]]

    def _visit(self, node: ast.expr, factor: Factor, parent: ast.expr | None = None) -> ast.expr:
        if isinstance(node, ast.Name) or not _columns(node) or self._is_plain(node):
            return node
        if isinstance(node, ast.Call) and self._is_builtin(node.func):
            node.args = [self._visit(argument, factor) for argument in node.args]
            return node
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            node.left, node.right = (self._visit(n, factor, node) for n in (node.left, node.right))
            is_inside_long = parent is not None and len(_columns(node)) > _LONG
            if is_inside_long or self._is_plain(node):
                return node
        text = ast.unparse(node)
        is_bracketed = parent is not None and f"({text})" in ast.unparse(parent)
        name = readable(f"({text})" if is_bracketed else text)
        found = self._as_column(name, node, factor)
        if found is None:
            return node
        own_row = _columns(node, without=_READS_OTHER_ROWS)
        self._sources[name] = tuple(n for own in own_row for n in self._sources.get(own, [own]))
        self.source.add(name, found)
        return ast.Name(alias(name))

    def _is_builtin(self, function: ast.expr) -> bool:
        is_name = isinstance(function, ast.Name)
        return is_name and (name := ast.unparse(function)) in FUNCTIONS and name not in self.objects

    def _is_plain(self, node: ast.expr) -> bool:
        """Whether it is arithmetic on numbers, one row at a time."""
        match node:
            case ast.Constant(value=value):
                return isinstance(value, numbers.Real)
            case ast.Name(id=word):
                name = column_of(word)
                if name is None:
                    return isinstance(self.objects.get(word), numbers.Real)
                return name in self.marked or self.source.column(name).dtype.kind in "iufb"
            case ast.BinOp(left=left, op=operator, right=right):
                return isinstance(operator, _ARITHMETIC) and all(map(self._is_plain, (left, right)))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=inner):
                return self._is_plain(inner)
            case ast.Compare(left=left, comparators=others):
                return all(map(self._is_plain, (left, *others)))
            case ast.Call(func=function, args=arguments, keywords=[]):
                module, _, name = ast.unparse(function).partition(".")
                is_ufunc = module in ("np", "numpy") and isinstance(getattr(np, name, 0), np.ufunc)
                is_known = self._is_builtin(function) or (is_ufunc and name not in _MENDS_MISSING)
                return is_known and all(map(self._is_plain, arguments))
        return False

    def _as_column(self, name: str, node: ast.expr, factor: Factor) -> pd.Series | None:
        """The expression's value on the user's rows, unless the design would give the same."""
        names, offered = _columns(node), self.source.offered
        missing = {own: np.asarray(self._own(own).isna()) for own in names}
        complete = self._complete(names)
        for count in _PROBES:
            trial = self._in_pandas(node, complete[:count])
            if trial is None or trial.values.ndim == 1:
                break
            check_size(trial.values.shape[1], len(offered), trial.values.shape[1], factor.name)
        run = self._in_pandas(node, offered)
        if len(complete) < len(offered) and (run is None or np.all(run.at(complete).isna())):
            run = self._in_pandas(node, complete)  # some functions cannot take a missing value
        if run is None:
            return None  # it is no column, or it fails, which the design step reports
        called = {n.attr for n in ast.walk(node) if isinstance(n, ast.Attribute)}
        needed = _columns(_conditions(node), _MENDS_MISSING | _READS_OTHER_ROWS)
        mends = any(missing[own][offered].any() for own in names if own not in needed)
        loses = called & _MAKES_MISSING and np.any(run.at(complete).isna())
        is_row_by_row = works_row_by_row(run.code, run.columns, self.objects, run.values)
        if self.source.counts is not None and not is_row_by_row:
            raise needs_rows(name, _ADD_COLUMN)
        if not is_row_by_row and self.source.index.name == AS_READ:
            self._check_order(name, node, run)
        is_wide = run.values.ndim > 1
        may_stay = not (mends or loses) and (is_row_by_row or is_wide)
        if may_stay and self._same_in_design(node, run, complete):
            self.refused += [] if is_row_by_row else [name]
            return None
        if is_wide:
            raise factor.token.error(
                f"{factor.name} gives several columns that depend on other rows or on a dtype. "
                "Add them to the data first."
            )
        inputs = {word: Input.of(_column_in(word), column) for word, column in run.columns.items()}
        self.computed.append(Computed(name, run.code, inputs, tuple(needed), is_row_by_row))
        found, lost = run.at(np.arange(len(self.source.index))), [missing[own] for own in needed]
        found = found.mask(np.any(lost, axis=0)) if np.any(lost) else found
        is_text = pd.api.types.infer_dtype(found) == "string"
        return (found.astype("category") if is_text else found).set_axis(self.source.index)

    def _check_order(self, name: str, node: ast.expr, run: _Run) -> None:
        """Rows without an order have a group's mean, but no row before them."""
        shuffled = self._in_pandas(node, np.random.default_rng(0).permutation(run.rows))
        if shuffled is None or not are_equal(shuffled.at(run.rows), run.at(run.rows)):
            remedy = "Compute it as a column in the engine, or collect and sort"
            self.source.findings[by_position(f"{name} refers", remedy)] = None

    def _own(self, name: str) -> pd.Series:
        column = self.source.column(name)
        return self._numeric(name) if name in self.marked else with_own_dtype(column)

    def _numeric(self, name: str) -> pd.Series:
        return pd.Series(as_variable(name, self.source.column(name), in_call=True))

    def _in_pandas(self, node: ast.expr, rows: Ints) -> _Run | None:
        """The first reading that gives a value for each of these rows."""
        for code, columns in self._readings(node, rows):
            with contextlib.suppress(Exception):
                return _Run(code, columns, evaluated(code, columns, self.objects), rows)
        return None

    def _readings(self, node: ast.expr, rows: Ints) -> Iterator[tuple[str, dict[str, pd.Series]]]:
        """The code of each of `_trees`, with its columns in these rows, if they can be read."""
        index = self.source.index[rows]
        for tree in self._trees(node):
            words = {n.id for n in _names(tree) if column_of(n.id.removeprefix("own")) is not None}
            try:
                readers = {w: self._own if w.startswith("own") else self._numeric for w in words}
                columns = {word: read(_column_in(word)) for word, read in readers.items()}
            except DataError:
                continue
            yield ast.unparse(tree), {w: c.iloc[rows].set_axis(index) for w, c in columns.items()}

    def _trees(self, node: ast.expr) -> Iterator[ast.expr]:
        """The expression with each column in the dtype that suits its use; then all one way."""
        has_text = any(
            isinstance(self.objects.get(ast.unparse(n), getattr(n, "value", 0)), str | list | dict)
            or getattr(n, "attr", "") == "str"
            for n in ast.walk(node)
            if isinstance(n, ast.Constant | ast.Name | ast.Attribute)
        )
        for everywhere in (False, True):
            tree = copy.deepcopy(node)
            for parent in ast.walk(tree):
                for child in ast.iter_child_nodes(parent):
                    name = column_of(child.id) if isinstance(child, ast.Name) else None
                    if isinstance(child, ast.Name) and name is not None:
                        is_own = everywhere or self._keeps_dtype(name, parent, has_text)
                        child.id = ("own" if is_own else "") + child.id
            yield tree
        yield node

    def _keeps_dtype(self, name: str, parent: ast.AST, has_text: bool) -> bool:
        """Arithmetic is done in floats, which neither overflow nor read True + True as True."""
        column = self._own(name)
        if column.dtype.kind in "iufb":
            is_sum = isinstance(parent, ast.BinOp) and isinstance(parent.op, _ARITHMETIC)
            return not (is_sum or (column.dtype.kind != "b" and isinstance(parent, ast.Call)))
        try:
            is_number = self._numeric(name).dtype.kind == "f"
        except DataError:
            return True
        is_sum = isinstance(parent, ast.BinOp)
        return not is_number or (not is_sum and (has_text or holds_codes(column)))

    def _same_in_design(self, node: ast.expr, run: _Run, rows: Ints) -> bool:
        """Whether clean columns give the same values, on other subsets and in another order."""
        try:
            columns = {alias(name): self._numeric(name) for name in _columns(node)}
            for part in (rows[::-3], np.delete(rows[::-1], slice(None, None, 3))):
                subset = {word: c.iloc[part].reset_index(drop=True) for word, c in columns.items()}
                value, found = evaluated(ast.unparse(node), subset, self.objects), run.at(part)
                is_labels = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
                if (is_labels and found.dtype.kind in "iufb") or not are_equal(value, found):
                    return False
        except Exception:
            return False
        return True


def _column_in(word: str) -> str:
    """The column that a word of a reading stands for."""
    return readable(word.removeprefix("own"))


def _conditions(node: ast.expr) -> ast.expr:
    """Without the branches of `np.where`, whose missing values count only where they are chosen."""
    node = copy.deepcopy(node)
    for call in ast.walk(node):
        if isinstance(call, ast.Call) and getattr(call.func, "attr", "") == "where":
            call.args = call.args[:1]
    return node


def _columns(node: ast.AST, without: set[str] | None = None) -> list[str]:
    """The columns that an expression uses, apart from any beneath a call named in `without`."""
    names = [name for child in _names(node) if (name := column_of(child.id)) is not None]
    for call in ast.walk(node) if without else ():
        if isinstance(call, ast.Call) and getattr(call.func, "attr", "") in (without or ()):
            is_shift = getattr(call.func, "attr", "") in _READS_OTHER_ROWS
            for name in (column_of(child.id) for child in _names(call)):
                # A mended column is mended everywhere, but a shifted one may also stand alone.
                if is_shift and name in names:
                    names.remove(name)
                else:
                    names = [other for other in names if other != name]
    return list(dict.fromkeys(names))


def _names(node: ast.AST) -> Iterator[ast.Name]:
    """The names in an expression, from left to right."""
    waiting = [node]
    while waiting:
        if isinstance(node := waiting.pop(), ast.Name):
            yield node
        else:
            waiting += list(ast.iter_child_nodes(node))[::-1]
