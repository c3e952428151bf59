"""A program written against a release keeps working, and gets the same numbers from sound fits."""

import json
from pathlib import Path

import pytest
from reference import release

FILES = sorted((Path(__file__).parent / "reference").glob("release_*.json"))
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
    for before in (released["methods"][method] for released in RELEASES):
        assert_still_callable(before["members"], now["members"])
        assert now["tidy"] == before["tidy"]
        for frame in ("glance", "augment"):
            assert [column for column in now[frame] if column in before[frame]] == before[frame]
        term, value = before["estimate"]
        assert fit.params[term] == pytest.approx(value, rel=1e-6)
