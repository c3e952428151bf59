"""Brings the notebooks, data cards and changelog into the site, and sets its mathematics."""

import html
import io
import re
import textwrap
import zipfile
from pathlib import Path

import griffe
import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

from bunchreg.core.docstrings import completed
from bunchreg.core.keywords import DOCUMENTATION

ROOT = Path(__file__).parents[1]
_PRIME = re.compile(r"<msup>(<mi>[^<]*</mi>)(<mi>&#x02032;</mi>)</msup>")
_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_ENTRY = re.compile(r"^(\w+(?:, \w+)*)( : .*)?((?:\n    .*)*)", re.MULTILINE)
_CARD = '<a class="card" href="../vignettes/{name}/">{image}<b>{title}</b><br>{time}</a>'
_ARCHIVE = "bunchreg-notebooks.zip"
_DOWNLOAD = (
    "[Download this notebook]({name}), or [all the notebooks](" + _ARCHIVE + "). "
    "Those that compare with a paper's tables read files that only the second download has."
)


def _one_entry_each(match: re.Match[str]) -> str:
    """Entries whose default the parser takes from the signature.

    It would give `a, b : int` the default of `a` twice, and `{"x", "y"}` the default "x".
    """
    kind = re.sub(r"\{(.*?)\}", lambda choices: choices[1].replace(", ", " or "), match[2] or "")
    return "\n".join(f"{name}{kind}{match[3]}" for name in match[1].split(", "))


class SharedKeywords(griffe.Extension):
    """Fills in the arguments that are documented once, as `help()` shows them."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if func.docstring is not None:
            shared = DOCUMENTATION.replace("\n    ", "\n")
            func.docstring.value = func.docstring.value.replace("{common}", shared)
            if func.parent is not None and func.parent.is_class:
                names = [parameter.name for parameter in func.parameters]
                func.docstring.value = completed(func.docstring.value, names)
            func.docstring.value = _ENTRY.sub(_one_entry_each, func.docstring.value)


def _wrap_printed_lines(notebook: nbformat.NotebookNode) -> None:
    """Jupyter wraps a long warning, but a block of code on a page does not."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                lines = output.text.splitlines()
                output.text = "\n".join(textwrap.fill(line, 90) for line in lines)


def _archive() -> bytes:
    """The notebooks and the files that they read, in the repository's folders."""
    patterns = ["vignettes/*.*", "vignettes/studies/*.csv", "datasets/published/*.csv"]
    with zipfile.ZipFile(held := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for pattern in [*patterns, "datasets/README.md", "LICENSE"]:
            for path in filter(Path.is_file, sorted(ROOT.glob(pattern))):
                archive.write(path, Path("bunchreg-notebooks") / path.relative_to(ROOT))
    return held.getvalue()


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that live outside docs/, and a gallery of the notebooks."""

    def add(name: str, content: str | bytes) -> None:
        files.append(File.generated(config, name, content=content))

    for path in [ROOT / "CHANGELOG.md", *ROOT.glob("datasets/*.md")]:
        text = path.read_text(encoding="utf-8")
        add(path.relative_to(ROOT).as_posix(), re.sub(r"\]\((\.\./)?docs/", r"](\1", text))
    cards = []
    for path in sorted(ROOT.glob("vignettes/*.ipynb")):
        notebook, name = nbformat.read(path, as_version=4), path.stem
        _wrap_printed_lines(notebook)
        text, found = MarkdownExporter().from_notebook_node(notebook, {"unique_key": name})
        text = re.sub(r"\]\(\.\./docs/", "](../", text).replace(".ipynb)", ".md)")
        heading, _, body = text.partition("\n")
        add(f"vignettes/{name}.md", f"{heading}\n\n{_DOWNLOAD.format(name=path.name)}\n{body}")
        add(f"vignettes/{path.name}", path.read_bytes())
        for picture, content in found["outputs"].items():
            add(f"vignettes/{picture}", content)
        image = "".join(f'<img src="../vignettes/{p}" alt="">' for p in list(found["outputs"])[:1])
        title = html.escape(notebook.cells[0].source.splitlines()[0].lstrip("# "))
        time = "".join(re.findall(r"runs in about \d+ seconds", notebook.cells[0].source))
        cards.append(_CARD.format(name=name, image=image, title=title, time=time.capitalize()))
    add(f"vignettes/{_ARCHIVE}", _archive())
    opening = f"# Notebooks\n\nRead them here, or [download them all](vignettes/{_ARCHIVE})."
    opening += " [The exercises](exercises.md) suggest an order for a course."
    add("gallery.md", f'{opening}\n\n<div class="gallery">{"".join(cards)}</div>\n')
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository, where docs/ lies beside the other folders."""
    if "/" in page.file.src_uri:
        return markdown
    # In a table, GitHub needs a bar in code to be escaped, and the site would show the backslash.
    markdown = re.sub(r"`[^`\n]*`", lambda code: code[0].replace("\\|", "|"), markdown)
    markdown = re.sub(r"\]\(\.\./(vignettes|datasets|CHANGELOG)", r"](\1", markdown)
    return markdown.replace(".ipynb)", ".md)")


def on_page_content(content: str, **_: object) -> str:
    """MathML needs no script, so the site reads the same offline."""

    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    # A prime is raised already. Raised again, it shrinks to a dot in most fonts.
    return _PRIME.sub(r"\1\2", _MATHEMATICS.sub(mathml, content))
