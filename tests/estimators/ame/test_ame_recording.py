"""The average marginal effect under the habits with which doses are recorded."""

import numpy as np
import pytest
from support.designs import warns, words
from support.recorded_doses import ame, simulate

import bunchreg as br


@pytest.mark.parametrize("habit", ["sevenths to two places", "2% off the grid"])
@pytest.mark.parametrize("side", [1, -1])
def test_doses_are_snapped_to_their_grid(habit, side):
    data, unit = simulate(habit), 7 if "seven" in habit else 8
    fit = ame(data | {"x": side * data["x"]})
    exact = ame(data | {"x": np.round(unit * data["x"]) / unit})
    assert fit.params["x"] == pytest.approx(side * exact.params["x"], rel=2e-3)
    assert "Snapped:" in words(fit) and "Snapped" not in words(exact)
    assert fit.augment()["bunched"].equals(exact.augment()["bunched"])


@pytest.mark.expects("gap-at-point")
@pytest.mark.parametrize("habit", ["a minimum dose", "a minimum of two steps"])
def test_a_minimum_dose_is_allowed_for(habit):
    fits = [ame(simulate(habit, seed, 60_000)) for seed in range(5)]
    assert np.mean([fit.params["x"] for fit in fits]) == pytest.approx(1, abs=0.2)
    assert all(warns(fit, "as if there were a minimum") for fit in fits)


@pytest.mark.expects("heaped-treatment", "odd-first-dose")
@pytest.mark.parametrize(
    ("habit", "phrase"),
    [
        ("heaps at every 15 steps", "heaps at 0.25"),
        ("heaps among exact doses", "heaps at 0.25"),
        ("small doses rounded up", "smallest treatment value has 1."),
    ],
)
def test_what_cannot_be_corrected_is_named(habit, phrase):
    assert warns(ame(simulate(habit)), phrase)


@pytest.mark.expects("uneven-noise")
def test_noise_that_shrinks_beyond_the_point():
    data = simulate(fan=0.3, n=60_000)
    data["y"] += np.exp(0.15 * (data["y"] - data["x"])) * np.random.default_rng(1).normal(
        size=60_000
    )
    assert warns(ame(data), "noise")
    assert warns(ame(simulate(fan=0.3)), "noise changes with the treatment")


def test_att_warns_far_from_the_point():
    fit = ame(simulate())
    assert not fit.att([0.2, 0.6]).warnings
    with pytest.warns(br.BunchregWarning, match="x = 2 is far from the bunching point"):
        fit.att([0.2, 2])
