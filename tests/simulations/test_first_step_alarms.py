"""How often a wrong first step is loud, and a right one quiet."""

import itertools

import numpy as np
import pytest
from support.correction_samples import BETTER, by_town
from support.designs import repeat, warns
from support.hidden_bottoms import REAL, SHAPES, SHARES, is_right, real, simulated

import bunchreg as br


def outcomes(data, formula):
    """The plain call: right, and loud. The bounds: right, and loud."""
    fit = br.fit(formula, data)
    try:
        found = br.bounds(formula, data, vcov="none")
    except br.BunchregError:
        return is_right(fit), bool(fit.warnings), False, True
    holds = found.lower <= 1.02 and found.upper >= 0.98
    return is_right(fit), bool(fit.warnings), holds, bool(found.warnings)


def tally(name, found, record):
    """Records each call's rates, and returns how often each was right or loud."""
    right, loud = found[:, ::2].astype(bool), found[:, 1::2].astype(bool)
    parts = {"right": right, "loud": loud & ~right, "either": right | loud}
    for place, call in enumerate(("plain", "bounds")):
        rates = {word: part[:, place].mean() for word, part in parts.items()}
        record(f"{name}, {call}", cases=len(found), **rates)
    return parts["either"].mean(axis=0)


@pytest.mark.slow
def test_real_shapes_are_right_or_loud(record):
    cases = list(itertools.product(REAL, SHARES))
    found = repeat(lambda n: outcomes(*real(*cases[n])), len(cases))
    plain, bounds = tally("real", found, record)
    assert plain >= 0.85 and bounds >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.2])
def test_simulated_shapes_are_right_or_loud(spread, record):
    cases = list(itertools.product(SHAPES, SHARES, range(10)))
    found = repeat(lambda n: outcomes(*simulated(*cases[n], spread=spread)), len(cases))
    plain, bounds = tally(f"spread {spread}", found, record)
    assert plain >= 0.85 and bounds >= 0.8


SOUND = {
    **{
        f"{share:.0%} of {n:,}": (share, n, "", {})
        for share in (0.1, 0.5, 0.85)
        for n in (500, 5000)
    },
    "ten idle controls": (0.5, 2000, " + " + " + ".join(f"z{k}" for k in range(10)), {}),
    "100 fixed effects": (0.5, 3000, " + fe(t)", {}),
    "uneven weights": (0.5, 2000, "", {"weights": "w"}),
    "by cell": (0.5, 5000, "", {"cells": "g", "cell_effects": True}),
}


@pytest.mark.slow
@pytest.mark.parametrize("design", [*SOUND, "doses shared by 60 clusters"])
def test_false_alarms_on_normal_designs(design, record):
    def fitted(seed):
        if design not in SOUND:
            return br.fit("y ~ x | bunch(x) + a", by_town(seed), cluster="town")
        share, n, terms, options = SOUND[design]
        (data, formula), rng = simulated("normal", share, seed, n), np.random.default_rng(seed)
        data = data.assign(**{f"z{k}": rng.exponential(size=n) for k in range(10)})
        data = data.assign(t=data.index % 100, w=rng.lognormal(0, 0.8, n))
        return br.fit(formula + terms, data, **options)

    def alarms(seed):
        fit = fitted(seed)
        return warns(fit, BETTER), any(found.code == "check-not-run" for found in fit.findings)

    rival, not_run = repeat(alarms, 400).mean(axis=0)
    record(f"sound, {design}", rival=rival, not_run=not_run)
    assert rival < 0.03 and not_run < 0.01
