"""A table as a CSV file, a workbook or a Word document. Text is never read as a formula."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Protocol

from bunchreg.errors import OptionError

_SIGNED_NUMBER = re.compile(r"-(?:[0-9][0-9,]*(?:\.[0-9]+)?(?:e[-+][0-9]+)?%?\**|inf)")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Printable(Protocol):
    """What these formats read of a table."""

    @property
    def title(self) -> str: ...
    @property
    def header(self) -> Sequence[Sequence[str]]: ...
    @property
    def sections(self) -> Sequence[Sequence[Sequence[str]]]: ...
    @property
    def _rows(self) -> Sequence[Sequence[str]]: ...
    @property
    def notes(self) -> Sequence[str]: ...


def _missing(suffix: str, package: str) -> OptionError:
    return OptionError(
        f"Saving as .{suffix} needs {package}. Run pip install {package}, or install bunchreg "
        f"with its extra [{suffix}]."
    )


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub(" ", str(text))


def _inert(text: str, may_be_number: bool) -> str:
    """An apostrophe keeps a spreadsheet from running what follows."""
    is_live = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return (
        "'" if is_live and not (may_be_number and _SIGNED_NUMBER.fullmatch(text)) else ""
    ) + text


def as_csv(table: Printable) -> bytes:
    """The cells as printed, with the title above and the notes below."""
    stream, blank = io.StringIO(), [""] * (len(table.header[0]) - 1)
    rows = [*([[table.title, *blank]] if table.title else []), *table.header, *table._rows]
    csv.writer(stream).writerows(
        [_inert(cell, place > 0) for place, cell in enumerate(row)]
        for row in [*rows, *([note, *blank] for note in table.notes)]
    )
    return stream.getvalue().encode("utf-8-sig")  # without the mark, Excel misreads Greek


def as_workbook(table: Printable) -> bytes:
    """One sheet of text cells, since a spreadsheet would read (0.05) as a negative number."""
    try:
        from openpyxl import Workbook
        from openpyxl.styles import Alignment, Border, Font, Side
        from openpyxl.utils import get_column_letter
    except ImportError:
        raise _missing("xlsx", "openpyxl") from None
    book, stream = Workbook(), io.BytesIO()
    sheet = book.active
    sheet.title = "Table"
    sections = [
        ([[table.title]] if table.title else []),
        table.header,
        *table.sections,
        [[note] for note in table.notes],
    ]
    line = 0
    for section in sections:
        for place, row in enumerate(section, 1):
            line += 1
            is_ruled = place == len(section) and len(row) > 1
            for column, text in enumerate(row, 1):
                cell = sheet.cell(line, column, _clean(text) or None)
                if text:
                    cell.data_type, cell.quotePrefix = "s", True
                cell.font = Font(bold=section is sections[0] or section is table.header)
                cell.alignment = Alignment(horizontal="right" if column > 1 else "left")
                cell.border = Border(bottom=Side("thin" if is_ruled else None))
    for column, cells in enumerate(zip(*table.header, *table._rows, strict=True), 1):
        sheet.column_dimensions[get_column_letter(column)].width = min(max(map(len, cells)), 60) + 3
    book.save(stream)
    return stream.getvalue()


def as_document(table: Printable) -> bytes:
    """A Word table with a rule beneath each section."""
    try:
        import docx
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.oxml import parse_xml
        from docx.oxml.ns import nsdecls
        from docx.shared import Pt
    except ImportError:
        raise _missing("docx", "python-docx") from None
    document, stream = docx.Document(), io.BytesIO()
    if table.title:
        document.add_paragraph().add_run(_clean(table.title)).bold = True
    grid = document.add_table(0, len(table.header[0]))
    for section in (table.header, *table.sections):
        for place, row in enumerate(section, 1):
            sides = ["top"] if section is table.header and place == 1 else []
            sides += ["bottom"] if place == len(section) else []
            rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
            for column, (cell, text) in enumerate(zip(grid.add_row().cells, row, strict=True)):
                paragraph = cell.paragraphs[0]
                paragraph.add_run(_clean(text)).bold = section is table.header
                paragraph.paragraph_format.space_after = Pt(1)
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if column else None
                borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{rules}</w:tcBorders>")
                cell._tc.get_or_add_tcPr().append(borders)
    for note in table.notes:
        document.add_paragraph().add_run(_clean(note)).font.size = Pt(9)
    document.save(stream)
    return stream.getvalue()
