"""Designs for the default sign test."""

import numpy as np
import pandas as pd

import bunchreg as br

FORMULA = "y ~ d | endog(d) + a + b | z"


def sample(seed, effect=0.0, n=600, strength=1.0, binary=False, index=True, moves=False, step=0.0):
    rng = np.random.default_rng(seed)
    a, b, z, e, u = rng.normal(size=(5, n))
    z = (0.6 * a + 0.8 * z if moves else z) + step * (a > 0.4)
    z = 1.0 * (z > 0) if binary else z
    d = 1 * (0.5 * a - 0.5 * b + strength * z + 0.6 * e + 0.8 * u > 0)
    controls = a + 0.5 * b if index else a + 0.5 * b**2 + 0.5 * a * b
    y = np.exp(effect * d + controls + 2 * step * (a > 0.4) + e)
    return pd.DataFrame({"y": y, "d": d, "a": a, "b": b, "z": z})


def many_weak(seed, effect=0.0, count=10, strength=0.05):
    rng = np.random.default_rng(seed)
    z, (a, b, e, u) = rng.normal(size=(count, 600)), rng.normal(size=(4, 600))
    d = 1 * (0.5 * a + strength * z.sum(axis=0) + 0.8 * e + 0.6 * u > 0)
    data = {"y": effect * d + a + 0.5 * b + e, "d": d, "a": a, "b": b}
    return br.sign_test(
        "y ~ d | endog(d) + a + b | .", data | {f"z{k}": z[k] for k in range(count)}
    )


def two_regressors(seed, effect=0.0):
    rng = np.random.default_rng(seed)
    a, b, z, q, e, u, v = rng.normal(size=(7, 600))
    d, other = 1 * (z + 0.5 * q + 0.4 * a + e + u > 0), 1 * (q + 0.5 * z - 0.4 * b + e + v > 0)
    y = np.exp(effect * d + 2 * other + a + 0.5 * b + e)
    data = {"y": y, "d": d, "other": other, "a": a, "b": b, "z": z, "q": q}
    return br.sign_test("y ~ d + other | endog(d, other) + a + b | z + q", data)


def by_school(seed, effect=0.0):
    data, rng = sample(seed, effect), np.random.default_rng([seed, 1])
    school = np.arange(600) % 60
    z, shock = rng.normal(size=(2, 60))[:, school]
    d = 1 * (z + data.a + rng.normal(size=600) > 0)
    y = data.y * np.exp(effect * (d - data.d) + 0.7 * shock)
    data = data.assign(z=z, d=d, y=y, w=rng.lognormal(0, 0.5, 600))
    return br.sign_test(FORMULA, data, cluster=school, weights="w")


def skewed_control(seed, effect=0.0):
    data = sample(seed, effect, moves=True).assign(y=lambda d: d.y / np.exp(0.5 * d.b))
    data["income"] = np.exp(2 * data.a)
    return br.sign_test("y ~ d | endog(d) + income | z", data, reps=60, seed=seed, n_jobs=1)


def plain(**design):
    return lambda seed, effect=0.0: br.sign_test(FORMULA, sample(seed, effect, **design))


DESIGNS = {
    "two controls, strong instrument": plain(),
    "weak binary instrument": plain(strength=0.4, binary=True),
    "outcome is no single index": plain(index=False),
    "instrument moves with a control": plain(moves=True),
    "both of those": plain(index=False, moves=True),
    "instrument and outcome share a step": plain(step=1.0),
    "the same, a faint step": plain(step=0.5),
    "ten weak instruments": many_weak,
    "two weak instruments": lambda seed, effect=0.0: many_weak(seed, effect, 2, 0.1),
    "two regressors, the other one causal": two_regressors,
    "instrument set by 60 clusters, weights": by_school,
    "one skewed control (published τ)": skewed_control,
}
