"""The three parts of a formula and its markers."""

import ast
import numbers
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bunchreg.core.phrases import nearest
from bunchreg.errors import FormulaError
from bunchreg.formula.names import MARKERS, SELECTED_ONLY, Resolver
from bunchreg.formula.terms import INSTRUMENTS, Factor, Term, Terms, parse_terms, quoted
from bunchreg.formula.tokens import Token, after_brackets, scan, split, symbol_at, with_depth

SHAPE = "outcome ~ terms of interest | marker + controls | instruments"


@dataclass(frozen=True)
class Marker:
    kind: str
    variables: tuple[str, ...]
    token: Token = field(compare=False)
    at: float = 0.0
    side: str | None = None
    step: float | None = None


@dataclass(frozen=True)
class ParsedFormula:
    text: str
    outcome: Factor
    interest: Terms
    controls: Terms
    instruments: Terms
    markers: tuple[Marker, ...]
    effects: tuple[Factor, ...] = ()
    added: tuple[Term, ...] = ()  # the controls that an option brought in
    selected_only: Terms = field(default_factory=Terms)  # as they stand inside that function

    def is_selected_only(self, term: Term) -> bool:
        """Whether a term is one of those, or a product with one, and so in no first stage."""
        names = {factor.name for factor in term}
        return any(names >= {factor.name for factor in own} for own in self.selected_only.terms)

    @property
    def selected_only_variables(self) -> list[str]:
        """The variables that no first stage needs, so that unselected rows may lack them."""
        terms = (*self.interest.terms, *self.controls.terms, *self.instruments.terms)
        first = Terms(tuple(term for term in terms if not self.is_selected_only(term))).variables
        factors = (factor for term in self.selected_only.terms for factor in term)
        names = (n for f in factors for n in ([f.name] if f.is_effect else f.variables))
        return [name for name in dict.fromkeys(names) if name not in (*first, *self.marked)]

    @property
    def kind(self) -> str | None:
        return self.markers[0].kind if self.markers else None

    @property
    def marked(self) -> list[str]:
        """The columns named in markers."""
        return list(dict.fromkeys(name for marker in self.markers for name in marker.variables))

    @property
    def marks_regressor(self) -> bool:
        """Whether a marked column is a regressor, as all are but those of most selection models."""
        return not {*self.interest.variables, *self.controls.variables}.isdisjoint(self.marked)


def _scan_formula(text: str) -> list[Token]:
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text, not {type(text).__name__}. "
            "It comes first and the data second: fit('y ~ x | bunch(x)', data)."
        )
    return scan(text)


def _opens_marker(tokens: Sequence[Token], position: int) -> bool:
    token = tokens[position]
    return token.kind == "name" and token.text in MARKERS and symbol_at(tokens, position + 1, "(")


def marker_kind(text: str) -> str | None:
    """The first marker in a formula, found without looking at any data."""
    tokens = _scan_formula(text)
    return next((tokens[at].text for at in range(len(tokens)) if _opens_marker(tokens, at)), None)


def parse_formula(text: str, resolver: Resolver, reserved: Collection[str] = ()) -> ParsedFormula:
    """Parse `text`. The `reserved` columns have a role already, so `.` leaves them out."""
    raw = _split_parts(text)
    outcome, interest, controls, instruments = (resolver.resolve(part) for part in raw)
    controls, markers = _take_markers(controls, resolver)
    written = interest, controls
    (interest, first), (controls, second) = map(_take_selected_only, written)
    for part in (outcome, interest, controls, instruments):
        for position, token in enumerate(part):
            if token.kind == SELECTED_ONLY:
                raise token.error("selected_only() goes around regressors, and not inside a term.")
            if _opens_marker(part, position):
                raise token.error(
                    f"{token.text}() must be a term of its own after the first |, "
                    f"as in y ~ x | {token.text}(x) + controls."
                )
    left = parse_terms(outcome)
    for _, token, depth in with_depth(outcome):
        if token.is_symbol("-") and (left.idle or not depth):
            raise token.error("In a formula, - removes a term. For a difference write I(y - y0).")
    if len(left.terms) != 1 or len(left.terms[0]) != 1 or not left.intercept:
        raise raw[0][0].error(
            "There must be one outcome, or several joined by +. To combine columns write I(a * b)."
        )

    parts = [interest, controls, instruments]
    in_effects = {
        token.text
        for part in parts
        for position, opener in enumerate(part)
        if opener.kind == "effect"
        for token in part[position : after_brackets(part, position + 1)]
    }
    taken = {
        *reserved,
        *resolver.source.used_columns,
        *in_effects,
        *left.variables,
        *(name for m in markers for name in m.variables),
    }
    parsed: list[Terms] = []
    for part in parts:
        others = {
            token.text
            for other in parts
            for token in other
            if other is not part and token.kind == "column"
        }
        others.update(name for earlier in parsed for name in earlier.variables)
        free = [name for name in resolver.source.own if name not in taken and name not in others]
        parsed.append(parse_terms(part, dot=free))
    effects = _effects(left, parsed)
    parsed = [replace(p, terms=tuple(t for t in p.terms if not t[0].is_effect)) for p in parsed]
    formula = ParsedFormula(
        text, left.terms[0][0], parsed[0], parsed[1], parsed[2], markers, effects
    )
    if inner := first + second:
        if formula.kind != "select":
            raise inner[0][0].token.error(
                "selected_only() needs select() in the formula. Remove it."
            )
        formula = replace(formula, selected_only=_without_main_effects(inner, written))
    _check_roles(formula, raw)
    return formula


def _without_main_effects(inner: list[Term], parts: tuple[list[Token], ...]) -> Terms:
    """`educ + selected_only(educ * union)` keeps educ in the first stage."""
    outer = [
        term for part in parts for term in parse_terms(_take_selected_only(part, True)[0]).terms
    ]
    inside, outside = ([{factor.name for factor in t} for t in terms] for terms in (inner, outer))
    kept = [own not in outside or not any(own < other for other in inside) for own in inside]
    return Terms(tuple(term for term, is_kept in zip(inner, kept, strict=True) if is_kept))


def _take_selected_only(tokens: list[Token], hides: bool = False) -> tuple[list[Token], list[Term]]:
    """The tokens with plain brackets in place of each `selected_only()`, and the terms in those.

    With `hides`, a single word takes the place of the brackets and their contents.
    """
    kept: list[Token] = []
    terms: list[Term] = []
    position = 0
    while position < len(tokens):
        token, end = tokens[position], position + 1
        if token.kind == SELECTED_ONLY:
            end = after_brackets(tokens, position + 1)
            inside = [
                replace(own, text="+") if own.is_symbol(",") and not depth else own
                for _, own, depth in with_depth(tokens[position + 2 : end - 1])
            ]
            if not inside:
                raise token.error("selected_only() needs some terms, as in selected_only(union).")
            terms += parse_terms(_take_selected_only(inside)[0]).terms
            bracketed = [tokens[position + 1], *inside, tokens[end - 1]]
            kept += [replace(token, kind="column")] if hides else bracketed
        else:
            if token.kind != "symbol" and symbol_at(tokens, end, "("):  # a call of some function
                end = after_brackets(tokens, end)
            kept += tokens[position:end]
        position = end
    return kept, terms


def _effects(left: Terms, parts: list[Terms]) -> tuple[Factor, ...]:
    """The sets of fixed effects, which stand alone among the regressors."""
    found: dict[frozenset[str], Factor] = {}
    for part, is_allowed in zip([left, *parts], (False, True, True, False), strict=True):
        for term in part.terms:
            for factor in (factor for factor in term if factor.is_effect):
                if len(term) > 1 or not is_allowed:
                    raise factor.token.error(
                        "fe() must be a term of its own, among the controls. For a slope in each "
                        "level write x:C(g)."
                    )
                found.setdefault(frozenset(factor.variables), factor)
    return tuple(found.values())


@dataclass(frozen=True)
class Outcome:
    """The formula for one of several outcomes, and the columns that its outcome uses."""

    formula: str
    variables: tuple[str, ...]


def one_for_each_outcome(text: str, resolver: Resolver) -> dict[str, Outcome]:
    """A formula for each term that is added on the left, by its name."""
    raw = _split_parts(text)[0]
    if len(raw) == 1 and raw[0].text in resolver.source:
        return {raw[0].text: Outcome(text, (raw[0].text,))}
    tokens = resolver.resolve(raw)
    left = parse_terms(tokens)
    is_sum = not any(token.is_symbol("-") and not depth for _, token, depth in with_depth(tokens))
    if not is_sum or len(left.terms) < 2 or any(len(term) > 1 for term in left.terms):
        return {"": Outcome(text, ())}
    rest = text[raw[-1].end :]

    def spelt(factor: Factor) -> str:
        is_own = all(name in resolver.source.own for name in factor.variables)
        is_word = factor.is_column and factor.name.isidentifier()
        return quoted(factor.code) if is_own and not is_word else factor.name

    return {f.name: Outcome(spelt(f) + rest, f.variables) for (f,) in left.terms}


def _split_parts(text: str) -> list[list[Token]]:
    sides, tildes = split(_scan_formula(text), "~")
    if not tildes:
        raise FormulaError(f"The formula {text[:80]!r} has no ~. Its shape is: {SHAPE}")
    if len(tildes) > 1:
        raise tildes[1].error(f"A formula has one ~. {INSTRUMENTS}")
    if not sides[0]:
        raise tildes[0].error("The outcome is missing. Name it before the ~.")
    parts, bars = split(sides[1], "|")
    if len(bars) > 2:
        raise bars[2].error(f"A formula has at most three parts: {SHAPE}")
    for part, opener in zip(parts, [*tildes, *bars], strict=True):
        if not part:
            raise opener.error(f"Nothing follows this {opener.text}. The shape is: {SHAPE}")
    return [sides[0], *parts, [], []][:4]


def _take_markers(
    tokens: list[Token], resolver: Resolver
) -> tuple[list[Token], tuple[Marker, ...]]:
    """Remove the markers that stand as terms of their own."""
    markers: list[Marker] = []
    removed: set[int] = set()
    for position, token, depth in with_depth(tokens):
        if depth or not _opens_marker(tokens, position):
            continue
        end = after_brackets(tokens, position + 1)
        starts_term = position == 0 or symbol_at(tokens, position - 1, "+")
        if starts_term and (end == len(tokens) or symbol_at(tokens, end, "+", "-", ",")):
            markers.append(_marker(token, tokens[position + 2 : end - 1], resolver))
            removed.update(range(position - 1, end))
    for number, marker in enumerate(markers[1:], start=1):
        first = markers[0]
        if marker.kind != first.kind or marker.kind == "select":
            raise marker.token.error(f"The formula has {first.kind}() already. Keep one of them.")
        if len({m.step for m in markers if m.variables == marker.variables} - {None}) > 1:
            raise marker.token.error("The markers give different values of step=. Give step= once.")
        if marker in markers[:number]:
            raise marker.token.error("This marker is repeated. Remove it.")
    kept = [token for position, token in enumerate(tokens) if position not in removed]
    return kept, tuple(markers)


def _marker(name: Token, inside: list[Token], resolver: Resolver) -> Marker:
    arguments, _ = split(inside, ",")
    columns = arguments if name.text == "endog" else arguments[:1]
    for argument in columns:
        if len(argument) != 1 or argument[0].kind != "column":
            raise (argument or [name])[0].error(
                f"{name.text}() takes the name of a column, without quotes. "
                "For an expression, add it to the data as a column first."
            )
    variables = tuple(dict.fromkeys(argument[0].text for argument in columns))
    options: dict[str, Any] = {}
    for position, argument in enumerate(arguments[len(columns) :]):
        place = (argument or [name])[0]
        if symbol_at(argument, 1, "="):
            key, argument = argument[0].text, argument[2:]
        else:
            key = "at" if position == 0 else "side"
        known = ("at", "side", "step") if name.text == "bunch" else ("at", "side")
        if key not in known or key in options:
            hint = nearest(key, set(known) - set(options))
            takes = " and ".join([", ".join(f"{word}=" for word in known[:-1]), f"{known[-1]}="])
            raise place.error(f"{name.text}() takes a column, {takes}, once each.{hint}")
        options[key] = value = _constant(argument, place, resolver)
        is_number = isinstance(value, numbers.Real) and abs(float(value)) < 1e300
        if key == "at" and (not is_number or isinstance(value, bool)):
            raise place.error(f"at= must be a finite number, not {value!r}.")
        is_step = value is None or (is_number and not isinstance(value, bool) and value >= 0)
        if key == "step" and not is_step:
            raise place.error(f"step= must be a positive number, or 0 for none, not {value!r}.")
        if key == "side" and str(value) not in ("None", "above", "below"):
            raise place.error(f"side= must be 'above' or 'below', not {value!r}.")
    step = None if options.get("step") is None else float(options["step"])
    return Marker(
        name.text, variables, name, float(options.get("at", 0)), options.get("side"), step
    )


def _constant(tokens: list[Token], place: Token, resolver: Resolver) -> Any:
    text = " ".join(token.text for token in tokens)
    try:
        if len(tokens) == 3 and tokens[1].is_symbol("/"):
            return float(tokens[0].text) / float(tokens[2].text)
        return resolver.objects[text] if text in resolver.objects else ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError, ArithmeticError):
        raise place.error("Write a number, text in quotes, or a variable that holds one.") from None


def _check_roles(formula: ParsedFormula, raw: list[list[Token]]) -> None:
    if not formula.interest.terms:
        raise raw[1][0].error("Name at least one term of interest after the ~.")
    if raw[3] and formula.kind not in ("select", "endog"):
        raise raw[3][0].error("Instruments need select() or endog() in the second part.")
    regressors = [*formula.interest.terms, *formula.controls.terms]
    for term in [*regressors, *formula.instruments.terms]:
        if term == (formula.outcome,):
            raise term[0].token.error("The outcome cannot explain itself. Remove it here.")
    included = {frozenset(term) for term in regressors}
    for term in formula.instruments.terms:
        if frozenset(term) in included:
            raise term[0].token.error(
                "An instrument must be excluded from the outcome equation. Name it once: "
                "the controls are in the first stage already."
            )
    used = {*formula.interest.variables, *formula.controls.variables}
    for marker in formula.markers:
        for name in marker.variables:
            if name in formula.instruments.variables:
                raise marker.token.error(f"{name!r} cannot be its own instrument.")
            if marker.kind != "select" and name not in used:
                raise marker.token.error(
                    f"{name!r} is not among the terms of interest. Add it after the ~."
                )
