"""A program written against a release keeps working, and gets the same numbers from sound fits."""

import json
import pkgutil

import pytest
from reference import release
from support.files import REFERENCE

import bunchreg as br

FILES = sorted(REFERENCE.glob("release_*.json"))
RELEASES = [json.loads(path.read_text()) for path in FILES]


def assert_still_callable(released, current):
    for name, before in released.items():
        now = current[name]
        assert [p for p in before if p not in now] == [], name
        positional = [p for p in before if p[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert [p for p in now if p not in before and p[2] is None] == [], name


def test_public_names_and_keywords():
    for released in RELEASES:
        assert_still_callable(released["functions"], release.functions())


def test_tables_tests_and_checks():
    current = release.helpers()
    for released in RELEASES:
        for kind, before in released["helpers"].items():
            assert_still_callable(before, current[kind])


@pytest.mark.parametrize("method", release.CALLS)
def test_results(method):
    fit = release.fitted(method)
    now = release.snapshot(fit)
    for before in filter(None, (released["methods"].get(method) for released in RELEASES)):
        assert_still_callable(before["members"], now["members"])
        assert now["tidy"] == before["tidy"]
        for frame in ("glance", "augment"):
            assert [column for column in now[frame] if column in before[frame]] == before[frame]
        term, value = before["estimate"]
        assert fit.params[term] == pytest.approx(value, rel=1e-6)


# Those of release 0.2.0's reference that 0.3.0's no longer gives.
OLDER_PATHS = [
    "characters.Latex",
    "studies.monte_carlo",
    "estimators.correction.bounds.bounds",
    "estimators.correction.bounds.BoundsResult",
    "estimators.baseline.RegressionResult",
    "report.result.Result",
    "report.result.Curve",
    "report.result.Bounds",
]


def test_each_path_in_a_released_reference_still_imports():
    paths = [path for released in RELEASES for path in released.get("paths", ())]
    current = {pkgutil.resolve_name(path) for path in release.paths()}
    assert len(paths) > 30
    for path in [*paths, *(f"bunchreg.{path}" for path in OLDER_PATHS)]:
        assert pkgutil.resolve_name(path) in current, path


def test_a_wald_test_is_of_the_class_that_release_0_2_0_named():
    test = release.fitted("ols").wald_test("cigs")
    assert isinstance(test, pkgutil.resolve_name("bunchreg.inference.wald.WaldTest"))


def test_released_codes_keep_their_kind_and_can_be_ignored(births):
    codes = {
        code: kind for released in RELEASES for code, kind in released.get("codes", {}).items()
    }
    assert len(codes) > 70 and codes.items() <= release.codes().items()
    assert br.fit("bwt ~ cigs", births, ignore=list(codes)).nobs == len(births)
