"""Right, or loud: average marginal effects under the habits with which doses are recorded."""

import pytest
from support import grids
from support.figures import FOLDER, read_cases
from support.recorded_doses import HABITS, ame, simulate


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


# With fan=-0.2 the effect is biased and few fits warn. The others have intervals that are too wide.
KNOWN_SHORTFALLS = {
    "exact": {
        "habit=exact, mean=0.5, fan=0, side=1, weights=0",
        "habit=exact, mean=0.5, fan=0.1, side=1, weights=0",
        "habit=exact, mean=0.5, fan=-0.2, side=1, weights=0",
    },
    "whole steps": {
        "habit=whole steps, mean=0.5, fan=0, side=-1, weights=1",
        "habit=whole steps, mean=-0.5, fan=0, side=-1, weights=0",
    },
    "sevenths to two places": {
        "habit=sevenths to two places, mean=0.5, fan=0, side=1, weights=0",
    },
    "2% off the grid": {
        "habit=2% off the grid, mean=0.5, fan=0, side=-1, weights=1",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("habit", HABITS)
def test_every_cell_is_right_or_loud(habit, record):
    table = grids.run(
        sample, (cell for cell in cells() if cell["habit"] == habit), rounds=(8, 100, 200)
    )
    record(habit, **grids.figures(table))
    assert grids.failing(table) == KNOWN_SHORTFALLS.get(habit, set())


@pytest.mark.slow
def test_the_recorded_grid_has_few_false_alarms():
    recorded = read_cases(FOLDER / "ame_grid.json")
    parts = [recorded[name]["figures"] for name in HABITS]
    assert grids.false_alarms(parts) <= 0.05
