"""The instrument statistic: its definition, its size and its power."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.designs import warns, words
from support.instrument_samples import (
    DESIGNS,
    FORMULA,
    sample,
)

import bunchreg as br


def direct(data, w, clusters):
    """The six steps, with an n × n kernel."""
    n, w = len(data), np.asarray(w / w.mean())

    def midranks(values):
        gaps = np.sign(np.subtract.outer(*[np.asarray(values)] * 2))
        return (gaps + 1) @ w / (2 * n)

    def net(values, on):
        return values - on @ np.linalg.lstsq(on * w[:, None] ** 0.5, values * w**0.5, rcond=None)[0]

    p, q = (stats.norm.ppf(midranks(data[name])) for name in "ab")
    basis = np.column_stack([np.ones(n), data.a, data.b, p, q, p * p, q * q, p * q])
    d, y = data.d.to_numpy(float), data.y.to_numpy()
    r = d - net(d, net(data.z.to_numpy(), basis)[:, None])
    t = midranks(midranks(y) - net(midranks(y), basis))
    h = 0.6 * (w.sum() ** 2 / (w @ w)) ** (-1 / 3)
    kernel = w * np.maximum(1 - (np.subtract.outer(t, t) / h) ** 2, 0)
    ranks = net((kernel * np.sign(np.subtract.outer(y, y))).sum(1) / kernel.sum(1), basis)
    g, scale = w * r * ranks, np.sqrt((w @ r**2) * (w @ ranks**2))
    sums = np.bincount(clusters, g - w * g.sum() / n)
    factor = len(sums) / (len(sums) - 1) * (n - 1) / (n - 8)
    return g.sum() / scale, np.sqrt(factor * sums @ sums) / scale


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("coarse", [False, True])
def test_equals_its_definition(weighted, clustered, coarse):
    data = sample(0, 1.0, 400).assign(w=lambda d: np.exp(d.z / 3 * weighted), c=lambda d: d.index)
    data = data.assign(c=data.c // (1 + 7 * clustered), y=(data.y > 1) * 1.0 if coarse else data.y)
    fit = br.sign_test(FORMULA, data, weights="w", cluster="c" if clustered else None)
    assert fit.tidy().iloc[0, 1:3].tolist() == pytest.approx(direct(data, data.w, data.c))


def test_which_statistic_runs():
    data = sample(0)
    for controls, options, label in [
        ("+ a + b", {}, "instrument"),
        ("+ a + I(a^2)", {}, "τ"),
        ("", {"statistic": "instrument"}, "instrument"),
        ("+ a + b", {"first_stage": "ols"}, "τ"),
    ]:
        fit = br.sign_test(f"y ~ d | endog(d) {controls} | z", data, vcov="none", **options)
        assert fit.glance()["method"][0] == f"Sign test ({label})"
    with pytest.raises(br.BunchregError, match="apply to statistic='published'"):
        br.sign_test(FORMULA, data, statistic="instrument", kernel_order=4)


def test_what_the_published_statistic_offered_is_still_there():
    fit = br.sign_test(FORMULA, sample(0, 1.0), reps=400)
    assert fit.draws.std().iloc[0] == pytest.approx(fit.std_errors["d"], rel=0.12)
    assert list(fit.augment()) == ["index(d)", "control_index"] and fit.plot().has_data()
    assert fit.index_coefficients["y"][:2].tolist() == pytest.approx([1, 0.5], abs=0.25)


def test_ranks_and_the_order_of_controls_change_nothing():
    data = sample(1, 0.5).round({"a": 0, "b": 1})
    changed = data.assign(y=np.log(data.y) ** 3, a=5 - 100 * data.a, z=-data.z / 7)
    found = br.sign_test("y ~ d | endog(d) + b + a | z", changed).tidy()
    pd.testing.assert_frame_equal(found, br.sign_test(FORMULA, data).tidy(), rtol=1e-7)


@pytest.mark.expects("opposite-first-stages", "weak-for-published")
@pytest.mark.parametrize("options", [{}, {"statistic": "published", "reps": 20}], ids=str)
def test_each_subgroup_has_its_own_first_stage(options):
    data = pd.concat([sample(1, 1.5, 1500).assign(k=0), sample(2, 1.5, strength=-1).assign(k=1)])
    fit = br.sign_test(FORMULA, data, by="k", **options)
    alone = br.sign_test(FORMULA, data[data.k == 1], **options)
    assert (fit.tstats[1:] > 3).all() and fit.params["d | k = 1"] == pytest.approx(
        alone.params["d"]
    )
    assert warns(fit, "push the other way for d | k = 1")


@pytest.mark.expects("weak-for-published")
def test_the_published_statistic_warns_of_a_weak_instrument(fertility):
    options = {"statistic": "published", "vcov": "none"}
    formula = "worked ~ morekids | endog(morekids) + age + educ | samesex"
    assert warns(br.sign_test(formula, fertility, **options), "too weak for the published")
    assert not br.sign_test(FORMULA, sample(0), **options).warnings
    ours, theirs = (br.fit(formula, fertility, m).tstats["morekids"] for m in ("sign", "2sls"))
    assert ours == pytest.approx(theirs, abs=0.3)


@pytest.mark.thorough
@pytest.mark.expects("weak-instrument")
@pytest.mark.parametrize(
    "design",
    ["weak binary instrument", "instrument and outcome share a step", "ten weak instruments"],
)
def test_size_in_a_few_samples(design):
    assert np.mean([DESIGNS[design](seed).pvalues["d"] < 0.05 for seed in range(80)]) <= 0.11


def test_a_skewed_control_is_matched_on_its_ranks():
    data = sample(0, moves=True)
    fits = [
        br.sign_test("y ~ d | endog(d) + a | z", data.assign(a=a), vcov="none")
        for a in (data.a, np.exp(2 * data.a))
    ]
    assert fits[0].params["d"] == fits[1].params["d"] and "on its ranks" in words(fits[0])
