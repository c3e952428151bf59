"""The average marginal effect under the habits with which doses are recorded."""

import grids
import numpy as np
import pytest
from designs import warns, words

import bunchreg as br


def heaped(latent, rng, unit, share):
    return np.where(rng.random(len(latent)) < share, unit * np.round(latent / unit), latent)


def eighths(latent, rng=None):
    return np.round(8 * latent) / 8


# From the latent dose to the recorded one, before it is cut off at zero.
HABITS = {
    "exact": lambda latent, rng: latent,
    "whole steps": eighths,
    "sevenths to two places": lambda latent, rng: (np.round(7 * latent) / 7).round(2),
    "2% off the grid": lambda latent, rng: heaped(latent, rng, 1 / 8, 0.98),
    "a minimum dose": lambda latent, rng: latent * (latent > 0.1),
    "a minimum of two steps": lambda latent, rng: eighths(latent) * (eighths(latent) > 0.2),
    "small doses rounded up": lambda latent, rng: np.where(
        latent > 0, eighths(latent).clip(1 / 8), 0
    ),
    "heaps at every 15 steps": lambda latent, rng: heaped(np.round(60 * latent), rng, 15, 0.5) / 60,
    "heaps among exact doses": lambda latent, rng: heaped(latent, rng, 0.25, 0.3),
}


def simulate(habit="exact", seed=0, n=30_000, fan=0.0, mean=0.5):
    """An effect of 1, with a selection slope of 1."""
    rng = np.random.default_rng(seed)
    latent = rng.normal(mean, 1, n)
    x = HABITS[habit](latent, rng).clip(0)
    y = x + latent + 0.5 * np.exp(fan * latent) * rng.normal(size=n)
    return {"x": x, "y": y, "w": rng.gamma(4, 25, n).round().clip(1)}


def ame(data, **options):
    return br.ame("y ~ x | bunch(x)", data, **{"vcov": "none", **options})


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


def cells():
    for place, habit in enumerate(HABITS):
        for mean in (0.5, -0.5):
            turn = place + (mean < 0)
            yield {
                "habit": habit,
                "mean": mean,
                "fan": 0,
                "side": (-1) ** place,
                "weights": turn % 2,
            }
    for fan in (0.1, 0.3, -0.2):
        yield {"habit": "exact", "mean": 0.5, "fan": fan, "side": 1, "weights": 0}


def sample(cell, seed):
    data = simulate(cell["habit"], seed, fan=cell["fan"], mean=cell["mean"])
    data["x"] = cell["side"] * data["x"]
    options = {"weights": "w" if cell["weights"] else None, "reps": 24, "seed": seed, "n_jobs": 1}
    return grids.observe(lambda: ame(data, vcov="bootstrap", **options), cell["side"])


@pytest.mark.slow
def test_every_cell_is_right_or_loud():
    table = grids.run(sample, cells(), rounds=(8, 100, 200))
    assert grids.report(table).empty
    assert grids.false_alarms(table) <= 0.05
