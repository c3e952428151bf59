"""A table as a CSV file or a workbook. Text is never read as a formula."""

import csv
import io
import re

from bunchreg.errors import OptionError
from bunchreg.report.alignment import Printable

_SIGNED_NUMBER = re.compile(r"-(?:[0-9][0-9,]*(?:\.[0-9]+)?(?:e[-+][0-9]+)?%?\**|inf)")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def missing_extra(suffix: str, package: str) -> OptionError:
    return OptionError(
        f"Saving as .{suffix} needs {package}. Run pip install {package}, or install bunchreg "
        f"with its extra [{suffix}]."
    )


def for_xml(text: str) -> str:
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
        raise missing_extra("xlsx", "openpyxl") from None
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
                cell = sheet.cell(line, column, for_xml(text) or None)
                if text:
                    cell.data_type, cell.quotePrefix = "s", True
                cell.font = Font(bold=section is sections[0] or section is table.header)
                cell.alignment = Alignment(horizontal="right" if column > 1 else "left")
                cell.border = Border(bottom=Side("thin" if is_ruled else None))
    for column, cells in enumerate(zip(*table.header, *table._rows, strict=True), 1):
        sheet.column_dimensions[get_column_letter(column)].width = min(max(map(len, cells)), 60) + 3
    book.save(stream)
    return stream.getvalue()
