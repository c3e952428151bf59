"""Right, or loud: selection models under the habits with which hours are recorded."""

import numpy as np
import pytest
from support import grids
from support.figures import FOLDER, read_cases
from support.recorded_hours import FORMULA, fit, workers


def heaped(data, rng, share=0.6):
    tens = (10 * np.round(data.hours / 10)).clip(10)
    return data.assign(
        hours=data.hours.mask((data.hours > 0) & (rng.random(len(data)) < share), tens)
    )


HABITS = {
    "whole hours": lambda d, rng: d,
    "heaps at tens": heaped,
    "a low top code": lambda d, rng: d.assign(hours=d.hours.clip(0, 30)),
    "a high top code": lambda d, rng: d.assign(hours=d.hours.clip(0, 50)),
    "half report no wage": lambda d, rng: d.assign(y=d.y.mask(rng.random(len(d)) < 0.5)),
    "the educated report no wage": lambda d, rng: d.assign(
        y=d.y.mask(rng.uniform(8, 22, len(d)) < d.educ)
    ),
    "a ready-made square": lambda d, rng: d.assign(square=d.exper**2),
}


def cells():
    for place, habit in enumerate(HABITS):
        for turn, ties in enumerate(["inclusive", "midrank"]):
            yield {
                "habit": habit,
                "ties": ties,
                "usual": (5, 20)[(place + turn) % 2],
                "weights": place % 2,
            }


def sample(cell, seed):
    data = HABITS[cell["habit"]](
        workers(seed, 3000, cell["usual"]), np.random.default_rng([seed, 1])
    )
    options = {
        "ties": cell["ties"],
        "weights": "w" if cell["weights"] else None,
        "thresholds": None,
    }
    options |= {"vcov": "bootstrap", "reps": grids.DRAWS, "seed": seed, "n_jobs": 1}
    if "square" in data:
        formula = FORMULA.replace("I(exper^2)", "square")
        return grids.observe(
            lambda: fit(data, formula, **options).effect(10, 20, variable="exper"), 0.1
        )
    return grids.observe(lambda: fit(data, **options).derivative(), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("habit", HABITS)
def test_every_cell_is_right_or_loud(habit, record):
    table = grids.run(sample, (cell for cell in cells() if cell["habit"] == habit))
    record(habit, **grids.figures(table))
    assert not grids.failing(table)


@pytest.mark.slow
def test_the_recorded_grid_has_few_false_alarms():
    recorded = read_cases(FOLDER / "selection_grid.json")
    parts = [recorded[name]["figures"] for name in HABITS]
    assert grids.false_alarms(parts) <= 0.05
