"""A nonseparable selection model, and the true value of each of its estimands."""

import functools

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ x | select(c) + w | z"


QUARTILES = [0.25, 0.5, 0.75]


def outcome(x, d):
    """Nonseparable: the effect of x rises with the unobservable that drives selection."""
    return (0.2 + 0.8 * d.v) * x + 0.5 * d.w + 3 * d.v**2 + d.e


def population(n, seed=0, discrete=True, instrument=1.0):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 3, n).astype(float) if discrete else rng.uniform(0, 2, n)
    d = pd.DataFrame(
        {
            "x": x,
            "w": rng.uniform(-1, 1, n),
            "z": rng.uniform(-1, 1, n),
            "v": rng.uniform(size=n),
            "e": rng.logistic(scale=0.3, size=n),
        }
    )
    d["c"] = np.maximum(-0.8 + 1.2 * d.x + 0.3 * d.w + instrument * d.z + special.logit(d.v), 0)
    return d.assign(y=outcome(d.x, d).where(d.c > 0))


@functools.cache
def truths(discrete=True):
    """Each estimand as a request, and its value in two million simulated rows."""
    d = population(2_000_000, 99, discrete)
    s = d[d.c > 0]
    local, treated = s.assign(v=0.8), s[np.abs(s.x - 1) < 0.02]

    def q(x, rows):
        return np.quantile(outcome(x, rows), QUARTILES)

    if not discrete:
        return {
            "average derivative": (lambda f: f.derivative(), 0.2 + 0.8 * s.v.mean()),
            "local derivative": (lambda f: f.derivative(1, v=[0.6, 0.9]), [0.68, 0.92]),
            "local quantile derivative": (lambda f: f.derivative(1, quantile=0.25, v=0.8), 0.84),
            "derivative given x": (
                lambda f: f.derivative(1, given=1),
                0.2 + 0.8 * treated.v.mean(),
            ),
            "quantile derivative": (
                lambda f: f.derivative(1, quantile=QUARTILES),
                (q(1.1, s) - q(0.9, s)) / 0.2,
            ),
            "distribution derivative": (
                lambda f: f.derivative(1, y=2),
                (np.mean(outcome(1.1, s) <= 2) - np.mean(outcome(0.9, s) <= 2)) / 0.2,
            ),
        }
    return {
        "asf": (lambda f: f.asf([0, 1, 2]), [outcome(x, s).mean() for x in (0, 1, 2)]),
        "dsf": (lambda f: f.dsf(1, [1, 2, 3]), [np.mean(outcome(1, s) <= y) for y in (1, 2, 3)]),
        "qsf": (lambda f: f.qsf(1, QUARTILES), q(1, s)),
        "mean effect": (lambda f: f.effect(0, 2), 0.4 + 1.6 * s.v.mean()),
        "quantile effect": (lambda f: f.effect(1, 2, QUARTILES), q(2, s) - q(1, s)),
        "effect on the treated": (lambda f: f.effect(1, 2, given=1), 0.2 + 0.8 * treated.v.mean()),
        "quantile effect on the treated": (
            lambda f: f.effect(1, 2, QUARTILES, given=1),
            q(2, treated) - q(1, treated),
        ),
        "local effect": (lambda f: f.effect(1, 2, v=[0.6, 0.75, 0.9]), [0.68, 0.8, 0.92]),
        "local asf": (lambda f: f.asf(1, v=0.8, controls={"w": 0}), 0.84 + 3 * 0.64),
        "local dsf": (lambda f: f.dsf(1, 2.5, v=0.8), np.mean(outcome(1, local) <= 2.5)),
        "local qsf": (
            lambda f: f.qsf(1, QUARTILES, v=0.8, controls={"w": 0}),
            2.76 + 0.3 * special.logit(QUARTILES),
        ),
        "local qsf by distribution": (
            lambda f: f.qsf(1, QUARTILES, v=0.8, method="distribution"),
            q(1, local),
        ),
        "selection test": (lambda f: f.selection_test(), (0.8 * s.x + 6 * s.v).mean()),
    }
