"""The size and the power of the default sign test."""

import itertools

import numpy as np
import pytest
from support import grids
from support.designs import repeat
from support.instrument_samples import (
    DESIGNS,
    FORMULA,
    sample,
)

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_size_and_power(design, record):
    def rejects(seed):
        return [DESIGNS[design](seed, effect).pvalues["d"] < 0.05 for effect in (0.0, 0.5)]

    size, power = repeat(rejects, 1000).mean(axis=0)
    record(design, size=size, power=power)
    assert 0.03 <= size <= 0.08 and power > size


PLACEBOS = {
    "births": "bwt ~ cigs | endog(cigs) + faminc + motheduc + parity + male + white",
    "television": "vhappy ~ tvhours | endog(tvhours) + educ + prestige + female + black",
    "fertility": "worked ~ morekids | endog(morekids) + age + agefstm + educ",
    "wages": "lwage ~ educ | endog(educ) + exper + expersq",
    "wages_cps": "lwage ~ educ | endog(educ) + age + black + hispanic",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLACEBOS)
def test_coin_flips_on_real_data(name, record):
    data = br.datasets.load(name)

    def rejects(seed):
        coin = np.random.default_rng(seed).integers(0, 2, len(data))
        test = br.sign_test(f"{PLACEBOS[name]} | coin", data.assign(coin=coin), checks=False)
        return test.pvalues.iloc[0] < 0.05

    size = repeat(rejects, 600).mean()
    record(f"coin flips, {name}", size=size)
    assert 0.03 <= size <= 0.08


HABITS = {
    "as drawn": lambda d: d,
    "a binary outcome": lambda d: d.assign(y=1.0 * (d.y > 2)),
    "an outcome in five classes": lambda d: d.assign(y=np.log(d.y).round().clip(-2, 2)),
    "a top-coded outcome": lambda d: d.assign(y=d.y.clip(0, 3)),
    "skewed controls": lambda d: d.assign(a=np.exp(2 * d.a), b=d.b**3),
    "controls to one decimal": lambda d: d.round({"a": 1, "b": 1}),
    "a binary instrument": lambda d: d.assign(z=1.0 * (d.z > 0)),
}


def grid_sample(cell, seed):
    data = HABITS[cell["habit"]](sample(seed, moves=cell["moves"]))
    options = {"weights": np.random.default_rng([seed, 1]).gamma(4, 25, 600).round().clip(1)}
    options = (options if cell["weights"] else {}) | {"cluster": data.index // cell["together"]}
    return grids.observe(lambda: br.sign_test(FORMULA, data, **options), 0.0)


@pytest.mark.slow
def test_every_cell_is_right_or_loud(record):
    cells = [
        {"habit": habit, "moves": moves, "weights": weights, "together": 1 + 5 * (moves != weights)}
        for habit, moves, weights in itertools.product(HABITS, (False, True), (False, True))
    ]
    table = grids.run(grid_sample, cells)
    figures = grids.figures(table)
    record("grid", **figures)
    assert not grids.failing(table)
    assert figures["false_alarms"] <= 0.05
