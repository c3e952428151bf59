"""The manual and the layout keep up with the code."""

import inspect
import pkgutil
import re
import runpy
import subprocess
import sys
from typing import get_args

import pytest
from support.files import ROOT

import bunchreg as br
from bunchreg import api
from bunchreg.core import literals
from bunchreg.estimators.correction.first_steps import FIRST_STEPS
from bunchreg.estimators.correction.outcomes import MODELS

RESULTS = [
    "report.result.Result",
    "report.result.Curve",
    "report.result.Bounds",
    "report.result.kinds.Sensitivity",
    "report.result.kinds.Description",
    "report.result.kinds.Comparison",
    "report.result.placebo.Placebo",
    "estimators.correction.diagnostics.comparison.FirstStepComparison",
    "report.check.Check",
    "report.check.Diagnosis",
    "estimators.baseline.RegressionResult",
    "estimators.correction.result.CorrectionResult",
    "estimators.correction.bounds.BoundsResult",
    "estimators.exogeneity.entry.ExogeneityResult",
    "estimators.ame.result.AMEResult",
    "estimators.selection.result.SelectionResult",
    "estimators.sign.result.SignResult",
]


def test_the_reference_has_every_public_name():
    page = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/api/*.md"))
    for name in [*br.__all__, *RESULTS]:
        assert re.search(rf"^::: bunchreg\.([\w.]*\.)?{name.split('.')[-1]}\b", page, re.M), name


@pytest.mark.parametrize("name", [*br.__all__, *RESULTS])
def test_every_argument_is_documented(name):
    found = pkgutil.resolve_name(f"bunchreg.{name}")
    parts = [found]
    if not inspect.isfunction(found):
        parts += [getattr(found, key) for key in vars(found) if not key.startswith("_")]
    for part in parts:
        if inspect.isroutine(part) or inspect.isclass(part) or isinstance(part, property):
            assert part.__doc__, (name, part)
        if inspect.isfunction(part) or inspect.ismethod(part):
            headings = re.findall(r"^\s*([\w*, ]+?)(?: : .*)?$", part.__doc__, re.M)
            described = {word.strip("* ") for line in headings for word in line.split(",")}
            assert set(inspect.signature(part).parameters) - {"self"} <= described, (name, part)


@pytest.mark.thorough
def test_the_reference_shows_the_defaults_of_the_signatures():
    griffe = pytest.importorskip("griffe")
    pytest.importorskip("mkdocs")
    extensions = griffe.load_extensions(f"{ROOT / 'tools' / 'site_hooks.py'}:SharedKeywords")
    package = griffe.load("bunchreg", search_paths=[ROOT], extensions=extensions)
    page = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/api/*.md"))
    checked = 0
    for path in re.findall(r"^::: bunchreg\.(\S+)", page, re.M):
        found = package[path]
        for part in [found] if found.is_function else found.members.values():
            if not part.is_function or part.name.startswith("_"):
                continue
            real = inspect.signature(pkgutil.resolve_name(part.path)).parameters
            for section in part.docstring.parse("numpy", warnings=False):
                for entry in section.value if section.kind.value == "parameters" else ():
                    if entry.default is not None and not entry.name.startswith("*"):
                        assert eval(str(entry.default)) == real[entry.name].default, part.path
                        checked += 1
    assert checked > 150


def test_the_types_of_fit_list_every_option():
    estimators = [br.correct, br.bounds, br.exogeneity_test, br.ame, br.selection, br.sign_test]
    options = {name for entry in estimators for name in inspect.signature(entry).parameters}
    assert options - {"formula", "data", "split"} == set(api.Options.__annotations__)


def test_each_table_of_choices_matches_its_literal():
    assert list(FIRST_STEPS) == list(get_args(literals.Expectation))
    assert set(MODELS) == set(get_args(literals.OutcomeModel))
    assert set(api._METHODS) == set(get_args(literals.Method))


USER_SCRIPT = """\
import bunchreg as br
data = br.datasets.load("births")
fit = br.correct("bwt ~ cigs | bunch(cigs)", data, vcov="bootstrap", expectation="logistic")
depth: float = fit.sensitivity().breakdown
br.fit("bwt ~ cigs", data, vcov="bootsrap")  # wrong
br.correct("bwt ~ cigs | bunch(cigs)", data, expectation="tobbit")  # wrong
br.correct("bwt ~ cigs | bunch(cigs)", data, clusters="state")  # wrong
fit.sensitivty()  # wrong
rows: str = br.fit("bwt ~ cigs", data).nobs  # wrong
br.fit("bwt ~ cigs", data).sensitivity()  # wrong
br.fit("bwt ~ cigs | bunch(cigs)", data, "correction").sensitivity()
br.etabel(fit)  # wrong
"""


@pytest.mark.thorough
def test_a_type_checker_catches_a_users_mistakes(tmp_path):
    pytest.importorskip("mypy")
    (script := tmp_path / "user.py").write_text(USER_SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = {n for n, line in enumerate(USER_SCRIPT.splitlines(), 1) if "# wrong" in line}
    assert set(map(int, re.findall(r"user\.py:(\d+): error", said))) == wrong, said


def test_the_readme_shows_what_the_quickstart_prints(capsys):
    runpy.run_path(str(ROOT / "vignettes" / "quickstart.py"))
    assert capsys.readouterr().out in (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("d*/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
