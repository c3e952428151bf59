"""The skewed first step's coverage, and its error on real shapes."""

import numpy as np
import pytest
from support import hidden_bottoms
from support.designs import covers, repeat
from support.skewed_samples import sample, skewed

import bunchreg as br

COVERAGE = {
    "30% bunched": ({"share": 0.3}, "index", {}),
    "70% bunched": ({"share": 0.7}, "index", {}),
    "a left skew": ({"skew": -0.4}, "index", {}),
    "rounded doses": ({"step": 0.25}, "index", {"step": 0.25}),
    "weights, 200 clusters": ({"shared": 0.15}, "index", {"weights": "w", "cluster": "town"}),
    "fixed effects and scale=": ({}, "effects and scale", {}),
    "by cell": ({"slope": 0}, "cells", {}),
    "199 bootstrap draws": ({}, "index", {"vcov": "bootstrap", "reps": 199, "n_jobs": 1}),
}


@pytest.mark.slow
@pytest.mark.parametrize("design", COVERAGE)
def test_coverage_on_log_normal_designs(design, record):
    made, form, options = COVERAGE[design]

    def one(seed):
        data = sample(5000, seed=seed, **made)
        if form == "index":  # so that the index holds all that the mean depends on
            data = data.assign(a=data.a + data.g / 3.5, y=data.y + data.g / 3.5)
        fit = skewed(data, form, seed=seed, **options)
        return fit.params["x"], covers(fit, "x", 1), bool(fit.warnings)

    mean, coverage, warned = repeat(one, 300 if "reps" in options else 600).mean(axis=0)
    record(design, mean=mean, coverage=coverage, warned=warned)
    assert 0.92 <= coverage <= 0.98 and warned < 0.03


@pytest.mark.slow
def test_the_median_error_on_real_shapes_is_half_the_tobits(record):
    cases = [(name, share) for name in hidden_bottoms.REAL for share in hidden_bottoms.SHARES]

    def one(place):
        data, formula = hidden_bottoms.real(*cases[place])
        fits = [
            br.fit(formula, data, expectation=name, checks=False)
            for name in ("tobit", "logistic", "skewed")
        ]
        return [abs(fit.params["x"] - 1) for fit in fits]

    tobit, logistic, own = np.median(repeat(one, len(cases)), axis=0)
    record("median errors", tobit=tobit, logistic=logistic, skewed=own)
    assert own <= tobit / 2
