"""What each name in a formula stands for: a column, a list of terms or a Python object."""

import ast
import builtins
import difflib
import keyword
import re
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from bunchreg.core.findings import Finding
from bunchreg.core.keywords import Frame
from bunchreg.core.phrases import listing, nearest
from bunchreg.data.source import Source
from bunchreg.formula.functions import FUNCTIONS
from bunchreg.formula.scope import as_terms
from bunchreg.formula.tokens import (
    CLOSING,
    MAX_CHARACTERS,
    OPENING,
    Token,
    scan,
    symbol_at,
)

MARKERS = ("bunch", "select", "endog")
SELECTED_ONLY = "selected_only"
_MAX_EXPANSIONS = 10


class Resolver:
    """Rewrites tokens so that every column is marked and every list is spelt out.

    `objects` collects the Python objects that formulas mention. Only these are kept, so a
    result never holds on to the rest of the caller's scope.
    """

    def __init__(self, source: Source, scope: ChainMap[str, object]) -> None:
        self.source = source
        self.scope = ChainMap(scope, source.term_lists)
        self._explicit = scope.maps[0]
        self._distant = {
            name for name in scope.maps[-1] if not any(name in m for m in scope.maps[:-1])
        }
        self.borrowed: dict[str, None] = {}  # the caller's own values that stand in the formula
        self.objects: dict[str, Any] = {}
        self.expanded: dict[str, str] = {}
        self._budget = MAX_CHARACTERS

    def resolve(self, tokens: Sequence[Token], level: int = 0) -> list[Token]:
        resolved: list[Token] = []
        python: list[bool] = []  # for each open bracket: does it hold Python code?
        position = 0
        while position < len(tokens):
            token = tokens[position]
            in_python = bool(python) and python[-1]
            if _is_patsy_quote(tokens, position):
                name = _literal(tokens[position + 2])
                resolved.append(self._column(replace(tokens[position + 2], text=name)))
                position += 3
            elif token.kind == "quoted":
                resolved.append(self._column(token))
            elif token.kind != "name" or symbol_at(tokens, position - 1, "."):
                if token.is_symbol(*OPENING):
                    follows_value = position > 0 and tokens[position - 1].kind != "symbol"
                    # What selected_only() holds are terms, and no Python.
                    follows_value = follows_value and resolved[-1].kind != SELECTED_ONLY
                    chained = symbol_at(tokens, position - 1, *CLOSING)
                    python.append(in_python or token.text != "(" or follows_value or chained)
                elif token.is_symbol(*CLOSING):
                    python.pop()
                resolved.append(token)
            elif length := self._outside_column(tokens, position, resolved):
                position += length - 1
            elif in_python and symbol_at(tokens, position + 1, "="):
                resolved.append(token)
            elif symbol_at(tokens, position + 1, "("):
                resolved += self._function(token)
            elif token.text in self.source:
                resolved.append(self._column(token))
            elif in_python or token.text.split(".")[0] in self.source:
                resolved += self._value(token)
            else:
                terms = self._terms(token, level)
                if terms:
                    resolved += terms
                elif symbol_at(resolved, len(resolved) - 1, "+", "-"):
                    resolved.pop()
                elif symbol_at(tokens, position + 1, "+"):
                    position += 1
                else:
                    resolved.append(replace(token, kind="number", text="1"))
            position += 1
        return resolved

    def _outside_column(self, tokens: Sequence[Token], position: int, out: list[Token]) -> int:
        """Adopt `frame['b']` or `frame.b` as a column, and say how many tokens spell it."""
        token = tokens[position]
        root, _, rest = token.text.partition(".")
        frame = None if root in self.source or token.text in self.source else self.scope.get(root)
        if not isinstance(frame, Mapping | Frame):
            return 0
        is_item = symbol_at(tokens, position + 1, "[") and symbol_at(tokens, position + 3, "]")
        key, _, method = rest.partition(".")
        if not rest and is_item and tokens[position + 2].kind == "string":
            key = _literal(tokens[position + 2])
        known = frame if isinstance(frame, Mapping) else map(str, frame.columns)
        if key not in known or not np.ndim(values := frame[key]):
            return 0
        name = f"{root}.{key}" if rest else f"{root}[{key!r}]"
        self.source.add(name, self.source.vector(name, values))
        out += _attribute(replace(token, kind="column", text=name), method)
        return 1 if rest else 4

    def _borrow(self, name: str) -> None:
        if name not in self._explicit and name in self.scope.maps[0]:
            self.borrowed[name] = None

    def stand_ins(self, used: Collection[str]) -> Iterator[Finding]:
        """Warnings for the caller's variables that look like misspelt columns, or are far away."""
        for name in self._distant & self.expanded.keys():
            if as_terms(self.scope[name]) != as_terms(self.source.term_lists.get(name)):
                usual = ", in place of the data set's usual list" * (name in self.source.term_lists)
                yield Finding(
                    "distant-variable",
                    f"{name} is not defined where the formula is used. It was taken from a "
                    f"function further up that called this one, as {self.expanded[name]}{usual}. "
                    f"Say which list you mean with context={{{name!r}: [...]}}.",
                )
        for name in self.borrowed:
            for column in self.source.own:
                if column not in used and _looks_like(name, column):
                    yield Finding(
                        "variable-not-column",
                        f"{name!r} is not a column of the data, so your own variable of that "
                        f"name was used. Did you mean the column {column!r}? If not, pass "
                        "yours in context=.",
                    )

    def _column(self, token: Token) -> Token:
        if token.text not in self.source:
            raise self._unknown(token)
        return replace(token, kind="column")

    def _unknown(self, token: Token) -> Exception:
        hint = nearest(token.text, self.source.names)
        spaced = [name for name in self.source.names if name.startswith(token.text + " ")]
        if misread := self.source.misread(token.text):
            hint = misread
        elif spaced:
            hint = f" Did you mean {spaced[0]!r}? Put a name with spaces in backticks."
        elif token.text in MARKERS:
            hint = f" The marker needs a column: {token.text}(column)."
        elif token.text[:2] in ("i.", "c."):
            hint = " For Stata's i.x write C(x), and for c.x write x."
        elif token.text in ("above", "below"):
            hint = f" Put it in quotes: side='{token.text}'."
        elif token.text in self.scope and not isinstance(self.scope[token.text], str):
            kind = type(self.scope[token.text]).__name__
            hint = f" Your variable of that name is a {kind}; make it a list of column names."
        elif not hint:
            hint = (
                f" The columns are {listing(self.source.names, 12)}. For a list, define "
                f"{token.text} = [...] before the call, or pass it in context=."
            )
        return token.error(f"{token.text!r} is not a column of the data or a list of terms.{hint}")

    def _function(self, token: Token) -> list[Token]:
        if token.text in MARKERS:
            return [token]
        if token.text == "fe" and not callable(self.scope.get("fe")):
            return [replace(token, kind="effect")]
        if token.text == SELECTED_ONLY and not callable(self.scope.get(SELECTED_ONLY)):
            return [replace(token, kind=SELECTED_ONLY)]
        if token.text in ("factor", "as.factor"):
            return [replace(token, text="C")]
        root = token.text.split(".")[0]
        if root in FUNCTIONS and root == token.text:
            # A variable of the caller's that happens to be named C or I must not shadow these.
            if root not in ("C", "I") and callable(self.scope.get(root)):
                self.objects[root] = self.scope[root]
            return [token]
        if root == token.text and not (
            root in self.scope or keyword.iskeyword(root) or hasattr(builtins, root)
        ):
            hint = nearest(root, [*MARKERS, "fe", SELECTED_ONLY, *FUNCTIONS])
            raise token.error(f"There is no function {root!r}.{hint}")
        return self._value(token)

    def _value(self, token: Token) -> list[Token]:
        """A name inside Python code: a column's attribute, an object or a vector."""
        root = token.text.split(".")[0]
        found = self.scope.get(root, FUNCTIONS.get(root))
        if root in self.source and root != token.text and not isinstance(found, ModuleType):
            return _attribute(replace(token, kind="column", text=root), token.text[len(root) + 1 :])
        if not callable(found) and not isinstance(found, ModuleType):
            self._borrow(root)
        if self.source.adopt(root, found):
            return _attribute(replace(token, kind="column", text=root), token.text[len(root) + 1 :])
        if root in self.scope:
            self.objects[root] = found
        elif not (root in FUNCTIONS or keyword.iskeyword(root) or hasattr(builtins, root)):
            raise self._unknown(token)
        return [token]

    def _terms(self, token: Token, level: int) -> list[Token]:
        """The terms that a bare name stands for, in brackets."""
        found = self.scope.get(token.text)
        texts = as_terms(found)
        if texts is None or len(texts) == 1:
            self._borrow(token.text)
        if texts is None or texts == [token.text]:
            if self.source.adopt(token.text, found):
                return [replace(token, kind="column")]
            raise self._unknown(token)
        self._budget -= sum(map(len, texts))
        if level >= _MAX_EXPANSIONS or self._budget < 0:
            raise token.error(f"{token.text!r} expands without end. Does it contain itself?")
        origin = " (the data set's usual list)" if token.text not in self.scope.maps[0] else ""
        self.expanded[token.text] = (" + ".join(texts) or "(none)") + origin
        terms: list[Token] = []
        for text in texts:
            if text in self.source:
                item = [Token("column", text, 0, len(text), text)]
            else:
                item = self.resolve(scan(text), level + 1)
            terms += [replace(token, kind="symbol", text="+" if terms else "("), *item]
        return terms and [*terms, replace(token, kind="symbol", text=")")]


def _attribute(column: Token, path: str) -> list[Token]:
    """The tokens of `column.path`, or of the column alone."""
    dot = replace(column, kind="symbol", text=".")
    attribute = replace(column, kind="name", text=path)
    return [column, dot, attribute] if path else [column]


def _looks_like(name: str, column: str) -> bool:
    """Whether they differ by case, spacing or one slip of the hand, unlike `age2` and `age`."""
    first, second = (re.sub(r"[\W_]", "", text).casefold() for text in (name, column))
    if first == second:
        return True
    is_variant = first[:1] != second[:1] or re.sub(r"\D", "", first) != re.sub(r"\D", "", second)
    matched = sum(
        block.size for block in difflib.SequenceMatcher(None, first, second).get_matching_blocks()
    )
    return not is_variant and max(len(first), len(second)) - matched <= 1 < matched - 1


def _is_patsy_quote(tokens: Sequence[Token], position: int) -> bool:
    return (
        tokens[position].kind == "name"
        and tokens[position].text == "Q"
        and symbol_at(tokens, position + 1, "(")
        and symbol_at(tokens, position + 3, ")")
        and tokens[position + 2].kind == "string"
    )


def _literal(token: Token) -> str:
    try:
        return str(ast.literal_eval(token.text))
    except (SyntaxError, ValueError):
        raise token.error("This text cannot be read. Put the name in backticks.") from None
