"""A table as LaTeX that needs no package but booktabs."""

import re

from bunchreg.core.characters import Latex, escape_latex
from bunchreg.errors import OptionError
from bunchreg.report.alignment import Aligned, Printable, aligned, is_numeric, star_count

_GAP = r"@{\hspace{1.1em}}"  # with a closing bracket's width, this leaves room for three stars


def as_latex(table: Printable, label: str | None) -> str:
    """The tabular with its notes, inside a table environment when there is a title or `label`."""
    if label is not None and not re.fullmatch(r"[A-Za-z0-9:._/+ -]*", label):
        raise OptionError(f"label={label!r} is no LaTeX key. Use letters, digits and : . _ -")
    # The tabular is measured, so that a wide one is set smaller and the notes take its width.
    lines = [
        r"\begingroup",
        r"\def\tablebody{%",
        *_tabular(table),
        "}%",
        r"\sbox0{\tablebody}%",
        r"\ifdim\wd0>\linewidth\footnotesize\sbox0{\tablebody}\fi",
        r"\ifdim\wd0>\linewidth\let\footnotesize\scriptsize\scriptsize\sbox0{\tablebody}\fi",
        r"\noindent\begin{minipage}{\wd0}\usebox0\par\smallskip\footnotesize\raggedright",
        *(_note(note) + r"\par" for note in table.notes),
        r"\end{minipage}\endgroup",
    ]
    if table.title or label:
        opening = [
            r"\begin{table}[htbp]",
            r"\centering",
            f"\\caption{{{escape_latex(table.title)}}}",
            *([f"\\label{{{label}}}"] if label else []),
            r"\smallskip",
        ]
        lines = [*opening, *lines, r"\end{table}"]
    return "\n".join(lines)


def _tabular(table: Printable) -> list[str]:
    def line(texts: list[str]) -> str:
        # booktabs would take a leading bracket for the rule's trimming.
        return ("{}" if texts[0].startswith("(") else "") + " & ".join(texts) + r" \\"

    numbers, count = aligned(table), len(table.header[0]) - 1
    lines = [f"\\begin{{tabular}}{{@{{}}l{_GAP}*{{{count}}}{{c{_GAP}}}}}", r"\toprule"]
    lines += [line([escape_latex(text) for text in cells]) for cells in table.header]
    row = 0
    for section in filter(None, table.sections):
        lines.append(r"\midrule")
        for label, *cells in section:
            texts = [_cell(text, numbers.get((row, n))) for n, text in enumerate(cells, 1)]
            lines.append(line([escape_latex(label), *texts]))
            row += 1
    return [*lines, r"\bottomrule", r"\end{tabular}%"]


def _cell(text: str, number: Aligned | None) -> str:
    if not is_numeric(text):
        return escape_latex(text)
    stars = "*" * star_count(text)
    shown = _signed(text.removesuffix(stars)) + (f"\\rlap{{$^{{{stars}}}$}}" if stars else "")
    if number is None:
        return shown
    # Each number ends, with its padding, at the right of one blank, so their points line up.
    return f"{_space(number.widest)}\\llap{{{shown}{_space(number.after)}}}"


def _signed(digits: str) -> str:
    return escape_latex(digits).replace("-", "$-$").replace("inf", r"$\infty$")


def _space(characters: str) -> str:
    """A blank as wide as these characters."""
    return f"\\hphantom{{{_signed(characters)}}}" if characters else ""


def _note(note: str) -> str:
    text = escape_latex(note)
    if isinstance(note, Latex):
        return text
    # Each run of stars is raised, and stays on the line of its level.
    return re.sub(
        r"((?:\{\*\})+) p\\textless\{\}", lambda m: f"$^{{{'*' * m[1].count('*')}}}p<{{}}$", text
    )
