"""Samples in which the skewed first step is true."""

import numpy as np
import pandas as pd

import bunchreg as br

FORMS = {
    "index": ("", {}),
    "first_stage": ("", {"first_stage": "a + I(a^2)"}),
    "effects": (" + fe(g)", {}),
    "scale": ("", {"scale": "a"}),
    "effects and scale": (" + fe(g)", {"scale": "a"}),
    "cells": (" + C(g)", {"cells": "g"}),
}


def sample(n=400, step=0.0, top=None, seed=0, skew=1.0, share=0.4, slope=0.35, shared=0.0):
    """log(1 + kX*)/k is normal, and the effect is 1."""
    rng = np.random.default_rng(seed)
    (a, u, e), g, town = rng.normal(size=(3, n)), np.arange(n) % 5, np.arange(n) % 200
    u = np.sqrt(1 - shared) * u + np.sqrt(shared) * rng.normal(size=200)[town]
    straight = slope * a + 0.1 * g + 0.6 * u
    latent = np.expm1(skew * (straight - np.quantile(straight, share))) / skew
    x = (step * np.round(latent / step) if step else latent).clip(0, top)
    columns = {"y": x + latent + a + 0.3 * e, "x": x, "a": a, "g": g, "town": town}
    return pd.DataFrame(columns).assign(c=np.arange(n) % 8, w=rng.uniform(0.5, 2, n))


def skewed(data, form="index", step=0.0, top=None, **options):
    terms, own = FORMS[form]
    second = f" + bunch(x, at={top})" if top else ""
    formula = f"y ~ x | bunch(x, step={step}){second} + a{terms}"
    return br.fit(formula, data, expectation="skewed", **own, **options)
