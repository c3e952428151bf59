"""Terms that need the user's own rows or dtypes, such as `b.shift(1)` or `fips == '06'`.

The design holds float64 columns, on the complete rows and in an order of its own. An expression
that would come out differently there is computed first, as pandas would, and joins the data as a
column named after it. Everything else stays a formula, which can be evaluated at other values.
"""

import ast
import copy
import numbers
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bunchreg.arrays import Floats, Ints
from bunchreg.errors import DataError
from bunchreg.formula.columns import as_variable, holds_codes, with_own_dtype
from bunchreg.formula.encode import check_size, run_code
from bunchreg.formula.frames import Source
from bunchreg.formula.functions import FUNCTIONS
from bunchreg.formula.parse import ParsedFormula
from bunchreg.formula.terms import Factor, Terms, alias, column_of, readable
from bunchreg.keywords import Scope

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.FloorDiv, ast.Mod)
# Beneath these, a missing value does not make its row missing.
_MENDS_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
_MENDS_MISSING |= {"fillna", "ffill", "bfill", "interpolate", "combine_first", "transform"}
_MAKES_MISSING = {"map", "where", "mask", "replace", "to_numeric"}
_READS_OTHER_ROWS = {"shift", "roll"}
_PROBES = (20, 6_000)  # rows, on which a wide result shows itself before it takes much memory


class Precomputer:
    """Rewrites factors. `sources` has, for each new column, those in the same row that it uses."""

    def __init__(self, source: Source, objects: Scope, marked: list[str]) -> None:
        self.source, self.objects, self.marked = source, objects, marked
        self.sources: dict[str, tuple[str, ...]] = {}
        self._done: dict[Factor, Factor] = {}

    def formula(self, parsed: ParsedFormula) -> ParsedFormula:
        """The formula in terms of the new columns."""
        interest, controls = self.terms(parsed.interest), self.terms(parsed.controls)
        outcome, instruments = self._factor(parsed.outcome), self.terms(parsed.instruments)
        return replace(
            parsed, outcome=outcome, interest=interest, controls=controls, instruments=instruments
        )

    def terms(self, terms: Terms) -> Terms:
        """One part in terms of the new columns."""
        return replace(terms, terms=tuple(tuple(map(self._factor, term)) for term in terms.terms))

    def _factor(self, factor: Factor) -> Factor:
        if factor.is_column or not all(map(self.source.holds, factor.variables)):
            return factor
        if factor not in self._done:
            tree = self._visit(ast.parse(factor.code, mode="eval").body, factor)
            self._done[factor] = Factor(ast.unparse(tree), tuple(_columns(tree)), factor.token)
        return self._done[factor]

    def _visit(self, node: ast.expr, factor: Factor, parent: ast.expr | None = None) -> ast.expr:
        if isinstance(node, ast.Name) or not _columns(node) or self._is_plain(node):
            return node
        if isinstance(node, ast.Call) and self._is_builtin(node.func):
            node.args = [self._visit(argument, factor) for argument in node.args]
            return node
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            node.left, node.right = (self._visit(n, factor, node) for n in (node.left, node.right))
            if self._is_plain(node):
                return node
        found = self._as_column(node, factor)
        if found is None:
            return node
        text = ast.unparse(node)
        is_bracketed = parent is not None and f"({text})" in ast.unparse(parent)
        name = readable(f"({text})" if is_bracketed else text)
        own_row = _columns(node, without=_READS_OTHER_ROWS)
        self.sources[name] = tuple(n for own in own_row for n in self.sources.get(own, [own]))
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

    def _as_column(self, node: ast.expr, factor: Factor) -> pd.Series | None:
        """The expression's value on the user's rows, unless the design would give the same."""
        names, everyone = _columns(node), np.arange(len(self.source.index))
        missing = {name: np.asarray(self._own(name).isna()) for name in names}
        complete = np.flatnonzero(~np.any(list(missing.values()), axis=0))
        for count in _PROBES:
            trial = self._in_pandas(node, complete[:count])
            if trial is None or trial.ndim == 1:
                break
            check_size(trial.shape[1], len(everyone), trial.shape[1], factor.name)
        found = self._in_pandas(node, everyone)
        if len(complete) < len(everyone) and (found is None or np.all(found.iloc[complete].isna())):
            # Some functions cannot take a missing value at all.
            found = self._in_pandas(node, complete)
            found = None if found is None else found.reindex(everyone)
        if found is None:
            return None  # it is no column, or it fails, which the design step reports
        called = {n.attr for n in ast.walk(node) if isinstance(n, ast.Attribute)}
        needed = _columns(_conditions(node), _MENDS_MISSING | _READS_OTHER_ROWS)
        mends = any(missing[name].any() for name in names if name not in needed)
        loses = called & _MAKES_MISSING and np.any(found.iloc[complete].isna())
        if not (mends or loses) and self._same_in_design(node, found, complete):
            return None
        if found.ndim > 1:
            raise factor.token.error(
                f"{factor.name} gives several columns that depend on other rows or on a dtype. "
                "Add them to the data first."
            )
        lost = [missing[name] for name in needed]
        found = found.mask(np.any(lost, axis=0)) if np.any(lost) else found
        is_text = pd.api.types.infer_dtype(found) == "string"
        return (found.astype("category") if is_text else found).set_axis(self.source.index)

    def _own(self, name: str) -> pd.Series:
        column = self.source.column(name)
        return self._numeric(name) if name in self.marked else with_own_dtype(column)

    def _numeric(self, name: str) -> pd.Series:
        return pd.Series(as_variable(name, self.source.column(name), in_call=True))

    def _in_pandas(self, node: ast.expr, rows: Ints) -> pd.Series | pd.DataFrame | None:
        """The value on these rows, labelled by their positions; None if there is none for each."""
        index = self.source.index[rows]
        for tree in self._readings(node):
            try:
                columns = {
                    word: (self._own if word.startswith("own") else self._numeric)(name)
                    .iloc[rows]
                    .set_axis(index)
                    for word in {n.id for n in ast.walk(tree) if isinstance(n, ast.Name)}
                    if (name := column_of(word.removeprefix("own"))) is not None
                }
                value = run_code(ast.unparse(tree), {**self.objects, **columns})
                if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(index):
                    is_aligned = index.is_unique and index.isin(value.index).all()
                    value = value.reindex(index) if is_aligned else value
                value = pd.DataFrame(value) if np.ndim(value) == 2 else pd.Series(value)
            except Exception:
                continue
            return value.set_axis(rows) if len(value) == len(rows) else None
        return None

    def _readings(self, node: ast.expr) -> Iterator[ast.expr]:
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
                        child.id = "own" * is_own + child.id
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

    def _same_in_design(self, node: ast.expr, found: pd.Series | pd.DataFrame, rows: Ints) -> bool:
        """Whether clean columns give the same values, on other subsets and in another order."""
        try:
            columns = {alias(name): self._numeric(name) for name in _columns(node)}
            for part in (rows[::-3], np.delete(rows[::-1], slice(None, None, 3))):
                subset = {word: c.iloc[part].reset_index(drop=True) for word, c in columns.items()}
                value = run_code(ast.unparse(node), {**self.objects, **subset})
                is_labels = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
                if is_labels and found.ndim == 1 and found.dtype.kind in "iufb":
                    return False
                if not _equal(np.asarray(value), np.asarray(found.iloc[part])):
                    return False
        except Exception:
            return False
        return True


def _conditions(node: ast.expr) -> ast.expr:
    """Without the branches of `np.where`, whose missing values count only where they are chosen."""
    node = copy.deepcopy(node)
    for call in ast.walk(node):
        if isinstance(call, ast.Call) and getattr(call.func, "attr", "") == "where":
            call.args = call.args[:1]
    return node


def _equal(first: Floats, second: Floats) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "iufb" and second.dtype.kind in "iufb":
        return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
    return bool((first.astype(str) == second.astype(str)).all())


def _columns(node: ast.AST, without: set[str] | None = None) -> list[str]:
    """The columns that an expression uses, apart from any beneath a call named in `without`."""
    names = [name for child in _names(node) if (name := column_of(child.id)) is not None]
    for call in ast.walk(node) if without else ():
        if isinstance(call, ast.Call) and getattr(call.func, "attr", "") in (without or ()):
            is_shift = getattr(call.func, "attr", "") in _READS_OTHER_ROWS
            for name in (column_of(child.id) for child in _names(call)):
                # A mended column is mended everywhere, but a shifted one may also stand alone.
                for _ in range(
                    min(names.count(name), 1 if is_shift else len(names)) if name else 0
                ):
                    names.remove(str(name))
    return list(dict.fromkeys(names))


def _names(node: ast.AST) -> Iterator[ast.Name]:
    """The names in an expression, from left to right."""
    if isinstance(node, ast.Name):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from _names(child)
