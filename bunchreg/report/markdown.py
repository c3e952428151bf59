"""A table as Markdown. Text is never read as markup, in any of the common dialects."""

import re

from bunchreg.core.characters import one_line
from bunchreg.report.alignment import Printable, Row

# Not every dialect lets a backslash escape these, but all of them read entities.
_ENTITIES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", "$": "&#36;", "~": "&#126;", "@": "&#64;"}
)
_NUMBERED = re.compile(r"^(\(?(?:[0-9]+|[A-Za-z]|[ivxlc]+|[IVXLC]+))(?=[.)](?: |$))")


def _inline(text: str) -> str:
    """Text within a line."""
    text = " ".join(one_line(text).splitlines()).strip().translate(_ENTITIES)
    text = re.sub(r"([\\`*_\[\]|{}])", r"\\\1", text)
    if text.count("^") > 1:  # a pair makes a superscript
        text = text.replace("^", "&#94;")
    # A bare address would become a link, with the backslashes in it.
    return re.sub(r"(?i)\b(www)\.", r"\1\\.", text).replace("://", "&#58;//")


def _paragraph(text: str) -> str:
    """Text that starts a line, where it could also open a heading, a list, a rule or a caption."""
    text = _NUMBERED.sub(r"\1\\", _inline(text))
    text = re.sub(r"^[#+-]", r"\\\g<0>", text)
    return re.sub(r"^([Tt]able(?=:)|)([:!%])", lambda m: f"{m[1]}&#{ord(m[2])};", text)


def as_markdown(table: Printable) -> str:
    """A pipe table, with the title above it and a paragraph for each note."""

    def line(row: Row) -> str:
        return "| " + " | ".join(map(_inline, row)) + " |"

    title = _inline(table.title)
    lines = [f"**{title}**", ""] if title else []
    lines += [line(table.header[0]), "|:--|" + "--:|" * (len(table.header[0]) - 1)]
    lines += map(line, [*table.header[1:], *table._rows])
    lines += [f"\n{_paragraph(note)}" for note in table.notes]
    return "\n".join(lines)
