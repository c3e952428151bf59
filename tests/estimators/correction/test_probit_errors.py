"""The corrected probit's analytic errors."""

import numpy as np
import pytest
from support.ranked import ranked

import bunchreg as br
from bunchreg.estimators.correction.outcomes.base import fit_outcome
from bunchreg.estimators.shared.totals import Totals

FORMULA = "high ~ x | bunch(x) + z + g"
DATA = ranked(900, recording="linear").assign(
    high=lambda d: 1.0 * (d.y + 2 * np.random.default_rng(1).normal(size=len(d)) > d.y.median()),
    id=lambda d: d.index % 24,
    u=lambda d: -d.x,
    coarse=lambda d: np.round(2 * d.x) / 2,
    capped=lambda d: d.x.clip(upper=1.2),
)
CASES = {
    "plain": (FORMULA, {}),
    "curved, weighted": ("high ~ x + I(x^2) | bunch(x) + z + g", {"weights": "w"}),
    "at the top": (FORMULA.replace("x", "u"), {"expectation": "logistic"}),
    "rounded": (FORMULA.replace("x", "coarse"), {}),
    "two corners": (FORMULA.replace("x", "capped") + " + bunch(capped, at=1.2)", {}),
    "scale": (FORMULA, {"scale": "z"}),
    "skewed": (FORMULA, {"expectation": "skewed"}),
    "cells": (FORMULA.replace("x", "coarse"), {"cells": "g"}),
    "skewed cells": (FORMULA, {"cells": "g", "expectation": "skewed"}),
}


def probit(formula, **options):
    return br.correct(formula, DATA, model="probit", checks=False, n_jobs=1, **options)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.many_cases
def test_the_errors_are_those_of_reweighting_each_cluster_a_little(case):
    formula, options = CASES[case]
    fit = probit(formula, cluster="id", **options)
    model, design = fit_outcome(fit._setup()), fit._design
    totals = Totals.on_the_treated(design, design.point.variable, 0, None)
    slopes, changes = (
        model.slopes(np.arange(design.n), None),
        model.changes(totals.rows, totals.moves),
    )

    def everything(weights):
        parts = model.estimate(weights)[model.order], slopes.estimate(weights)
        return np.concatenate([*parts, changes.estimate(weights)])

    nudged = [design.weights * (1 + 0.01 * (design.clusters == one)) for one in range(24)]
    moves = (np.array(list(map(everything, nudged))) - everything(design.weights)) / 0.01
    found = np.concatenate([r.std_errors for r in (fit, fit.marginal_effects(), fit.att())])
    np.testing.assert_allclose(found, np.sqrt((moves**2).sum(axis=0) * 24 / 23), rtol=0.01)


def test_they_are_the_default_and_draws_are_still_there():
    fit = probit(FORMULA)
    assert fit.glance()["vcov"].item() == "robust"
    assert probit(FORMULA, reps=3).glance()["vcov"].item() == "bootstrap"
    assert probit(FORMULA, expectation="exponential", cells=1, vcov="none").params.notna().all()
    with pytest.raises(br.BunchregError, match="no analytic"):
        probit(FORMULA, expectation="exponential", cells=1, vcov="analytic")


@pytest.mark.thorough
def test_a_program_that_reads_the_default_fits_draws_keeps_working():
    fit = probit(FORMULA)
    for result in (fit, fit.marginal_effects()):
        assert len(result.draws) == 200
        np.testing.assert_allclose(result.draws.std(), result.std_errors, rtol=0.2)
