"""Bias and coverage of the first step with random effects, and of the probit's formula."""

import numpy as np
import pytest
from scipy import special
from support.designs import ANY_WARNING, covers, repeat
from support.siblings import FORMULA, siblings

import bunchreg as br

PANELS = {
    "2 rows, 87% bunched": ({}, FORMULA, {}),
    "2 to 5 rows, 87% bunched": ({"sizes": (2, 2, 3, 4, 5)}, FORMULA, {}),
    "2 to 5 rows, half bunched": ({"sizes": (2, 2, 3, 4, 5), "mean": 0}, FORMULA, {}),
    "2 or 3 rows, years and weights": (
        {"sizes": (2, 3), "mean": -15, "years": 4},
        f"{FORMULA} + fe(year)",
        {"weights": "w"},
    ),
}


def study(settings, formula, options, reps):
    """The bias in standard errors and in units, the coverage, and the share that warn."""

    def one(seed):
        fit = br.correct(formula, siblings(seed=seed, **settings), **options)
        return fit.params["x"] + 5, fit.std_errors["x"], covers(fit, "x", -5), bool(fit.warnings)

    shift, error, coverage, warned = repeat(one, reps).mean(axis=0)
    return {"bias": shift / error, "shift": shift, "coverage": coverage, "warned": warned}


@pytest.mark.slow
@ANY_WARNING
@pytest.mark.parametrize("case", PANELS)
def test_normal_effects(case, record):
    record(f"normal, {case}", **(found := study(*PANELS[case], reps=400)))
    assert abs(found["bias"]) < 0.25 and 0.92 <= found["coverage"] <= 0.98
    assert found["warned"] < 0.02


@pytest.mark.slow
@ANY_WARNING
@pytest.mark.parametrize("mean", [-25, 0])
@pytest.mark.parametrize("skew", [-1, 1, 2])
def test_skewed_effects(skew, mean, record):
    settings = {"mothers": 5000, "sizes": (2, 3), "mean": mean, "skew": skew}
    found = study(settings, FORMULA, {}, reps=60)
    record(f"skew {skew}, {'most' if mean else 'half'} bunched", **found)
    assert abs(found["shift"]) < 2.5  # fixed effects are off by 5 to 10


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.3, 0.85])
def test_the_probits_intervals(share, record):
    def one(seed):
        z, eta, noise = np.random.default_rng([seed, 5]).normal(size=(3, 4000))
        x = np.maximum(0.5 * z + eta - np.hypot(1, 0.5) * special.ndtri(share), 0)
        rest = 0.4 * eta + 0.3 * z - 1
        data = {"y": 1.0 * (0.3 * x + rest + noise > 0), "x": x, "z": z}
        fit = br.correct("y ~ x | bunch(x) + z", data, model="probit", checks=False)
        total = np.mean((special.ndtr(0.3 * x + rest) - special.ndtr(rest))[x > 0])
        slope = np.mean(0.3 * np.exp(-0.5 * (0.3 * x + rest) ** 2)) / np.sqrt(2 * np.pi)
        found = covers(fit, "x", 0.3), covers(fit.marginal_effects(), "x", slope)
        return *found, covers(fit.att(), "Total effect of x", total)

    index, slope, total = repeat(one, 400).mean(axis=0)
    record(f"probit, {share:.0%}", index=index, slope=slope, total=total)
    assert 0.92 <= min(index, slope, total) <= max(index, slope, total) <= 0.98
