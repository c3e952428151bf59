"""Right, or loud: every first step and outcome model, on simulated data as users have them."""

import itertools

import pytest
from support import grids
from support.correction_cells import fit, simulate
from support.figures import FOLDER, read_cases

FAMILIES = ["tobit", "logistic", "uniform", "exponential"]


FIRST_STEPS = [
    *itertools.product(FAMILIES, ["index", "cells", "kernel"]),
    ("tail_symmetry", "cells"),
    ("symmetry", "cells"),
    ("own", "index"),
    ("tobit", "coarse cells"),
    ("location_scale", "spread cells"),
    ("skewed", "cells"),
]


MODELS = ["linear", "partially_linear", "nonparametric", "probit", "nonlinear"]


STEPS, SHARES = [0, 0.1, 0.5], [0.1, 0.5, 0.85]


HABITS = list(itertools.product([1, -1], [False, True], [False, True]))  # side, weights, clusters


def cells():
    """Each first step meets each model at every step and every share; the habits take turns.

    The linear model gets all nine pairs of a step and a share, and each other model three.
    """
    turn = itertools.cycle(HABITS[place] for place in (0, 7, 2, 5, 1, 6, 3, 4, 0, 3, 5, 6, 7))
    for (row, (expectation, by)), (column, model) in itertools.product(
        enumerate(FIRST_STEPS), enumerate(MODELS)
    ):
        if model == "probit" and expectation in ("own", "location_scale"):
            continue  # refused, as a probit needs the whole distribution
        for (i, step), (j, share) in itertools.product(enumerate(STEPS), enumerate(SHARES)):
            if model == "linear" or (i + j + row + column) % 3 == 0:
                side, weights, clusters = next(turn)
                yield {
                    "expectation": expectation,
                    "by": by,
                    "model": model,
                    "step": step,
                    "share": share,
                    "side": side,
                    "weights": weights,
                    "clusters": clusters,
                }


def sample(cell, seed):
    data = simulate(cell, seed)
    return grids.observe(lambda: fit(cell, data, reps=grids.DRAWS, seed=seed), cell["side"])


KNOWN_SHORTFALLS = {
    # The intervals are too wide, and the effect is a little biased.
    ("uniform", "index"): {
        "expectation=uniform, by=index, model=partially_linear, "
        "step=0, share=0.85, side=-1, weights=True, clusters=False",
    },
    # The intervals are too wide.
    ("exponential", "index"): {
        "expectation=exponential, by=index, model=partially_linear, "
        "step=0, share=0.85, side=-1, weights=False, clusters=True",
    },
    # Without cell_effects=True, the fits that do not warn are biased.
    ("tobit", "coarse cells"): {
        "expectation=tobit, by=coarse cells, model=linear, "
        "step=0.5, share=0.5, side=-1, weights=False, clusters=False",
        "expectation=tobit, by=coarse cells, model=partially_linear, "
        "step=0, share=0.85, side=1, weights=True, clusters=True",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("expectation", "by"), FIRST_STEPS)
def test_every_cell_is_right_or_loud(expectation, by, record):
    own = (cell for cell in cells() if (cell["expectation"], cell["by"]) == (expectation, by))
    table = grids.run(sample, own)
    record(f"{expectation}, {by}", **grids.figures(table))
    assert grids.failing(table) == KNOWN_SHORTFALLS.get((expectation, by), set())


@pytest.mark.slow
def test_the_recorded_grid_has_few_false_alarms():
    recorded = read_cases(FOLDER / "correction_grid.json")
    parts = [recorded[name]["figures"] for name in map(", ".join, FIRST_STEPS)]
    assert grids.false_alarms(parts) <= 0.05
