"""The user's names for variables, carried into every term, title and foot that mentions them."""

import re
from collections.abc import Mapping, Sequence

from bunchreg.core.characters import Latex, as_label, escape_latex
from bunchreg.errors import OptionError

LEVEL = re.compile(r"(?:C\((?P<wrapped>.+?)(?:, .*)?\)|(?P<bare>.+?))\[(?:T\.)?(?P<level>.*)\]")
_POWER = re.compile(r"I\((?P<name>.+?) ?(?:\*\*|\^) ?(?P<power>[23])\)")
_CALL = re.compile(r"(?:np\.)?(?P<function>log|log2|log10|sqrt|exp|abs)\((?P<name>.+)\)")
_BUNCH = re.compile(r"bunch\((?P<name>.+?)(?P<rest>(?:, at=[^,]+)?\))")
_AT_A_VALUE = re.compile(r"(?P<name>.+?)(?P<rest>(?:: | = ).*)")  # as on a curve or in a split


def factors(term: str) -> list[str]:
    """The parts of an interaction."""
    found, depth = [""], 0
    for character in re.sub(r"::([^:]*)", r"[\1]", term):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and not depth:
            found.append("")
        else:
            found[-1] += character
    return found


def meaning(term: str) -> tuple[str, ...]:
    """A term's factors in any order, whatever the spacing and the marks around a level."""
    tidied = [re.sub(r"\[((?:T\.)?-?\d+)\.0\]$", r"[\1]", factor) for factor in factors(term)]
    tidied = [re.sub(r"^C\((\w+)\)\[", r"\1[", factor) for factor in tidied]
    return tuple(
        sorted(
            factor.replace(" ", "").replace("np.", "").replace("^", "**")
            if "(" in factor
            else factor
            for factor in tidied
        )
    )


def joined(parts: Sequence[str], between: str = "") -> str:
    """Parts as one label, in which any `Latex` stays mathematics."""
    text = between.join(parts)
    if not any(isinstance(part, Latex) for part in parts):
        return text
    return Latex(escape_latex(between).join(map(escape_latex, parts)), text)


class Labels:
    """Gives a name its label. A name with no labelled part stays as it is."""

    def __init__(
        self, labels: Mapping[str, str] | None, spellings: Sequence[Mapping[str, str]] = ()
    ) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise OptionError("labels must be a dict, such as {'cigs': 'Cigarettes a day'}.")
        self._exact = {str(name): as_label(label) for name, label in (labels or {}).items()}
        self._alike = {meaning(name): label for name, label in self._exact.items()}
        # A label for another library's name of a row goes to the row that it shares.
        for own, shared in (pair for each in spellings for pair in each.items()):
            if own in self._exact:
                self._alike.setdefault(meaning(shared), self._exact[own])

    def __call__(self, name: str) -> str:
        found = self._find(name)
        return name if found is None else found

    def _given(self, name: str) -> str | None:
        return self._exact.get(name.strip("`"), self._alike.get(meaning(name)))

    def _find(self, name: str) -> str | None:
        if (label := self._given(name)) is not None:
            return label
        listed, parts = re.split(r", (?![^(\[]*[)\]])", name), factors(name)
        if len(listed) > 1:
            return self._each(listed, ", ")
        if len(parts) > 1 and not any(part.startswith(" ") for part in parts):
            return self._each(parts, " × ")
        name = parts[0] if len(parts) == 1 else name
        if match := LEVEL.fullmatch(name):
            return self._around("", match["wrapped"] or match["bare"], f": {match['level']}")
        if match := _POWER.fullmatch(name):
            return self._around(
                "", match["name"], " squared" if match["power"] == "2" else " cubed"
            )
        if match := _CALL.fullmatch(name):
            return self._around(f"{match['function']}(", match["name"], ")")
        if match := _BUNCH.fullmatch(name):
            return self._around("bunch(", match["name"], match["rest"])
        if match := _AT_A_VALUE.fullmatch(name):
            return self._around("", match["name"], match["rest"])
        return None

    def _each(self, parts: Sequence[str], between: str) -> str | None:
        if all(self._find(part) is None for part in parts):
            return None
        return joined([self(part) for part in parts], between)

    def _around(self, before: str, name: str, after: str) -> str | None:
        label = self._given(name)
        return None if label is None else joined([before, label, after])
