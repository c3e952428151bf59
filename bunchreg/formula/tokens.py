"""Formula text as tokens that remember their place, so that errors can point at them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bunchreg.errors import FormulaError

MAX_CHARACTERS = 200_000
MAX_DEPTH = 40

OPENING = {"(": ")", "[": "]", "{": "}"}
CLOSING = frozenset(OPENING.values())

_PATTERN = re.compile(
    r"""(?P<space>\s+)
    |`(?P<quoted>[^`]*)`
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*(?:\.\w+)*)
    |(?P<symbol>%in%|\*\*|//|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True)
class Token:
    """One word or symbol. Resolving names adds the kind "column" to the pattern's kinds."""

    kind: str
    text: str
    start: int
    end: int
    source: str

    def is_symbol(self, *texts: str) -> bool:
        return self.kind == "symbol" and self.text in texts

    def error(self, message: str) -> FormulaError:
        """An error that shows the formula with a caret under this token."""
        left, right = max(0, self.start - 60), min(len(self.source), self.start + 60)
        before = ("…" if left > 0 else "") + self.source[left : self.start]
        line = before + self.source[self.start : right] + ("…" if right < len(self.source) else "")
        carets = "^" * max(1, min(self.end, right) - self.start)
        line = re.sub(r"\s", " ", line)
        return FormulaError(f"{message}\n    {line}\n    {' ' * len(before)}{carets}")


def scan(text: str) -> list[Token]:
    """Tokens of `text`, whose quotes and brackets are checked to be balanced."""
    if len(text) > MAX_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. "
            "Use C(column) in place of listing dummies."
        )
    tokens: list[Token] = []
    unclosed: list[Token] = []
    for match in _PATTERN.finditer(text):
        kind = str(match.lastgroup)
        if kind == "space":
            continue
        token = Token(kind, match.group(kind), match.start(), match.end(), text)
        if token.is_symbol("`", "'", '"'):
            raise token.error("This quote is never closed.")
        if token.is_symbol(*OPENING):
            unclosed.append(token)
            if len(unclosed) > MAX_DEPTH:
                raise token.error(f"Brackets are nested too deeply; the limit is {MAX_DEPTH}.")
        elif token.is_symbol(*CLOSING) and (
            not unclosed or OPENING[unclosed.pop().text] != token.text
        ):
            raise token.error("This bracket closes nothing. Remove it, or open one before it.")
        tokens.append(token)
    if unclosed:
        raise unclosed[-1].error("This bracket is never closed.")
    return tokens


def with_depth(tokens: Sequence[Token]) -> Iterator[tuple[int, Token, int]]:
    """Each token with its position and the number of brackets around it."""
    depth = 0
    for position, token in enumerate(tokens):
        depth -= token.is_symbol(*CLOSING)
        yield position, token, depth
        depth += token.is_symbol(*OPENING)


def split(tokens: Sequence[Token], symbol: str) -> tuple[list[list[Token]], list[Token]]:
    """The pieces between each `symbol` outside brackets, and the separators themselves."""
    pieces: list[list[Token]] = [[]]
    separators = []
    for _, token, depth in with_depth(tokens):
        if depth == 0 and token.is_symbol(symbol):
            pieces.append([])
            separators.append(token)
        else:
            pieces[-1].append(token)
    return pieces, separators


def after_brackets(tokens: Sequence[Token], position: int) -> int:
    """The position just past the bracket that closes the one at `position`."""
    depth = 0
    while True:
        depth += tokens[position].is_symbol(*OPENING) - tokens[position].is_symbol(*CLOSING)
        position += 1
        if depth == 0:
            return position


def symbol_at(tokens: Sequence[Token], position: int, *texts: str) -> bool:
    """Whether there is a token at `position` and it is one of these symbols."""
    return 0 <= position < len(tokens) and tokens[position].is_symbol(*texts)
