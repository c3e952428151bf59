"""Fixed effects, two-way clusters, the jackknife and the dummy test."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from reference import fixest_values
from support.correction_samples import panel
from support.designs import bunched, near, warns, words
from support.entry_points import ENTRIES, clean, same
from support.files import REFERENCE, outside

import bunchreg as br
from bunchreg.numerics import absorb

FIXEST = pd.read_csv(REFERENCE / "fixest_values.csv", sep=";", index_col=0)


@pytest.mark.expects("few-clusters")
@pytest.mark.parametrize("case", FIXEST.index)
def test_equal_to_pyfixest(case):
    formula, _, cluster, weights = fixest_values.CASES[case]
    method = "2sls" if "endog" in formula else "ols"
    fit = br.fit(formula, fixest_values.data(), method, cluster=cluster, weights=weights)
    found = [*fit.tidy().loc[0, ["estimate", "std_error", "p_value"]], fit.nobs]
    assert found == pytest.approx(FIXEST.loc[case].tolist(), rel=1e-6)
    assert ("Intercept" in fit.params) == ("fe(" not in formula)


@pytest.mark.thorough
@pytest.mark.expects("curvature-could-explain", "few-clusters")
@pytest.mark.parametrize(
    ("unit", "cluster", "rows", "expected"),
    [
        ("momid3", "momid3", 293_098, [97.28840490, 7.86312672, -4.28848535, 0.50373891]),
        ("stateres", "stateres", 294_510, [209.10712418, 5.70461025, -4.82757293, 0.42554602]),
        (
            "stateres",
            ["stateres", "year"],
            294_510,
            [209.10712418, 4.50087872, -4.82757293, 0.32215803],
        ),
    ],
)
def test_the_panel_of_births(unit, cluster, rows, expected):
    data = pd.read_csv(outside("birth-panel.csv.gz")).query("cigar != 99")
    controls = "male + dmage + nlbnl + adeqcode2 + adeqcode3 + novisit"
    formula = f"dbirwt ~ cigar | bunch(cigar) + {controls} + fe({unit}) + fe(year)"
    test = br.exogeneity_test(formula, data, variant="dummy", cluster=cluster)
    np.testing.assert_allclose(test.tidy().iloc[:2, 1:3].to_numpy().ravel(), expected, rtol=1e-6)
    assert test.nobs == rows


CALLS = {
    "ols": ("bunch(x)", {"method": "ols"}),
    "2sls": ("endog(x)", {"method": "2sls"}),
    "tobit": ("bunch(x)", {}),
    "logistic": ("bunch(x)", {"expectation": "logistic"}),
    "rounded": ("bunch(x, step=0.25)", {}),
    "two corners": ("bunch(x) + bunch(x, at=1.75)", {}),
    "delta_by": ("bunch(x)", {"delta_by": "I(a > 0)"}),
    "delta_by alone": ("bunch(x)", {"delta_by": "I(a > 0)", "delta_controls": False}),
    "first_stage": ("bunch(x)", {"first_stage": "a + z"}),
    "own": ("bunch(x)", {"expectation": -0.7}),
    "local": ("bunch(x)", {"method": "exogeneity", "bandwidth": 1}),
    "linear": ("bunch(x)", {"method": "exogeneity", "variant": "linear"}),
    "dummy": ("bunch(x)", {"method": "exogeneity", "variant": "dummy"}),
}


@pytest.mark.thorough
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "errors", [{}, {"weights": "w", "bootstrap": "exponential", "reps": 3}], ids=str
)
def test_absorbed_equals_dummies(call, errors):
    marker, options = CALLS[call]
    data = panel(levels=12, each=60, step=0.25 * (call == "rounded"))
    data["x"] = data.x.clip(0, 1.75 if "corners" in call else 99)

    def fit(effects):
        own = options | errors | ({"ignore": "jump-left"} if "corners" in call else {})
        if "C(" in effects and call == "first_stage":
            own["first_stage"] += f" + {effects}"
        tail = f"{effects} | z" if call == "2sls" else f"z + {effects}"
        return br.fit(f"y ~ x | {marker} + a + {tail}", data, **own)

    absorbed, dummies = fit("fe(g) + fe(t)"), fit("C(g) + C(t)")
    assert not any("fe(" in name or name == "Intercept" for name in absorbed.params.index)
    pd.testing.assert_frame_equal(
        absorbed.tidy().set_index("term").iloc[:, :2],
        dummies.tidy().set_index("term").iloc[:, :2].loc[absorbed.params.index.tolist()],
        rtol=1e-6,
    )


@pytest.mark.thorough
@pytest.mark.expects("small-fixed-effects")
def test_what_follows_from_a_correction_with_effects():
    data = panel()
    absorbed = br.fit("y ~ x + I(x^2) | bunch(x) + a + z + fe(g:t)", data)
    assert "g:t (" in words(absorbed) and "random" in words(absorbed)
    absorbed, dummies = (
        br.fit(f"y ~ x + I(x^2) | bunch(x) + a + z + {terms}", data) for terms in ("fe(g)", "C(g)")
    )
    same(absorbed.marginal_effects(), dummies.marginal_effects(), rtol=1e-6)
    pd.testing.assert_frame_equal(absorbed.augment(), dummies.augment(), atol=1e-6)
    for check in ("residual_check", "by_truncation"):
        found, expected = (getattr(fit, check)(reps=5).tidy() for fit in (absorbed, dummies))
        np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-6)
    assert "distribution_test" in absorbed.diagnose(reps=5) and absorbed.plot().has_data()


def test_singletons_and_wholly_bunched_levels_are_counted():
    data = panel()
    extra = data.head(7).assign(g=[100, 101, 102, 102, 102, 103, 103], x=[1.0, 2, 0, 0, 0, 0, 0])
    formula = "y ~ x | bunch(x) + a + z + fe(g)"
    fit = br.fit(formula, pd.concat([data, extra], ignore_index=True))
    same(fit, br.fit(formula, data))
    assert "2 rows alone in a level (singletons) and 5 rows in levels that are wholly" in words(fit)
    assert br.fit(formula, pd.concat([data, extra]), "ols").nobs == len(data) + 5


@pytest.mark.expects("small-fixed-effects", "jump-left")
def test_few_rows_a_level_warn_and_name_random_effects():
    formula, data = "y ~ x | bunch(x) + a + z + fe(g)", panel(levels=2000, each=2)
    fit = br.fit(formula, data, expectation="logistic")
    assert warns(fit, "expectation='tobit', first_stage_effects='random'")
    assert not br.fit("y ~ x | bunch(x) + a + z + fe(g)", panel(levels=100, each=12)).warnings


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.parametrize("entry", ["tails", "bounds", "ame", "selection", "sign", "tau"])
@pytest.mark.many_cases
def test_other_estimators_use_few_dummies_and_refuse_many(entry):
    fit, data = ENTRIES[entry], clean()
    found = fit(data, "fe(region) + age", reps=3)
    same(found, fit(data, "C(region) + age", reps=3), terms=slice(1))
    assert "as dummies" in words(found) and not any("fe(" in name for name in found.params.index)
    with pytest.raises(br.BunchregError, match=r"cannot absorb fe\(id:female\).*coarser groups"):
        fit(data, "age + fe(id:female)")


@pytest.mark.parametrize(
    ("terms", "problem"),
    [
        ("fe(g):a", "term of its own"),
        ("I(fe(g))", "term of its own"),
        ("fe(g + t)", "joined by colons"),
        ("fe()", "joined by colons"),
        ("fe(x)", "cannot involve the treatment"),
        ("fe(row)", "every level has one row"),
        ("fe(gg)", "Did you mean 'g'"),
    ],
)
def test_mistakes_with_effects(terms, problem):
    with pytest.raises(br.BunchregError, match=problem):
        br.fit(f"y ~ x | bunch(x) + {terms}", panel().assign(row=lambda d: d.index))


def test_names_lists_and_collinear_controls():
    data, controls = panel(), ["a", "fe(g)"]
    expected = br.fit("y ~ x + a + fe(g)", data)
    same(br.fit("y ~ x | controls", data, context={"controls": controls}), expected)
    same(br.fit("y ~ x | . + fe(g)", data[["y", "x", "a", "g"]]), expected)
    with pytest.warns(br.BunchregWarning, match="other terms: size. The fixed effects count"):
        same(br.fit("y ~ x | a + size + fe(g)", data.assign(size=1e6 + data.g**2)), expected)
    assert "fe(a)" in br.fit("y ~ x | fe(a)", data, context={"fe": np.tanh}).params


@pytest.mark.thorough
def test_memory_is_linear_in_rows():
    data = panel(levels=4000, each=15)
    tracemalloc.start()
    fit = br.fit("y ~ x | bunch(x) + a + z + fe(g) + fe(t)", data, cluster="g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60_000 * 8 * 120 and near(fit, "x", 1)


@pytest.mark.parametrize("entry", ["ols", "2sls", "tobit", "absorbed", "dummy", "sign"])
@pytest.mark.many_cases
def test_two_way_is_the_sum_of_its_parts(entry):
    data = clean().assign(p=lambda d: d.index % 43, q=lambda d: d.index // 28)
    data["both"] = data.p * 100 + data.q // 2 * 2

    def variance(cluster):
        fit = ENTRIES[entry](data.assign(q=data.q // 2), cluster=cluster)
        groups = fit.glance()["n_clusters"][0]
        return fit.cov.iloc[0, 0] * (groups - 1) / groups

    assert variance(["p", "q"]) == pytest.approx(variance("p") + variance("q") - variance("both"))
    assert variance(["q", "p"]) == pytest.approx(variance(["p", "q"]))


@pytest.mark.expects("few-clusters")
def test_two_way_repair_and_refusals():
    data = clean().assign(p=lambda d: d.index % 4, q=lambda d: d.index % 5)
    fit = br.fit("y ~ x + age + female + z + w + region", data, cluster=["p", "q"])
    assert "not positive semi-definite" in words(fit) and (fit.std_errors > 0).all()
    assert np.linalg.eigvalsh(fit.cov / np.outer(fit.std_errors, fit.std_errors))[0] > -1e-9
    for entry, options in [("ame", {}), ("selection", {}), ("ols", {"vcov": "bootstrap"})]:
        with pytest.raises(br.BunchregError, match="Two-way clustering needs analytic errors"):
            ENTRIES[entry](data, cluster=["p", "q"], **options)
    with pytest.raises(br.BunchregError, match="one column or two"):
        ENTRIES["ols"](data, cluster=["p", "q", "id"])


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.many_cases
def test_the_jackknife_refits_every_step(entry):
    data = clean().assign(c=lambda d: d.index % 5, half=lambda d: d.age > 40)
    fit = ENTRIES[entry](data, cluster="c", vcov="jackknife")
    assert fit.glance()["vcov"][0] == "jackknife" and np.isfinite(fit.std_errors).all()
    if entry in ("ols", "2sls", "tobit", "absorbed", "dummy", "sign", "selection"):
        left = [ENTRIES[entry](data[data.c != c], vcov="none").params.iloc[0] for c in range(5)]
        expected = np.sqrt(0.8 * np.sum((left - fit.params.iloc[0]) ** 2))
        assert fit.std_errors.iloc[0] == pytest.approx(
            expected, rel=0.02 if entry == "selection" else 1e-6
        )
        assert np.diff(fit.conf_int().iloc[0])[0] == pytest.approx(
            2 * 2.776445 * fit.std_errors.iloc[0]
        )
    with pytest.raises(br.BunchregError, match="Pass cluster="):
        ENTRIES[entry](data, vcov="jackknife")


@pytest.mark.expects("few-clusters")
def test_few_clusters_suggest_the_jackknife():
    for count in (12, 30):
        assert "vcov='jackknife'" in words(
            ENTRIES["tobit"](clean(), cluster=np.arange(1200) % count)
        )


def test_the_dummy_test_with_several_treatments():
    data = panel(levels=40, each=100)
    data["v"] = (data.a + np.random.default_rng(1).normal(size=len(data))).clip(0)
    test = br.exogeneity_test(
        "y ~ x + v | bunch(x) + bunch(v) + a + z + fe(g)", data, variant="dummy"
    )
    direct = br.fit("y ~ p + q + x + v | a + z + C(g)", data.assign(p=data.x == 0, q=data.v == 0))
    same(test, direct, terms=slice(4))
    assert test.params.index[:2].tolist() == ["discontinuity(x)", "discontinuity(v)"]
    assert test.joint_test().statistic == pytest.approx(direct.wald_test(["p", "q"]).statistic)
    assert "Alone, it is rejected for discontinuity(x)." in words(test) and test.plot().has_data()
    with pytest.raises(br.BunchregError, match="same column"):
        br.fit("y ~ x + v | bunch(x) + bunch(v)", data)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_a_correction_with_two_large_sets_of_effects_is_the_same_by_either_solver(
    seed, monkeypatch
):
    rng = np.random.default_rng(seed)
    data = bunched(40_000, seed).assign(a=rng.integers(700, size=40_000))
    data["b"] = rng.integers(650, size=40_000)
    iterated = br.fit("y ~ x | bunch(x) + z + g + fe(a) + fe(b)", data)
    monkeypatch.setattr(absorb, "_DIRECT", 1000)
    same(iterated, br.fit("y ~ x | bunch(x) + z + g + fe(a) + fe(b)", data), rtol=1e-6)
    assert near(iterated, "x", 1)
