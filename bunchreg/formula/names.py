"""What each name in a formula stands for: a column, a list of terms or a Python object."""

import ast
import builtins
import contextlib
import keyword
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bunchreg.errors import OptionError, listing, nearest, user_frame
from bunchreg.formula.frames import Source
from bunchreg.formula.functions import FUNCTIONS
from bunchreg.formula.tokens import (
    CLOSING,
    MAX_CHARACTERS,
    OPENING,
    Token,
    scan,
    symbol_at,
)

MARKERS = ("bunch", "select", "endog")
_MAX_EXPANSIONS = 10
_lent: ContextVar[Mapping[str, Any]] = ContextVar("lent term lists")


def caller_scope(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """`context`, then the variables of the code that called bunchreg."""
    if context is not None and not isinstance(context, Mapping):
        raise OptionError("context must be a dict, such as context={'controls': ['age', 'educ']}.")
    layers: list[Any] = [context or {}]
    frame = user_frame()[0]
    if frame is not None:
        module = frame.f_globals
        layers.append(frame.f_locals)
        # A comprehension runs in a frame of its own, which hides the function around it.
        while frame.f_back and frame.f_code.co_name.endswith(("comp>", "<genexpr>")):
            frame = frame.f_back
            layers.append(frame.f_locals)
        layers.append(module)
    layers.append(_lent.get({}))
    return ChainMap(*layers)


def caller_term_lists() -> dict[str, Any]:
    """The caller's variables that a formula could expand."""
    return {
        name: value for name, value in caller_scope(None).items() if _as_terms(value) is not None
    }


@contextlib.contextmanager
def lending(term_lists: Mapping[str, Any]) -> Iterator[None]:
    """Let formulas see these lists. A worker process has none of the user's own variables."""
    token = _lent.set(term_lists)
    try:
        yield
    finally:
        _lent.reset(token)


def _as_terms(value: Any) -> list[str] | None:
    items = [value] if isinstance(value, str) else value
    if (
        not isinstance(items, list | tuple | pd.Index | np.ndarray)
        or getattr(items, "ndim", 1) != 1
    ):
        return None
    if len(items) > MAX_CHARACTERS or not all(isinstance(item, str) for item in items):
        return None
    return [str(item) for item in items if item.strip()]


class Resolver:
    """Rewrites tokens so that every column is marked and every list is spelt out.

    `objects` collects the Python objects that formulas mention. Only these are kept, so a
    result never holds on to the rest of the caller's scope.
    """

    def __init__(self, source: Source, scope: Mapping[str, Any]) -> None:
        self.source = source
        self.scope = ChainMap(scope, source.term_lists)  # type: ignore[arg-type]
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
                    chained = symbol_at(tokens, position - 1, *CLOSING)
                    python.append(in_python or token.text != "(" or follows_value or chained)
                elif token.is_symbol(*CLOSING):
                    python.pop()
                resolved.append(token)
            elif in_python and symbol_at(tokens, position + 1, "="):
                resolved.append(token)
            elif symbol_at(tokens, position + 1, "("):
                resolved += self._function(token)
            elif token.text in self.source:
                resolved.append(self._column(token))
            elif in_python:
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

    def _column(self, token: Token) -> Token:
        if token.text not in self.source:
            raise self._unknown(token)
        return replace(token, kind="column")

    def _unknown(self, token: Token) -> Exception:
        hint = nearest(token.text, self.source.names)
        spaced = [name for name in self.source.names if name.startswith(token.text + " ")]
        if spaced:
            hint = f" Did you mean {spaced[0]!r}? Put a name with spaces in backticks."
        elif token.text in MARKERS:
            hint = f" The marker needs a column: {token.text}(column)."
        elif token.text[:2] in ("i.", "c."):
            hint = " For Stata's i.x write C(x), and for c.x write x."
        elif token.text in ("above", "below"):
            hint = f" Put it in quotes: side='{token.text}'."
        elif token.text in self.scope:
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
            hint = nearest(root, [*MARKERS, *FUNCTIONS])
            raise token.error(f"There is no function {root!r}.{hint}")
        return self._value(token)

    def _value(self, token: Token) -> list[Token]:
        """A name inside Python code: a column's attribute, an object or a vector."""
        root = token.text.split(".")[0]
        found = self.scope.get(root, FUNCTIONS.get(root))
        if root in self.source and root != token.text and not isinstance(found, ModuleType):
            attribute = replace(token, text=token.text[len(root) + 1 :])
            dot = replace(token, kind="symbol", text=".")
            return [replace(token, kind="column", text=root), dot, attribute]
        if root == token.text and self.source.adopt(root, found):
            return [replace(token, kind="column")]
        if root in self.scope:
            self.objects[root] = found
        elif not (root in FUNCTIONS or keyword.iskeyword(root) or hasattr(builtins, root)):
            raise self._unknown(token)
        return [token]

    def _terms(self, token: Token, level: int) -> list[Token]:
        """The terms that a bare name stands for, in brackets."""
        found = self.scope.get(token.text)
        texts = _as_terms(found)
        if texts is None:
            if self.source.adopt(token.text, found):
                return [replace(token, kind="column")]
            raise self._unknown(token)
        self._budget -= sum(map(len, texts))
        if level >= _MAX_EXPANSIONS or self._budget < 0:
            raise token.error(f"{token.text!r} expands without end. Does it contain itself?")
        origin = " (the data set's usual list)" * (token.text not in self.scope.maps[0])
        self.expanded[token.text] = (" + ".join(texts) or "(none)") + origin
        terms: list[Token] = []
        for text in texts:
            if text in self.source:
                item = [Token("column", text, 0, len(text), text)]
            else:
                item = self.resolve(scan(text), level + 1)
            terms += [replace(token, kind="symbol", text="+" if terms else "("), *item]
        return terms and [*terms, replace(token, kind="symbol", text=")")]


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
