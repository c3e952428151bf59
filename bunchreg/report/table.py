"""A table of text that renders as plain text, HTML, LaTeX, Markdown or a DataFrame."""

import html
import math
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from bunchreg.core.characters import Text, for_console, one_line
from bunchreg.core.docstrings import Documented
from bunchreg.core.files import FilePath, as_path, write_whole
from bunchreg.core.keywords import Numbers
from bunchreg.errors import OptionError
from bunchreg.report import office, word
from bunchreg.report.alignment import Aligned, Row, aligned, star_count
from bunchreg.report.latex import as_latex
from bunchreg.report.markdown import as_markdown

Destination = str | PathLike[str] | None

SUFFIXES = (".txt", ".md", ".html", ".tex", ".csv", ".xlsx", ".docx")
# The columns of p-values in the library's own frames and saved checks.
P_VALUE_COLUMNS = ("p_value", "p_KS", "p_GK", "p_means")
_HANGING = "display:inline-block;width:0;white-space:nowrap"  # so that stars move no digits


def escape_html(text: str) -> str:
    # The span keeps MathJax from pairing two dollar signs.
    return html.escape(text).replace("$", "<span>$</span>")


def _wrap_note(note: str, width: int) -> list[str]:
    """Lines that keep each run of stars beside its level."""
    lines = textwrap.wrap(note.replace("* p<", "*\0p<"), width)
    return [line.replace("*\0p<", "* p<") for line in lines]


def decimals_for(values: Numbers, errors: Numbers = np.nan) -> int:
    """Enough decimals to show the smallest error, or failing that value, to two or three digits."""
    for candidates in (errors, values):
        sizes = np.abs(np.atleast_1d(np.asarray(candidates, dtype=float)))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        if sizes.size:
            power = math.floor(math.log10(max(sizes.min(), 1e-3 * sizes.max())))
            return max(3, 1 - power) if power < 1 else max(0, 3 - power)
    return 3


def number(value: float, decimals: int | None = None) -> str:
    """A number to these decimals; blank for NaN."""
    if math.isnan(value):
        return ""
    decimals = decimals_for(value) if decimals is None else decimals
    if decimals > 9 or 1e12 <= abs(value) < math.inf:
        return f"{value:.3e}"
    text = f"{value:.{decimals}f}"
    return text.removeprefix("-") if float(text) == 0 else text


def p_value(value: float) -> str:
    """Three decimals, or four where three would hide that it is below 0.05."""
    return "<0.001" if value < 0.001 else number(value, 4 if 0.0495 <= value < 0.05 else 3)


def p_phrase(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {p_value(value) or value}"


def _p_value_columns(frame: pd.DataFrame, declared: str | Sequence[str] | None) -> list[Hashable]:
    possible = [
        name
        for name, values in frame.items()
        if values.dtype.kind in "fiu" and values.dropna().between(0, 1).all()
    ]
    if declared is None:
        return [name for name in possible if name in P_VALUE_COLUMNS]
    names: list[Hashable] = [declared] if isinstance(declared, str) else list(declared)
    for name in names:
        if name not in possible:
            raise OptionError(
                f"p_values names {name!r}, which is no column of numbers between 0 and 1. Name "
                "only the frame's columns of p-values."
            )
    return names


def _write(text: str, path: Destination) -> str:
    if path is not None:
        write_whole(path, (text + "\n").encode())
    return text


@dataclass(frozen=True, repr=False, eq=False)
class Table(Documented):
    """A table that prints itself. Every `to_` method returns text, and writes it to a `path`."""

    header: Sequence[Row]
    sections: Sequence[Sequence[Row]]
    title: str = ""
    notes: Sequence[str] = ()
    _numbers: pd.DataFrame | None = None

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        title: str = "",
        notes: Sequence[str] = (),
        *,
        p_values: str | Sequence[str] | None = None,
    ) -> "Table":
        """A table of a frame's columns, with the index as the first.

        Parameters
        ----------
        frame : DataFrame
            The numbers or text.
        title : str, optional
            Shown above the table.
        notes : list of str, optional
            Shown below it.
        p_values : str or list of str, optional
            The columns to print as p-values, such as <0.001. By default they are those that
            bunchreg's own `tidy()` gives, such as `p_value`.
        """
        declared = _p_value_columns(frame, p_values)
        notes = [notes] if isinstance(notes, str) else notes
        columns = [[str(label) for label in frame.index]]
        for name, values in frame.items():
            if values.dtype.kind == "f":
                decimals = decimals_for(values)
                is_p = name in declared
                columns.append([p_value(v) if is_p else number(v, decimals) for v in values])
            else:
                columns.append([f"{v:,}" if values.dtype.kind in "iu" else str(v) for v in values])
        header = [str(frame.index.name or ""), *(str(name).replace("_", " ") for name in frame)]
        return cls([header], [list(zip(*columns, strict=True))], title, notes, frame.copy())

    @property
    def _rows(self) -> list[Row]:
        return [row for section in self.sections for row in section]

    def to_frame(self) -> pd.DataFrame:
        """The numbers behind the table, or for `etable` its cells as printed."""
        if self._numbers is not None:
            return self._numbers.copy()
        titles = self.header[0][1:]
        return pd.DataFrame([row[1:] for row in self._rows], [row[0] for row in self._rows], titles)

    def to_text(self, path: Destination = None) -> str:
        """The table as plain text.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well.
        """
        sections = [self.header, *filter(None, self.sections)]
        # Padding the stars keeps the digits of a column above one another.
        ragged = any(star_count(cell) for row in self._rows for cell in row[1:])

        def cells(row: Row) -> list[str]:
            pad = [
                3 - star_count(cell) - cell.endswith((")", "]")) if ragged else 0 for cell in row
            ]
            return [
                one_line(c) + (" " * p if i else "")
                for i, (c, p) in enumerate(zip(row, pad, strict=True))
            ]

        padded = [[cells(row) for row in section] for section in sections]
        widths = [
            max(map(len, column)) for column in zip(*(r for s in padded for r in s), strict=True)
        ]
        total = sum(widths) + 2 * (len(widths) - 1)
        lines = textwrap.wrap(self.title, max(total, 80))
        for section in padded:
            lines.append("-" * total)
            for label, *rest in section:
                right = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
                lines.append("  ".join([label.ljust(widths[0]), *right]).rstrip())
        lines.append("-" * total)
        lines += [line for note in self.notes for line in _wrap_note(note, max(total, 80))]
        return Text(_write("\n".join(lines), path))

    def _for_console(self) -> "Table":
        """The table in characters that standard output can encode, so that it still lines up."""
        header, *sections = (
            [[for_console(cell) for cell in row] for row in rows]
            for rows in (self.header, *self.sections)
        )
        return Table(header, sections, for_console(self.title), list(map(for_console, self.notes)))

    def to_html(self, path: Destination = None) -> str:
        """The table as HTML, which follows a notebook's light or dark theme.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well.
        """
        numbers, bodies, row = aligned(self), [], 0
        for section in filter(None, self.sections):
            bodies.append("")
            for cells in section:
                own = {n: numbers[row, n] for n in range(len(cells)) if (row, n) in numbers}
                bodies[-1] += _html_row(cells, "td", own)
                row += 1
        # No colours are set, so the table follows a notebook's light or dark theme.
        rule = 'style="border-top:1px solid"'
        parts = [
            '<div class="bunchreg tex2jax_ignore mathjax_ignore" style="margin:0.6em 0">',
            (f"<div><b>{escape_html(self.title)}</b></div>" if self.title else ""),
            '<table style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid;'
            'margin:0.3em 0;table-layout:auto;font-variant-numeric:tabular-nums">',
            f"<thead>{''.join(_html_row(cells, 'th', {}) for cells in self.header)}</thead>",
            *(f"<tbody {rule}>{rows}</tbody>" for rows in bodies),
            "</table>",
            *(
                f'<div style="font-size:90%;max-width:52em">{escape_html(note)}</div>'
                for note in self.notes
            ),
            "</div>",
        ]
        return _write("\n".join(filter(None, parts)), path)

    def to_latex(self, path: Destination = None, *, label: str | None = None) -> str:
        """LaTeX that needs only booktabs, as a floating table when there is a title or `label`.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well.
        label : str, optional
            The key for LaTeX's references.
        """
        return _write(as_latex(self, label), path)

    def to_markdown(self, path: Destination = None) -> str:
        """The table as Markdown.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well.
        """
        return _write(as_markdown(self), path)

    def save(self, path: FilePath) -> None:
        """Write the table as .txt, .md, .html, .tex, .csv, .xlsx or .docx, by the suffix."""
        page = '<!doctype html>\n<meta charset="utf-8">\n'
        texts: dict[str, Callable[[], str]] = {
            ".txt": self.to_text,
            ".md": self.to_markdown,
            ".html": lambda: page + self.to_html(),
            ".tex": self.to_latex,
        }
        files = {".csv": office.as_csv, ".xlsx": office.as_workbook, ".docx": word.as_document}
        suffix = as_path(path).suffix.lower()
        if suffix not in SUFFIXES:
            raise OptionError(
                f"A table cannot be saved as {as_path(path).name!r}. End the name in one of "
                f"{', '.join(SUFFIXES)}."
            )
        write_whole(
            path, files[suffix](self) if suffix in files else (texts[suffix]() + "\n").encode()
        )

    def __repr__(self) -> str:
        return self._for_console().to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _html_row(cells: Row, tag: str, numbers: Mapping[int, Aligned]) -> str:
    parts = []
    for place, cell in enumerate(cells):
        count = star_count(cell) if place else 0
        stars = f'<sup style="{_HANGING}">{"*" * count}</sup>' if count else ""
        # A ch is the width of a digit, and a bracket or a decimal point has about 0.6 of it.
        missing = numbers[place].after if place in numbers else ""
        room = 3 + sum(0.6 if character in ".)" else 1 for character in missing)
        style = f"text-align:{'right' if place else 'left'};padding:2px {room:g}ch 2px 10px"
        if count:  # or a narrow window puts the stars on a line of their own
            style += ";white-space:nowrap"
        text = escape_html(cell[: len(cell) - count]) + stars
        parts.append(f'<{tag} style="{style}">{text}</{tag}>')
    return f'<tr style="background:none">{"".join(parts)}</tr>'
