"""One part of a formula as a list of terms.

formulaic does the algebra. Before it does, each factor is swapped for a placeholder and the
part is checked, because formulaic accepts some mistakes and cannot bound its own work.
"""

import ast
import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from formulaic import Formula

from bunchreg.core.threads import MOST_OPERATORS, room_for
from bunchreg.formula.tokens import MAX_DEPTH, Token, after_brackets, symbol_at

INSTRUMENTS = "Instruments are written y ~ x | endog(x) + controls | z."
MAX_TERMS = 5_000
_MAX_PRODUCTS = 200_000
_ALIAS = re.compile(r"_(?:column|statistic)_([0-9a-f]*)_")


def alias(column: str) -> str:
    """A Python name for any column, which can shadow no function."""
    return f"_column_{column.encode(errors='replace').hex()}_"


def statistic_alias(text: str) -> str:
    """A Python name for a statistic that was stored at the fit, which reads as `text`."""
    return alias(text).replace("_column_", "_statistic_", 1)


def column_of(word: str) -> str | None:
    """The column that a Python name is the alias of, if it is one."""
    return readable(word) if word.startswith("_column_") and _ALIAS.fullmatch(word) else None


def quoted(code: str) -> str:
    """`code` as formula text, with the columns' own names in backticks."""
    return _ALIAS.sub(lambda match: f"`{readable(match[0])}`", code)


def as_written(code: str) -> str:
    """`code` as a user would write it, with backticks only where a column's name needs them."""

    def written(match: re.Match[str]) -> str:
        name = readable(match[0])
        is_plain = name.isidentifier() and not keyword.iskeyword(name)
        return name if is_plain or column_of(match[0]) is None else f"`{name}`"

    return _ALIAS.sub(written, code)


def readable(text: str) -> str:
    """`text` with the columns' own names in place of their aliases."""
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), text)


@dataclass(frozen=True)
class Factor:
    """A column or a Python expression; `code` refers to columns by alias."""

    code: str
    variables: tuple[str, ...]
    token: Token = field(compare=False)

    @property
    def name(self) -> str:
        return readable(self.code)

    @property
    def is_column(self) -> bool:
        return _ALIAS.fullmatch(self.code) is not None

    @property
    def is_effect(self) -> bool:
        """Whether it is a set of fixed effects, `fe(...)`."""
        return self.token.kind == "effect" and self.code.startswith("fe(")

    @property
    def is_column_in_c(self) -> bool:
        """Whether it is `C(column)`, with or without options."""
        column = alias(self.variables[0])
        return self.code == f"C({column})" or self.code.startswith(f"C({column},")


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Terms:
    terms: tuple[Term, ...] = ()
    intercept: bool = True
    idle: tuple[str, ...] = field(default=(), compare=False)  # subtracted, yet never added

    @property
    def variables(self) -> list[str]:
        factors = (factor for term in self.terms for factor in term)
        return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def parse_terms(tokens: Sequence[Token], dot: Sequence[str] = ()) -> Terms:
    """The terms of resolved `tokens`, where `.` stands for the columns in `dot`."""
    if not tokens:
        return Terms()
    reader = _Reader(tokens, dot)
    text, _ = reader.sum()
    if reader.position < len(tokens):
        raise reader.unexpected()
    try:
        parsed = list(Formula(text, _ordering="none"))
    except Exception as error:
        raise tokens[0].error("These terms cannot be combined. Check the 0s and 1s.") from error
    factors = list(reader.factors)
    terms = [
        tuple(factors[int(part.expr[1:])] for part in term.factors if part.expr != "1")
        for term in parsed
    ]
    if len(terms) > MAX_TERMS:
        raise _too_many(tokens[0])
    idle = tuple(factor.name for factor in factors if factor not in reader.added)
    return Terms(tuple(term for term in terms if term), () in terms, idle)


def _too_many(token: Token) -> Exception:
    return token.error(
        f"This expands to too many terms; the limit is {MAX_TERMS:,}. Use fewer interactions."
    )


class _Reader:
    """Recursive descent. Each rule returns placeholder text and a bound on its terms."""

    def __init__(self, tokens: Sequence[Token], dot: Sequence[str]) -> None:
        self.tokens, self.dot = tokens, dot
        self.position = self.depth = 0
        self.factors: dict[Factor, str] = {}
        self.added: set[Factor] = set()
        self.subtracting = 0

    def take(self, *symbols: str) -> Token | None:
        if not symbol_at(self.tokens, self.position, *symbols):
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def unexpected(self) -> Exception:
        if self.position == len(self.tokens):
            last = self.tokens[-1]
            return last.error(f"A term is missing after {last.text!r}. Add one, or remove it.")
        token = self.tokens[self.position]
        if token.kind != "symbol":
            return token.error("Put + between terms, and a name with spaces in backticks.")
        hint = {
            "[": INSTRUMENTS,
            "~": INSTRUMENTS,
            ",": "Put + between terms.",
            "#": "For Stata's a#b write a:b; for a##b, a*b.",
        }
        advice = hint.get(token.text, "Check the terms around it; arithmetic goes inside I(...).")
        return token.error(f"{token.text!r} cannot stand here. {advice}")

    def sum(self) -> tuple[str, int]:
        sign = self.take("+", "-")
        text, count = self.signed_product(sign)
        pieces = [sign.text if sign else "", text]
        while operator := self.take("+", "-"):
            text, more = self.signed_product(operator)
            pieces += [operator.text, text]
            count += more
            if count > 2 * MAX_TERMS:
                raise _too_many(operator)
        return " ".join(pieces), count

    def signed_product(self, sign: Token | None) -> tuple[str, int]:
        minus = sign is not None and sign.text == "-"
        self.subtracting += minus
        found = self.product()
        self.subtracting -= minus
        return found

    def product(self) -> tuple[str, int]:
        text, count = self.power()
        while operator := self.take(":", "*", "/", "%in%"):
            right, more = self.power()
            if "0" in (text, right):
                raise operator.error("0 removes the intercept and cannot be part of a product.")
            text = f"{text} {operator.text} {right}"
            count = count * more + (0 if operator.text == ":" else count + more)
            if count > MAX_TERMS or text.count(" : ") > 50 * MAX_TERMS:
                raise _too_many(operator)
        return text, count

    def power(self) -> tuple[str, int]:
        text, count = self.atom()
        operator = self.take("**", "^")
        if operator is None:
            return text, count
        following = self.tokens[self.position : self.position + 1]
        if not following or not re.fullmatch("[1-9][0-9]{0,2}", following[0].text):
            raise operator.error("For a power write I(x^0.5); (a + b)^2 gives interactions.")
        self.position += 1
        order = int(following[0].text)
        if count == 1:
            raise operator.error(
                f"Outside I(), {operator.text} gives interactions and would change nothing here. "
                f"For a power write I(x^{order})."
            )
        if count**order > _MAX_PRODUCTS:
            raise _too_many(operator)
        return f"({text} ** {order})", min(count**order, 2**count - 1)

    def atom(self) -> tuple[str, int]:
        if bracket := self.take("("):
            self.depth += 1
            if self.depth > MAX_DEPTH:
                raise bracket.error(f"Brackets are nested too deeply; the limit is {MAX_DEPTH}.")
            text, count = self.sum()
            if not self.take(")"):
                raise self.unexpected()
            self.depth -= 1
            return f"({text})", count
        if dot := self.take("."):
            if not self.dot:
                raise dot.error("'.' stands for no column: each one has another role already.")
            names = [self.placeholder(Factor(alias(name), (name,), dot)) for name in self.dot]
            return f"({' + '.join(names)})", len(names)
        if self.position == len(self.tokens):
            raise self.unexpected()
        start, token = self.position, self.tokens[self.position]
        if token.kind == "number":
            if token.text not in ("0", "1"):
                raise token.error("A number is not a term. Arithmetic goes inside I(...).")
            self.position += 1
            return token.text, 1
        if token.kind == "string":
            raise token.error("Put a column's name in backticks, not in quotes.")
        if token.is_symbol("{"):
            self.position = after_brackets(self.tokens, start)
            return self.placeholder(_factor(self.tokens[start + 1 : self.position - 1], token)), 1
        if token.kind == "symbol":
            raise self.unexpected()
        if token.kind == "effect":
            self.position = after_brackets(self.tokens, start + 1)
            return self.placeholder(_effect(self.tokens[start + 2 : self.position - 1], token)), 1
        self.position += 1
        while symbol_at(self.tokens, self.position, "(", "[", "."):
            if self.take("."):
                self.position = min(self.position + 1, len(self.tokens))
            else:
                self.position = after_brackets(self.tokens, self.position)
        return self.placeholder(_factor(self.tokens[start : self.position], token)), 1

    def placeholder(self, factor: Factor) -> str:
        if not self.subtracting:
            self.added.add(factor)
        return self.factors.setdefault(factor, f"f{len(self.factors)}")


def _effect(tokens: Sequence[Token], start: Token) -> Factor:
    names, marks = tokens[::2], tokens[1::2]
    are_names = all(token.kind == "column" for token in names) and len(names) > len(marks)
    if not are_names or not all(mark.is_symbol(":", "^") for mark in marks):
        raise start.error(
            "fe() takes a column, or several joined by colons: fe(state) + fe(state:year). "
            "For an expression, add it to the data as a column first."
        )
    variables = tuple(dict.fromkeys(token.text for token in names))
    return Factor(f"fe({':'.join(map(alias, variables))})", variables, start)


def _factor(tokens: Sequence[Token], start: Token) -> Factor:
    for token in tokens:
        if token.kind == "effect":
            raise token.error("fe() must be a term of its own, among the controls.")
    # `^` is swapped before parsing: Python's XOR binds more loosely than + and *.
    words = [
        alias(token.text) if token.kind == "column" else "**" if token.text == "^" else token.text
        for token in tokens
    ]
    try:
        with room_for(text := " ".join(words)):
            tree = ast.parse(text, mode="eval")
            if _depth(tree) > MOST_OPERATORS + MAX_DEPTH:
                raise RecursionError
            _refuse_huge_numbers(tree)
            code = ast.unparse(tree)
    except RecursionError:
        raise start.error(
            f"This term has over {MOST_OPERATORS:,} operators in a row. Add it to the data as a "
            "column, as in data[columns].sum(axis=1)."
        ) from None
    except (SyntaxError, ValueError, ArithmeticError, MemoryError) as error:
        reason = getattr(error, "msg", "it is too large")
        raise start.error(f"This is not a valid Python expression: {reason}.") from None
    variables = tuple(dict.fromkeys(token.text for token in tokens if token.kind == "column"))
    if not variables:
        raise start.error("This term uses no column of the data. Name one in it, or remove it.")
    return Factor(code, variables, start)


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def _refuse_huge_numbers(tree: ast.AST) -> None:
    """Python would work on 9^9^9 for ever; in floats it overflows at once."""
    for node in ast.walk(tree):
        arithmetic = (ast.BinOp, ast.UnaryOp, ast.Constant, ast.operator, ast.unaryop)
        if isinstance(node, ast.BinOp) and all(isinstance(p, arithmetic) for p in ast.walk(node)):
            copy = ast.parse(ast.unparse(node), mode="eval")
            for part in ast.walk(copy):
                if isinstance(part, ast.Constant) and isinstance(part.value, int):
                    part.value = float(part.value)
            try:
                eval(compile(copy, "<formula>", "eval"))
            except TypeError:
                raise SyntaxError("these constants cannot be combined") from None
