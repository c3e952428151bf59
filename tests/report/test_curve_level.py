"""A curve's test of a constant does not depend on the outcome's level."""

import pytest
from support.surveyed import FORMULA, surveyed

import bunchreg as br


def test_adding_a_constant_to_the_outcome_changes_nothing():
    data = surveyed(600)
    options = {"thresholds": 10, "reps": 30, "n_jobs": 1, "checks": False}
    low, high = (
        br.selection(FORMULA, data.assign(lw=data.lw + level), **options)
        .asf([12, 13, 14])
        .test("constant")
        for level in (0, 1e7)
    )
    assert high.pvalue == low.pvalue < 0.05
    assert high.tidy().deviation.tolist() == pytest.approx(low.tidy().deviation.tolist(), abs=1e-5)
