"""Coverage of decompositions, of effects on everyone and of Heckman's estimator."""

import numpy as np
import pandas as pd
import pytest
from support.selected_workers import FORMULA, QUICK, true_parts, workers, years

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize(("term", "truth"), [("x", 1.0), ("inverse_mills", 0.9)])
def test_heckmans_coverage(term, truth, record):
    def simulator(seed):
        x, z, u, e = np.random.default_rng(seed).normal(size=(4, 1000))
        c = np.maximum(0.3 + x + z + u, 0)
        return pd.DataFrame(
            {"y": np.where(c > 0, x + 0.9 * u + 0.4 * e, np.nan), "x": x, "z": z, "c": c}
        )

    def heckman(data):
        return br.fit("y ~ x | select(c) | z", data, "heckman")

    study = br.monte_carlo(heckman, simulator, term=term, truth=truth, reps=1000).to_frame()
    record(f"Heckman, {term}", coverage=study["coverage"].item())
    assert 0.93 < study["coverage"].item() < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("n", [400, 3000])
def test_false_alarms_between_like_groups(n, record):
    samples = (workers(2 * n, seed, 2).assign(g=np.arange(2 * n) % 2) for seed in range(200))
    options = {"ignore": ["outside-support", "extrapolation"], **QUICK}
    fits = (br.decompose(FORMULA, data, by="g", **options) for data in samples)
    rate = np.mean([any(found.is_warning for found in fit.findings) for fit in fits])
    record(f"like groups, {n} rows", warned=rate)
    assert rate < 0.05


def covered(fits, truth):
    limits = np.array([fit.conf_int().to_numpy() for fit in fits])
    return ((limits[..., 0] <= truth) & (truth <= limits[..., 1])).mean(axis=0)


@pytest.mark.slow
@pytest.mark.expects("outside-support")
def test_coverage_and_the_size_of_the_curve_tests(record):
    options, seeds = (
        {"thresholds": 25, "reps": 60, "bootstrap": "score", "n_jobs": 1},
        range(0, 400, 2),
    )
    gaps = [br.decompose(FORMULA, years(1500, seed), by="year", **options) for seed in seeds]
    fits = [br.selection(FORMULA, workers(2000, seed), **options) for seed in seeds]
    formula = "y ~ c | select(c) + x + city | z"
    hours = [br.selection(formula, workers(2000, seed, 3, hours=0.2), **options) for seed in seeds]
    city = workers(1_000_000).query("c > 0 and city == 1").v.mean()
    rates = {
        "decomposition": covered(gaps, true_parts(None)),
        "everyone": covered([fit.derivative(population="all") for fit in fits], 0.3),
        "given": covered([fit.derivative(given={"city": 1}) for fit in fits], 0.1 + 0.4 * city),
        "hours": covered([fit.derivative() for fit in hours], 0.2),
    }
    flat = [fit.effect(0, 1, np.linspace(0.2, 0.8, 5), v=0.7).test("constant") for fit in fits]
    rates["constant"] = np.array([np.mean([test.pvalue >= 0.05 for test in flat])])
    parts = ["structure", "composition", "selection", "total"]
    record("decomposition", **dict(zip(parts, rates["decomposition"], strict=True)))
    for case in ("everyone", "given", "hours"):
        record(case, coverage=rates[case].item())
    record("constant", size=1 - rates["constant"].item())
    assert all(0.9 <= rate <= 0.99 for rate in np.concatenate(list(rates.values())))
