"""The size of the exogeneity test, and how often its warning about curvature errs."""

import numpy as np
import pytest
from support.designs import repeat, words
from support.exogeneity_samples import FORMULA, exogenous, towns, whole_doses
from support.shortfalls import expect_shortfall

import bunchreg as br


@pytest.mark.slow
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("share", [0.05, 0.8])
def test_size(share, integer, record):
    def rejects(seed):
        test = br.exogeneity_test(FORMULA, exogenous(seed, share, integer), checks=False)
        return test.pvalues.iloc[0] < 0.05

    rate = repeat(rejects, 1000).mean()
    record(f"{share:.0%} bunched, {'whole numbers' if integer else 'continuous'}", size=rate)
    assert 0.035 <= rate <= 0.07


SHARED_DOSES = {
    "shared dose": ({}, {}),
    "shared dose, uneven clusters": ({"uneven": True}, {}),
    "shared dose, whole numbers": ({"whole": True}, {}),
    "shared dose, in part": ({"within": 0.2}, {}),
    "shared dose, most bunched": ({"bunched_above": 0.5}, {}),
    "shared dose, 30 clusters": ({"count": 30}, {}),
    "shared dose, linear variant": ({}, {"variant": "linear"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", SHARED_DOSES)
def test_size_when_clusters_share_a_dose(case, record):
    design, options = SHARED_DOSES[case]

    def rejects(seed):
        data = towns(seed, **design)
        test = br.exogeneity_test(FORMULA, data, cluster="town", checks=False, **options)
        return test.pvalues.iloc[0] < 0.05

    rate = repeat(rejects, 1000).mean()
    record(case, size=rate)
    assert 0.005 <= rate <= 0.08


def rejections(effect, delta, n, spread=3, **options):
    """In each of 400 samples, whether the test rejects and whether it warns."""

    def outcome(seed):
        data = whole_doses(seed, effect, delta, n, spread=spread)
        test = br.exogeneity_test("y ~ x | bunch(x)", data, **options)
        rejects = test.pvalues.iloc[0] < 0.05
        if rejects != ("has an effect of" in words(test)):
            # No assertion, which a known shortfall would hide.
            raise ValueError(f"The summary and the p-value disagree at seed {seed}.")
        return rejects, bool(test.warnings)

    return repeat(outcome, 400).astype(bool).T


def fourth_root(x):
    return x**0.25


EFFECTS = {"log": np.log1p, "square root": np.sqrt, "fourth root": fourth_root}
SAMPLES = {"small": (2_000, 3), "large": (20_000, 3), "wide": (20_000, 40)}  # rows and spread
KNOWN_SHORTFALLS = {
    "square root, small, linear",
    "fourth root, small, local",
    "fourth root, small, linear",
    "fourth root, wide, local",
    "strength 1, small, local",
    "strength 1, small, linear",
    "strength 1, wide, local",
    "strength 0.5, small, local",
    "strength 0.5, small, linear",
    "strength 0.5, large, local",
    "strength 0.5, wide, local",
    "strength 0.5, wide, linear",
}
TOO_FEW = "too few rows lie at the nearest values to tell a jump from a bend"


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["local", "linear"])
@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("effect", EFFECTS)
def test_a_curved_effect_is_seldom_taken_for_a_confounder(effect, sample, variant, record, request):
    case = f"{effect}, {sample}, {variant}"
    if case in KNOWN_SHORTFALLS:
        expect_shortfall(request, TOO_FEW)
    rejected, warned = rejections(EFFECTS[effect], 0, *SAMPLES[sample], variant=variant)
    silent = (rejected & ~warned).mean()
    record(case, rejected=rejected.mean(), silent=silent)
    assert silent <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["local", "linear"])
@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("delta", [2, 1, 0.5])
def test_a_confounder_is_seldom_taken_for_a_curved_effect(delta, sample, variant, record, request):
    case = f"strength {delta}, {sample}, {variant}"
    if case in KNOWN_SHORTFALLS:
        expect_shortfall(request, TOO_FEW)
    rejected, warned = rejections(np.positive, delta, *SAMPLES[sample], variant=variant)
    record(case, rejected=rejected.mean(), warned=warned[rejected].mean())
    assert warned[rejected].mean() <= 0.05
