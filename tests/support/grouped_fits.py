"""Data for grouped fits, and what it means for one to equal an ordinary fit."""

from collections import deque

import duckdb
import numpy as np
import pandas as pd

import bunchreg as br


def births(n=3000, seed=0, skew=0.0, gaps=True):
    """Simulated, with few distinct regressors, uneven weights and missing values."""
    rng = np.random.default_rng(seed)
    age, region = rng.integers(18, 24, n), rng.choice(["east", "north", "south"], n)
    state, eta = rng.integers(0, 24, n), rng.normal(size=n)
    latent = 0.1 + 0.1 * (age - 21) + 0.3 * (region == "east") + eta
    x = np.maximum(np.round(5 * (np.expm1(skew * latent) / skew if skew else latent)), 0)
    y = 3000 - 8 * x + 10 * age + 5 * state - 60 * eta + rng.normal(0, 20 + 10 * np.sqrt(x))
    frame = pd.DataFrame({"y": y, "x": x, "age": age * 1.0, "region": region, "state": state})
    frame["other"] = y / 100 + rng.normal(size=n)
    frame["w"] = rng.gamma(2, size=n) * (1 + (y > y.mean()))
    frame["f"] = rng.integers(1, 4, n) * 1.0
    frame["boy"], frame["year"] = rng.integers(0, 2, n) * 1.0, rng.integers(0, 4, n)
    for name in ("y", "other", "x", "age", "w", "boy") if gaps else ():
        frame.loc[rng.random(n) < 0.01, name] = np.nan
    frame.loc[:4, ["w", "f"]] = 0
    return frame


def assert_same(grouped, plain, rtol=1e-7):
    if isinstance(plain, br.Results):
        assert list(grouped) == list(plain) and grouped.findings == plain.findings
        for title in plain:
            assert_same(grouped[title], plain[title], rtol)
        return
    size = np.nan_to_num(plain.std_errors.to_numpy())
    assert grouped.params.index.equals(plain.params.index)
    assert (abs(grouped.params - plain.params) <= rtol * (abs(plain.params) + size)).all()
    np.testing.assert_allclose(grouped.std_errors, plain.std_errors, rtol=rtol)
    pd.testing.assert_frame_equal(grouped.glance(), plain.glance(), rtol=rtol)
    assert grouped.findings == plain.findings
    lines = [line for line in str(grouped).splitlines() if not line.startswith("Grouped:")]
    assert lines == str(plain).splitlines()


_OPEN = deque(maxlen=50)


def connected(**config):
    """A connection to DuckDB, kept alive: version 1.3 closes one that only relations refer to."""
    _OPEN.append(duckdb.connect(config=config))
    return _OPEN[-1]
