"""The coverage of the first step on ranks, where its model is true."""

import itertools

import pytest
from support.designs import covers, repeat
from support.ranked import FORMULA, RECORDINGS, ranked

import bunchreg as br

CASES = {
    f"{recording}, {share:.0%}": ({"recording": recording, "share": share}, "", {})
    for recording, share in itertools.product(RECORDINGS, (0.1, 0.5, 0.85))
} | {
    "weights and clusters": (
        {"within": 0.2, "towns": 200},
        "",
        {"weights": "w", "cluster": "town"},
    ),
    "fixed effects": ({"within": 0.2, "recording": "heaped"}, " + fe(town)", {}),
    "little noise": ({"noise": 0.1}, "", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_coverage(case, record):
    settings, more, options = CASES[case]

    def outcome(seed):
        data = ranked(4000, seed, **settings)
        fit = br.correct(FORMULA + more, data, expectation="ranks", **options)
        return covers(fit, "x", 1), fit.params["x"] - 1, fit.std_errors["x"], bool(fit.warnings)

    coverage, bias, error, warned = repeat(outcome, 400).mean(axis=0)
    record(case, coverage=coverage, bias=bias / error, warned=warned)
    assert 0.92 <= coverage <= 0.98 and warned < 0.02
