"""The size of the exogeneity test, and how often its warning about curvature errs."""

import numpy as np
import pytest
from support.designs import ANY_WARNING, repeat, words
from support.exogeneity_samples import FORMULA, exogenous, towns, whole_doses

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("share", [0.05, 0.8])
def test_size(share, integer):
    rate = repeat(
        lambda seed: (
            br.exogeneity_test(FORMULA, exogenous(seed, share, integer)).pvalues.iloc[0] < 0.05
        ),
        1000,
    ).mean()
    print(f"share {share}, integer {integer}: size {rate:.3f}")
    assert 0.035 <= rate <= 0.07


@ANY_WARNING  # among hundreds of samples, some earn a warning
@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {}),
        ({"uneven": True}, {}),
        ({"whole": True}, {}),
        ({"within": 0.2}, {}),
        ({"bunched_above": 0.5}, {}),
        ({"count": 30}, {}),
        ({}, {"variant": "linear"}),
    ],
    ids=str,
)
def test_size_when_clusters_share_a_dose(design, options):
    tests = (
        br.exogeneity_test(FORMULA, towns(seed, **design), cluster="town", **options)
        for seed in range(1000)
    )
    rate = np.mean([test.pvalues.iloc[0] < 0.05 for test in tests])
    print(f"{design} {options}: size {rate:.3f}")
    assert 0.005 <= rate <= 0.08


def rejections(effect, delta, n, spread=3, **options):
    """In each of 400 samples, whether the test rejects and whether it warns."""

    def outcome(seed):
        data = whole_doses(seed, effect, delta, n, spread=spread)
        test = br.exogeneity_test("y ~ x | bunch(x)", data, **options)
        rejects = test.pvalues.iloc[0] < 0.05
        assert rejects == ("has an effect of" in words(test))
        return rejects, bool(test.warnings)

    return repeat(outcome, 400).astype(bool).T


def fourth_root(x):
    return x**0.25


SAMPLES = [(2_000, 3), (20_000, 3), (20_000, 40)]


@pytest.mark.slow
@pytest.mark.parametrize("n, spread", SAMPLES)
@pytest.mark.parametrize("variant", ["local", "linear"])
@pytest.mark.parametrize("effect", [np.log1p, np.sqrt, fourth_root])
def test_a_curved_effect_is_seldom_taken_for_a_confounder(effect, variant, n, spread):
    rejected, warned = rejections(effect, 0, n, spread, variant=variant)
    silent = (rejected & ~warned).mean()
    print(f"rejects {rejected.mean():.1%}, with no warning {silent:.1%}")
    assert silent <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("n, spread", SAMPLES)
@pytest.mark.parametrize("variant", ["local", "linear"])
@pytest.mark.parametrize("delta", [2, 1, 0.5])
def test_a_confounder_is_seldom_taken_for_a_curved_effect(delta, variant, n, spread):
    rejected, warned = rejections(np.positive, delta, n, spread, variant=variant)
    print(f"rejects {rejected.mean():.1%}, of which {warned[rejected].mean():.1%} warn")
    assert warned[rejected].mean() <= 0.05
