"""Any text, in the characters that pdflatex or a narrow console can take."""

import re
import sys
import unicodedata

_GREEK_IN_LATEX = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi"}
_GREEK_IN_LATEX |= {"Psi", "Omega"}
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_MATHEMATICS = dict(
    zip(
        "→←↔⇒⇐⇔↑↓≤≥≠≈≡∼≪≫∝±∓×÷·∞∑∏∫∂∇√∈∉⊂⊆∩∪∅∀∃∧∨¬⊥ℓ∘∗⋅†‡",
        [
            "rightarrow",
            "leftarrow",
            "leftrightarrow",
            "Rightarrow",
            "Leftarrow",
            "Leftrightarrow",
            "uparrow",
            "downarrow",
            "le",
            "ge",
            "ne",
            "approx",
            "equiv",
            "sim",
            "ll",
            "gg",
            "propto",
            "pm",
            "mp",
            "times",
            "div",
            "cdot",
            "infty",
            "sum",
            "prod",
            "int",
            "partial",
            "nabla",
            "surd",
            "in",
            "notin",
            "subset",
            "subseteq",
            "cap",
            "cup",
            "emptyset",
            "forall",
            "exists",
            "wedge",
            "vee",
            "neg",
            "perp",
            "ell",
            "circ",
            "ast",
            "cdot",
            "dagger",
            "ddagger",
        ],
        strict=True,
    )
)
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"$\\{name}$" for character, name in _MATHEMATICS.items()},
    **{
        character: f"\\{name}{{}}"
        for character, name in zip(
            "\\~^<>|`€£¥¢°§¶©®™…•‰¡¿ßæÆœŒøØłŁı",
            [
                "textbackslash",
                "textasciitilde",
                "textasciicircum",
                "textless",
                "textgreater",
                "textbar",
                "textasciigrave",
                "texteuro",
                "pounds",
                "textyen",
                "textcent",
                "textdegree",
                "S",
                "P",
                "textcopyright",
                "textregistered",
                "texttrademark",
                "dots",
                "textbullet",
                "textperthousand",
                "textexclamdown",
                "textquestiondown",
                "ss",
                "ae",
                "AE",
                "oe",
                "OE",
                "o",
                "O",
                "l",
                "L",
                "i",
            ],
            strict=True,
        )
    },
    # After \\ or a rule, LaTeX would read these as the start of an optional argument.
    **{character: "{" + character + "}" for character in "[]*"},
    **dict(zip('–—‘’“”«»"', ["--", "---", "`", "'", "``", "''", "``", "''", "''"], strict=True)),
    **dict(zip("đĐðÐþÞ⁄", ["d", "D", "d", "D", "th", "Th", "/"], strict=True)),
    "−": "$-$",
    "′": "$'$",
    "ς": r"$\varsigma$",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_PLAIN = dict(
    zip(
        "→←≤≥≠≈−×′–—…∞",
        ["->", "<-", "<=", ">=", "!=", "~", "-", "x", "'", "-", "-", "...", "inf"],
        strict=True,
    )
)


def one_line(text: str) -> str:
    """Without line breaks or tabs."""
    return re.sub(r"[\r\n\t]+", " ", text)


def _greek_name(character: str) -> str | None:
    words = unicodedata.name(character, "").split()
    if len(words) != 4 or words[0] != "GREEK" or words[2] != "LETTER":
        return None
    name = words[3].lower().replace("lamda", "lambda")
    return name.capitalize() if words[1] == "CAPITAL" else name


def escape_latex(text: str) -> str:
    """ASCII that prints `text` with no package. A character with no LaTeX shows its code point."""
    if isinstance(text, Latex):
        return text.source
    return "".join(map(_in_latex, unicodedata.normalize("NFC", one_line(text))))


def _in_latex(character: str) -> str:
    if character in _LATEX or character in _LIKE_LATIN:
        return _LATEX.get(character) or _LIKE_LATIN[character]
    if " " <= character <= "~":
        return character
    if (name := _greek_name(character)) and ("α" <= character <= "ω" or name in _GREEK_IN_LATEX):
        return f"$\\{name}$"
    kind, parts = unicodedata.decomposition(character)[:4], unicodedata.normalize("NFKD", character)
    if parts != character:
        base = "".join(_in_latex(part) for part in parts if not unicodedata.combining(part))
        if kind in ("<sub", "<sup"):
            inside = (
                base.strip("$") if base.count("$") == 2 or base.isdigit() else f"\\mbox{{{base}}}"
            )
            inside = inside if len(inside) == 1 else f"{{{inside}}}"
            return f"${'_' if kind == '<sub' else '^'}{inside}$"
        for mark in parts if base.isalpha() else ():
            base = f"\\{_ACCENTS[mark]}{{{base}}}" if mark in _ACCENTS else base
        return base
    if unicodedata.category(character)[0] in "CMZ":
        return " " if character.isspace() else ""
    return f"{{[}}U+{ord(character):04X}{{]}}"


def _can_print(text: str) -> bool:
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return False
    return True


def for_console(text: str) -> str:
    """`text`, with whatever standard output cannot encode spelt out."""
    if _can_print(text):
        return text
    return "".join(character if _can_print(character) else _spelt(character) for character in text)


def _spelt(character: str) -> str:
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _PLAIN.get(character) or _greek_name(character) or plain or f"[U+{ord(character):04X}]"


class Text(str):
    """Text that can be printed on any console."""

    def __str__(self) -> str:
        return for_console(self[:])


class Latex(str):
    r"""A label with mathematics. LaTeX gets it unescaped, and every other format gets `text`.

    Parameters
    ----------
    source : str
        LaTeX, used as it is.
    text : str, optional
        What to show elsewhere; by default the source.

    Examples
    --------
    >>> import bunchreg as br
    >>> beta = br.Latex(r"$\beta$", text="β")
    >>> print(beta, beta.source)
    β $\beta$
    """

    source: str

    def __new__(cls, source: str, text: str | None = None) -> "Latex":
        label = super().__new__(cls, source if text is None else text)
        label.source = source
        return label


def as_label(value: object) -> str:
    """Anything as text, except that `Latex` stays what it is."""
    return value if isinstance(value, Latex) else str(value)
