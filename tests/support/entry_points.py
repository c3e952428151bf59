"""One data set that every entry point can fit, for the suites that run through them all."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bunchreg as br


def clean(n=1200, seed=0):
    """Whole numbers throughout, so that every dtype can hold the data exactly."""
    rng = np.random.default_rng(seed)
    age, female, z = rng.integers(20, 60, n), rng.integers(0, 2, n), rng.integers(-9, 10, n)
    region, eta = rng.choice(["east", "north", "south"], n), rng.normal(size=n)
    x = np.maximum(np.round(4 + 0.1 * (age - 40) + female + 0.5 * z + 8 * eta), 0)
    y = np.round(
        1000
        + 10 * x
        + 2 * age
        + 30 * female
        + 20 * (region == "north")
        + 150 * eta
        + rng.normal(0, 60, n)
    )
    columns = {
        "y": y,
        "x": x,
        "age": age,
        "female": female,
        "z": z,
        "w": rng.integers(1, 4, n),
        "id": np.arange(n) // 6,
        "team": np.arange(n) % 7,
    }
    return pd.DataFrame(columns).astype(float).assign(region=region.astype(object))


@dataclass(frozen=True)
class Entry:
    method: str
    marker: str = "bunch"
    options: dict = field(default_factory=dict)
    effects: str = ""

    @property
    def has_point(self):
        return self.marker in ("bunch", "select")

    def formula(self, controls="age + female", y="y", x="x", point="at=0"):
        if self.marker == "select":
            return f"{y} ~ z | select({x}, {point}) + {controls}"
        if self.marker == "endog":
            return f"{y} ~ {x} | endog({x}) + {controls} | z"
        return f"{y} ~ {x} | bunch({x}, {point}) + {controls}{self.effects}"

    def __call__(self, data, controls="age + female", y="y", x="x", point="at=0", **options):
        options = {"reps": 8, "n_jobs": 1, **self.options, **options}
        return br.fit(self.formula(controls, y, x, point), data, self.method, **options)


ENTRIES = {
    "ols": Entry("ols"),
    "2sls": Entry("2sls", "endog"),
    "tobit": Entry("correction"),
    "skewed": Entry("correction", options={"expectation": "skewed"}),
    "tails": Entry("correction", options={"expectation": "tail_symmetry", "cells": 3}),
    "bounds": Entry("bounds", options={"cells": 2}),
    "exogeneity": Entry("exogeneity"),
    "dummy": Entry("exogeneity", options={"variant": "dummy"}),
    "absorbed": Entry("correction", effects=" + fe(team)"),
    "ame": Entry("ame"),
    "selection": Entry("selection", "select", {"interactions": False}),
    "heckman": Entry("heckman", "select", {"ignore": "impossible-correlation"}),
    "sign": Entry("sign", "endog"),
    "tau": Entry("sign", "endog", {"statistic": "published"}),
}


def same(first, second, scale=1.0, errors=True, terms=slice(None), rtol=1e-8):
    """Equal estimates, and equal standard errors unless the draws may differ."""
    for name in ["params", "std_errors"][: 1 + errors]:
        found, expected = (getattr(result, name).to_numpy()[terms] for result in (first, second))
        factor = abs(scale) if name == "std_errors" else scale
        np.testing.assert_allclose(found, factor * expected, rtol=rtol, atol=1e-13 * abs(scale))
