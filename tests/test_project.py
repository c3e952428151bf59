"""The manual and the layout keep up with the code."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import bunchreg as br

ROOT = Path(__file__).parents[1]


def test_the_reference_names_every_public_function_and_option():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in br.__all__:
        found = getattr(br, name)
        options = inspect.signature(found).parameters if inspect.isfunction(found) else []
        assert [word for word in (name, *options) if not re.search(rf"\b{word}\b", page)] in (
            [],
            ["more"],
        )


def test_the_readme_shows_what_the_quickstart_prints(capsys):
    runpy.run_path(str(ROOT / "vignettes" / "quickstart.py"))
    assert capsys.readouterr().out in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("d*/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_imports_follow_the_layout():
    backends = {"ame", "baseline", "correction", "exogeneity", "selection", "sign"}
    for path in (ROOT / "bunchreg").rglob("*.py"):
        place = path.relative_to(ROOT / "bunchreg").with_suffix("").parts
        imported = re.findall(
            r"^\s*(?:from|import) ([\w.]+)", path.read_text(encoding="utf-8"), re.MULTILINE
        )
        for module in (name.split(".") for name in imported):
            assert module[0] != "formulaic" or place[0] == "formula", path
            if (
                module[:2] == ["bunchreg", "estimators"]
                and place[0] == "estimators"
                and backends & set(module[2:3])
            ):
                assert module[2] == place[1], path
            if module[0] == "bunchreg" and place[0] == "numerics":
                assert module[1] in ("arrays", "errors", "numerics"), path
