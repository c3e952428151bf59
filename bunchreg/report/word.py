"""A table as a Word document, set as a journal sets it."""

import io
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bunchreg.report.alignment import Aligned, Printable, aligned, is_numeric
from bunchreg.report.office import for_xml, missing_extra

if TYPE_CHECKING:
    from docx.document import Document
    from docx.table import _Cell

# Lengths are in points, and the widths of text in ems of Times New Roman.
_PAGE, _MARGIN, _PADDING = (612.0, 792.0), 72.0, 4.0
_WIDEST_LABEL, _WIDEST_TEXT = 20.0, 8.0  # longer ones wrap
_SETTINGS = [(11, False), (10, False), (9, False), (10, True), (9, True)]  # size, and landscape


@dataclass(frozen=True)
class _Layout:
    """How the table is put on the page."""

    size: int
    is_landscape: bool
    widths: list[float]
    panels: list[list[int]]  # the columns of each part; every part starts with the labels

    @property
    def page(self) -> tuple[float, float]:
        return (_PAGE[1], _PAGE[0]) if self.is_landscape else _PAGE


def _printed(text: str) -> str:
    return text.replace("-", "−").replace("inf", "∞") if is_numeric(text) else for_xml(text)


def _width(text: str) -> float:
    """About how wide the text is, erring on the wide side."""

    def of(character: str) -> float:
        if character in " .,:;()[]iljtfrI":
            return 0.33
        if character in "mwMW%@→" or unicodedata.east_asian_width(character) in "WF":
            return 1.0
        return 0.5 if character.islower() or character.isdigit() or character == "*" else 0.72

    return sum(map(of, text))


def _sides(numbers: Mapping[tuple[int, int], Aligned], column: int) -> tuple[float, float]:
    """The room that a column's numbers need on each side of the decimal point."""
    own = [number for (_, place), number in numbers.items() if place == column]
    left = max((_width(one.whole.replace("-", "−")) for one in own), default=0)
    return left, max((_width(one.rest + one.stars) for one in own), default=0)


def _layout(table: Printable, numbers: Mapping[tuple[int, int], Aligned]) -> _Layout:
    """The first setting at which the table fits, or else the last, with the columns in panels."""

    def needed(text: str, column: int) -> float:
        whole = _width(_printed(text))
        if is_numeric(text):
            return whole
        if not column:
            return min(whole, _WIDEST_LABEL)
        longest_word = max(map(_width, text.split()), default=0)
        return min(whole, max(min(longest_word, _WIDEST_LABEL), _WIDEST_TEXT))

    ems = [
        max(sum(_sides(numbers, column)), *(needed(text, column) for text in cells))
        for column, cells in enumerate(zip(*table.header, *table._rows, strict=True))
    ]
    for size, is_landscape in _SETTINGS:
        widths = [(em + 0.3) * size + 2 * _PADDING for em in ems]
        room = _PAGE[is_landscape] - 2 * _MARGIN
        if sum(widths) <= room:
            break
    panels = [[0]]
    for column in range(1, len(widths)):
        if len(panels[-1]) > 1 and sum(widths[n] for n in [*panels[-1], column]) > room:
            panels.append([0])
        panels[-1].append(column)
    return _Layout(size, is_landscape, widths, panels)


def as_document(table: Printable) -> bytes:
    """The title, the table between three rules, and the notes at the table's width."""
    try:
        import docx
        from docx.enum.section import WD_ORIENT
        from docx.shared import Pt
    except ImportError:
        raise missing_extra("docx", "python-docx") from None
    numbers = aligned(table)
    layout = _layout(table, numbers)
    document, stream = docx.Document(), io.BytesIO()
    page, style = document.sections[0], document.styles["Normal"]
    page.orientation = WD_ORIENT.LANDSCAPE if layout.is_landscape else WD_ORIENT.PORTRAIT
    page.page_width, page.page_height = (Pt(length) for length in layout.page)
    page.left_margin = page.right_margin = Pt(_MARGIN)
    style.font.name, style.font.size = "Times New Roman", Pt(layout.size)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(2), 1
    for place, columns in enumerate(layout.panels):
        title = f"{table.title} (continued)".strip() if place else table.title
        if title:
            paragraph = document.add_paragraph()
            paragraph.add_run(for_xml(title)).bold = True
            paragraph.paragraph_format.keep_with_next = True
            paragraph.paragraph_format.space_before = Pt(14 if place else 0)
        _add_panel(document, table, numbers, layout, columns)
    spare = layout.page[0] - 2 * _MARGIN - sum(layout.widths[n] for n in layout.panels[-1])
    for note in table.notes:
        text = for_xml(note).replace("* p<", "*\N{NO-BREAK SPACE}p<")
        paragraph = document.add_paragraph()
        paragraph.add_run(text).font.size = Pt(min(9, layout.size - 1))
        paragraph.paragraph_format.right_indent = Pt(max(spare, 0))
        paragraph.paragraph_format.space_before = Pt(2)
    document.save(stream)
    return stream.getvalue()


def _add_panel(
    document: "Document",
    table: Printable,
    numbers: Mapping[tuple[int, int], Aligned],
    layout: _Layout,
    columns: Sequence[int],
) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    grid = document.add_table(0, len(columns))
    grid.autofit = False
    margins = "".join(
        f'<w:{side} w:w="{20 * _PADDING:.0f}" w:type="dxa"/>' for side in ("left", "right")
    )
    look = grid._tbl.tblPr.xpath("w:tblLook")[0]  # the schema puts the margins just before it
    look.addprevious(_element("tblCellMar", margins))
    stops = {}
    for own, column in zip(grid.columns, columns, strict=True):
        own.width, (left, right) = Pt(layout.widths[column]), _sides(numbers, column)
        stops[column] = (layout.widths[column] - 2 * _PADDING + (left - right) * layout.size) / 2
    rows, top = [*table.header, *table._rows], len(table.header)
    starts = {top + sum(map(len, table.sections[:n])) for n in range(len(table.sections))}
    for place, texts in enumerate(rows):
        line = grid.add_row()
        if place < top:  # repeated on each page
            line._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        for cell, column in zip(line.cells, columns, strict=True):
            _rule(cell, place == 0, place == top - 1, place == len(rows) - 1)
            paragraph = cell.paragraphs[0]
            is_value = column > 0 and place >= top
            paragraph.add_run(_printed(texts[column]) if is_value else for_xml(texts[column]))
            form = paragraph.paragraph_format
            form.space_before = Pt(6 if place in starts or place == 0 else 0)
            form.keep_with_next = True
            if (place - top, column) in numbers:  # in a table, Word needs no tab character
                form.tab_stops.add_tab_stop(Pt(stops[column]), WD_TAB_ALIGNMENT.DECIMAL)
            elif column:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER


def _element(tag: str, content: str) -> object:
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    return parse_xml(f"<w:{tag} {nsdecls('w')}>{content}</w:{tag}>")


def _rule(cell: "_Cell", is_first: bool, ends_header: bool, is_last: bool) -> None:
    """Heavy rules above and below the table, and a light one under the header."""
    sizes = {"top": 8 if is_first else 0, "bottom": 8 if is_last else 4 if ends_header else 0}
    rules = [f'<w:{side} w:val="single" w:sz="{size}"/>' for side, size in sizes.items() if size]
    if rules:
        cell._tc.get_or_add_tcPr().append(_element("tcBorders", "".join(rules)))
