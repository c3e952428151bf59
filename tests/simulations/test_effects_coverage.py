"""The correction's coverage with fixed effects and clusters."""

import numpy as np
import pytest
from support.correction_samples import panel
from support.designs import covers, repeat
from support.shortfalls import expect_shortfall

import bunchreg as br


def uneven(seed):
    """Twelve clusters of very different sizes, each with its own shocks and slope."""
    rng = np.random.default_rng(seed)
    sizes = np.exp(np.linspace(0, 2.5, 12))
    c, (a, eta, e) = rng.choice(12, 2400, p=sizes / sizes.sum()), rng.normal(size=(3, 2400))
    eta = 0.95 * eta + 0.3 * rng.normal(size=12)[c]
    x = (0.3 + a + eta).clip(0)
    return {"y": (1 + 0.2 * rng.normal(size=12)[c]) * x + a + eta + e, "x": x, "a": a, "c": c}


def crossed(seed):
    data, rng = (
        panel(seed, 40, 60).assign(t=lambda d: d.index // 60),
        np.random.default_rng([seed, 1]),
    )
    slopes = rng.normal(0, 0.15, (2, 40))
    return data.assign(y=data.y + (slopes[0, data.g] + slopes[1, data.t]) * data.x)


COVERAGE = {
    "effects, 25 rows a level": (lambda s: panel(s, 80, 25), "+ z + fe(g) + fe(t)", {}),
    "effects, rounded, clustered": (
        lambda s: panel(s, 80, 25, 0.5),
        "+ z + fe(g) + fe(t)",
        {"cluster": "g", "weights": "w"},
    ),
    "two-way, 40 by 40": (crossed, "+ z + fe(g)", {"cluster": ["g", "t"]}),
    "jackknife, 12 uneven clusters": (
        uneven,
        "",
        {"cluster": "c", "vcov": "jackknife", "n_jobs": 1},
    ),
}


KNOWN_SHORTFALLS = {"effects, rounded, clustered", "jackknife, 12 uneven clusters"}


@pytest.mark.slow
@pytest.mark.parametrize("case", COVERAGE)
def test_coverage(case, record, request):
    if case in KNOWN_SHORTFALLS:
        expect_shortfall(request, "the intervals cover a little under 93%")
    draw, terms, options = COVERAGE[case]

    def covered(seed):
        fit = br.fit(f"y ~ x | bunch(x) + a {terms}", draw(seed), checks=False, **options)
        return covers(fit, "x", 1)

    rate = repeat(covered, 600).mean()
    record(case, coverage=rate)
    assert 0.93 <= rate <= 0.98
