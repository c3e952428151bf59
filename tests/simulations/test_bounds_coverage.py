"""How often the bounds refuse, warn and cover."""

import numpy as np
import pytest
from scipy import stats
from support.designs import covers, repeat, warns
from support.hidden_bottoms import REAL, SHARES, real, simulated

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize(("share", "n"), [(0.05, 20_000), (0.05, 2000), (0.3, 5000), (0.5, 5000)])
def test_default_bounds_on_normal_samples(share, n, record):
    def one(seed):
        data, formula = simulated("normal", share, seed, n)
        try:
            found = br.bounds(formula, data, reps=50, n_jobs=1)
        except br.BunchregError:
            return True, False, False
        return False, warns(found, "survives"), covers(found, "x", 1)

    refused, warned, covered = repeat(one, 100).mean(axis=0)
    record(f"{share:.0%} of {n:,}", refused=refused, warned=warned, coverage=covered)
    assert refused == 0 and covered >= 0.92
    assert warned < 0.03 or share == 0.5  # with half bunched, the density does fall in some cells


@pytest.mark.slow
@pytest.mark.parametrize("assume", ["bounded_density", "concave"])
def test_interval_covers_when_the_truth_is_at_the_bound(assume, record):
    def covered(seed):
        rng = np.random.default_rng(seed)
        eta = rng.uniform(-1, 2, 3000)
        data = {
            "x": np.maximum(eta, 0),
            "y": np.maximum(eta, 0) + 0.5 * eta + 0.3 * rng.normal(size=3000),
        }
        try:
            options = {"assume": assume, "reps": 100, "n_jobs": 1, "checks": False}
            return covers(br.bounds("y ~ x | bunch(x)", data, **options), "x", 1)
        except br.BunchregError:
            return False

    rate = repeat(covered, 400).mean()
    record(f"at the bound, {assume}", coverage=rate)
    assert rate >= 0.92


def regular_outcome(formula, data, **options):
    """Whether the interval covers, whether the shape is rejected, any warning, and the width."""
    found = br.bounds(formula, data, **{"assume": "regular"} | options)
    (low, high), codes = found.conf_int().iloc[0], {finding.code for finding in found.findings}
    is_loud = bool(codes & {"implausible-shape", "crossed-bounds", "no-bounds"})
    return low <= 1 <= high, "implausible-shape" in codes, is_loud, high - low


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bunchreg.errors.BunchregWarning")
def test_regular_bounds_on_real_hidden_bottoms(record):
    found = [regular_outcome(*real(name, share)[::-1]) for name in REAL for share in SHARES]
    covered, _, warned, widths = np.array(found).T
    either, width = np.maximum(covered, warned).mean(), np.median(widths)
    record("regular, real", cases=len(found), coverage=covered.mean(), either=either, width=width)
    assert covered.mean() >= 0.85 and either >= 0.92 and width < 1.7


def regular_sample(kind, share, seed):
    """A flat density lies at the near end of the bounds, and a Laplace's tail at the far end."""
    rng, n = np.random.default_rng([seed, round(100 * share)]), 5000
    laws = {"flat": stats.uniform(), "Laplace": stats.laplace(), "log-normal": stats.lognorm(1)}
    law, group = laws.get(kind, stats.norm()), np.arange(n) // 10
    levels = rng.uniform(size=n)
    if kind == "clustered":
        levels = stats.norm.cdf((rng.normal(size=n // 10)[group] + rng.normal(size=n)) / np.sqrt(2))
    latent = (law.ppf(levels) - law.ppf(share)) / law.std()
    x, a = np.maximum(latent, 0), rng.normal(size=n)
    if kind == "heaped":  # twentieths, most of them moved to the nearest quarter or half
        unit = rng.choice([0.05, 0.25, 0.5], n, p=[0.2, 0.4, 0.4])
        unit = np.where(x < unit / 2, 0.05, unit)
        x = unit * np.round(x / unit)
    noise = 0.3 * (rng.normal(size=n) + (kind == "clustered") * rng.normal(size=n // 10)[group])
    return {"y": x + latent + a + noise, "x": x, "a": a, "c": group, "w": 1 + group % 3}


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.1, 0.5, 0.85])
@pytest.mark.parametrize("kind", ["flat", "Laplace", "normal", "log-normal", "heaped", "clustered"])
def test_regular_bounds_where_they_hold(kind, share, record):
    options = {"weights": "w", "cluster": "c"} if kind == "clustered" else {}

    def one(seed):
        return regular_outcome("y ~ x | bunch(x) + a", regular_sample(kind, share, seed), **options)

    covered, rejected, warned, _ = repeat(one, 600 if kind in ("flat", "Laplace") else 150).mean(0)
    record(f"regular, {kind}, {share:.0%}", coverage=covered, rejected=rejected, warned=warned)
    assert covered >= 0.93 and rejected <= 0.02
