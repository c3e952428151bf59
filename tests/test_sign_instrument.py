"""The instrument statistic: its definition, its size and its power."""

import itertools

import grids
import numpy as np
import pandas as pd
import pytest
from designs import repeat, warns, words
from scipy import stats

import bunchreg as br

FORMULA = "y ~ d | endog(d) + a + b | z"


def sample(seed, effect=0.0, n=600, strength=1.0, binary=False, index=True, moves=False, step=0.0):
    rng = np.random.default_rng(seed)
    a, b, z, e, u = rng.normal(size=(5, n))
    z = (0.6 * a + 0.8 * z if moves else z) + step * (a > 0.4)
    z = 1.0 * (z > 0) if binary else z
    d = 1 * (0.5 * a - 0.5 * b + strength * z + 0.6 * e + 0.8 * u > 0)
    controls = a + 0.5 * b if index else a + 0.5 * b**2 + 0.5 * a * b
    y = np.exp(effect * d + controls + 2 * step * (a > 0.4) + e)
    return pd.DataFrame({"y": y, "d": d, "a": a, "b": b, "z": z})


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


def many_weak(seed, effect=0.0, count=10, strength=0.05):
    rng = np.random.default_rng(seed)
    z, (a, b, e, u) = rng.normal(size=(count, 600)), rng.normal(size=(4, 600))
    d = 1 * (0.5 * a + strength * z.sum(axis=0) + 0.8 * e + 0.6 * u > 0)
    data = {"y": effect * d + a + 0.5 * b + e, "d": d, "a": a, "b": b}
    return br.sign_test(
        "y ~ d | endog(d) + a + b | .", data | {f"z{k}": z[k] for k in range(count)}
    )


def two_regressors(seed, effect=0.0):
    rng = np.random.default_rng(seed)
    a, b, z, q, e, u, v = rng.normal(size=(7, 600))
    d, other = 1 * (z + 0.5 * q + 0.4 * a + e + u > 0), 1 * (q + 0.5 * z - 0.4 * b + e + v > 0)
    y = np.exp(effect * d + 2 * other + a + 0.5 * b + e)
    data = {"y": y, "d": d, "other": other, "a": a, "b": b, "z": z, "q": q}
    return br.sign_test("y ~ d + other | endog(d, other) + a + b | z + q", data)


def by_school(seed, effect=0.0):
    data, rng = sample(seed, effect), np.random.default_rng([seed, 1])
    school = np.arange(600) % 60
    z, shock = rng.normal(size=(2, 60))[:, school]
    d = 1 * (z + data.a + rng.normal(size=600) > 0)
    y = data.y * np.exp(effect * (d - data.d) + 0.7 * shock)
    data = data.assign(z=z, d=d, y=y, w=rng.lognormal(0, 0.5, 600))
    return br.sign_test(FORMULA, data, cluster=school, weights="w")


def skewed_control(seed, effect=0.0):
    data = sample(seed, effect, moves=True).assign(y=lambda d: d.y / np.exp(0.5 * d.b))
    data["income"] = np.exp(2 * data.a)
    return br.sign_test("y ~ d | endog(d) + income | z", data, reps=60, seed=seed, n_jobs=1)


def plain(**design):
    return lambda seed, effect=0.0: br.sign_test(FORMULA, sample(seed, effect, **design))


DESIGNS = {
    "two controls, strong instrument": plain(),
    "weak binary instrument": plain(strength=0.4, binary=True),
    "outcome is no single index": plain(index=False),
    "instrument moves with a control": plain(moves=True),
    "both of those": plain(index=False, moves=True),
    "instrument and outcome share a step": plain(step=1.0),
    "the same, a faint step": plain(step=0.5),
    "ten weak instruments": many_weak,
    "two weak instruments": lambda seed, effect=0.0: many_weak(seed, effect, 2, 0.1),
    "two regressors, the other one causal": two_regressors,
    "instrument set by 60 clusters, weights": by_school,
    "one skewed control (published τ)": skewed_control,
}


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


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_size_and_power(design):
    def rejects(seed):
        return [DESIGNS[design](seed, effect).pvalues["d"] < 0.05 for effect in (0.0, 0.5)]

    size, power = repeat(rejects, 1000).mean(axis=0)
    print(f"{design}: size {size:.1%}, power {power:.1%}")
    assert 0.03 <= size <= 0.08 and power > size


PLACEBOS = {
    "births": "bwt ~ cigs | endog(cigs) + faminc + motheduc + parity + male + white",
    "television": "vhappy ~ tvhours | endog(tvhours) + educ + prestige + female + black",
    "fertility": "worked ~ morekids | endog(morekids) + age + agefstm + educ",
    "wages": "lwage ~ educ | endog(educ) + exper + expersq",
    "wages_cps": "lwage ~ educ | endog(educ) + age + black + hispanic",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLACEBOS)
def test_coin_flips_on_real_data(name):
    data = br.datasets.load(name)

    def rejects(seed):
        coin = np.random.default_rng(seed).integers(0, 2, len(data))
        return (
            br.sign_test(f"{PLACEBOS[name]} | coin", data.assign(coin=coin)).pvalues.iloc[0] < 0.05
        )

    size = repeat(rejects, 600).mean()
    print(f"{name}: size {size:.1%}")
    assert 0.03 <= size <= 0.08


HABITS = {
    "as drawn": lambda d: d,
    "a binary outcome": lambda d: d.assign(y=1.0 * (d.y > 2)),
    "an outcome in five classes": lambda d: d.assign(y=np.log(d.y).round().clip(-2, 2)),
    "a top-coded outcome": lambda d: d.assign(y=d.y.clip(0, 3)),
    "skewed controls": lambda d: d.assign(a=np.exp(2 * d.a), b=d.b**3),
    "controls to one decimal": lambda d: d.round({"a": 1, "b": 1}),
    "a binary instrument": lambda d: d.assign(z=1.0 * (d.z > 0)),
}


def grid_sample(cell, seed):
    data = HABITS[cell["habit"]](sample(seed, moves=cell["moves"]))
    options = {"weights": np.random.default_rng([seed, 1]).gamma(4, 25, 600).round().clip(1)}
    options = (options if cell["weights"] else {}) | {"cluster": data.index // cell["together"]}
    return grids.observe(lambda: br.sign_test(FORMULA, data, **options), 0.0)


@pytest.mark.slow
def test_every_cell_is_right_or_loud():
    cells = [
        {"habit": habit, "moves": moves, "weights": weights, "together": 1 + 5 * (moves != weights)}
        for habit, moves, weights in itertools.product(HABITS, (False, True), (False, True))
    ]
    table = grids.run(grid_sample, cells)
    assert grids.report(table).empty
    assert grids.false_alarms(table) <= 0.05
