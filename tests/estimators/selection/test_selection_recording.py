"""The selection model on hours and wages as surveys record them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support.designs import warns, words
from support.recorded_hours import FORMULA, fit, workers

import bunchreg as br


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(exper^2 / 100)", lambda d: d.exper**2 / 100),
        ("log(exper)", lambda d: np.log(d.exper).astype("float32")),
        ("educ:exper", lambda d: d.educ * d.exper),
        ("I(1 * (exper > 15))", lambda d: 1 * (d.exper > 15)),
    ],
)
@pytest.mark.parametrize("part", ["made + exper | z", "exper | z + made"])
@pytest.mark.many_cases
def test_ready_made_columns_move_with_their_variable(term, values, part):
    data = workers(n=1500).assign(made=values)
    ready, written = (
        fit(data, f"y ~ educ | select(hours) + {part.replace('made', t)}") for t in ("made", term)
    )
    for request in (
        lambda f: f.effect(10, 20, variable="exper"),
        lambda f: f.derivative(variable="exper"),
        lambda f: f.asf(12, controls={"exper": 5}),
        lambda f: f.bounds(10, y=2, variable="exper"),
    ):
        np.testing.assert_allclose(request(ready).params, request(written).params, rtol=1e-4)
    assert "Moved with it: made as" in words(ready.effect(10, 20, variable="exper"))


def test_workers_with_no_wage_stay_in_the_first_stage_and_in_averages():
    data = workers(n=3000)
    silent = (data.educ > 14) & (data.index % 3 > 0)
    found, whole = fit(data.assign(y=data.y.mask(silent)), trim=60), fit(data, trim=60)
    pd.testing.assert_series_equal(found.control_function, whole.control_function)
    used = data.assign(V=whole.control_function)[data.hours.between(1, 60)]
    terms = "(educ + exper + I(exper^2)) * V + I(V^2)"
    direct = br.fit(f"y ~ {terms}", used[~silent[used.index]]).params
    slope = direct["educ"] + direct["educ:V"] * used.V.mean()
    assert found.derivative().params["educ"] == pytest.approx(slope)
    assert f"trimmed with hours beyond 60 and {silent[used.index].sum():,} with no y" in words(
        found
    )
    assert f"the {len(used):,} selected rows that trim leaves" in words(found.derivative())
    plain = br.fit(FORMULA, data.assign(y=data.y.mask(silent)), "ols")
    assert plain.nobs == (data.y.notna() & ~silent).sum()


@pytest.mark.expects("heaped-selection")
@pytest.mark.parametrize("top", [30, 48])
def test_a_top_code_warns_with_the_midrank_estimate(top):
    data = workers(n=20_000)
    data["hours"] = data.hours.clip(0, top)
    middle = fit(data, ties="midrank")
    slope = middle.derivative().params["educ"]
    assert warns(
        fit(data), f"ties='midrank', under which the average derivative in educ is {slope:.4g}"
    )
    assert warns(fit(data), "top code") and not middle.warnings
    assert slope == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize(("educ", "level", "sign"), [(18, 0.99, 1), (11, 0.005, -1)])
@pytest.mark.thorough
def test_thresholds_follow_the_tails(educ, level, sign):
    data, many = workers(n=15_000), workers(1, 500_000).dropna()
    truth = np.quantile(sign * np.exp(sign * (many.y + 0.1 * (educ - many.educ))), level)
    found = fit(data.assign(y=sign * np.exp(sign * data.y)), interactions=False).qsf(educ, level)
    assert found.params.iloc[0] == pytest.approx(truth, rel=0.1)


def test_a_nearly_separated_threshold_converges():
    from bunchreg.numerics.distribution_regression import distribution_regression

    for seed in range(12):
        rng = np.random.default_rng(seed)
        a, b, z, e = rng.normal(size=(4, 3000))
        matrix = np.column_stack([np.ones(3000), a, b, z, a * b, a * a, b * b])
        values = a + z + e
        top = np.sort(values)[-4:-1]
        found = distribution_regression(matrix, values, np.ones(3000), top)
        assert special.expit(-matrix @ found.T).sum(axis=0) == pytest.approx([3, 2, 1], abs=0.05)


@pytest.mark.expects("thin-tail")
def test_too_few_rows_beyond_a_quantile():
    small = fit(workers(n=300), degree=1, interactions=False)
    for request in (small.quantile_regression, small.selection_test, lambda q: small.qsf(13, q)):
        assert warns(request(0.98), "beyond the 0.98 quantile") and warns(request(0.02), "beyond")
        assert not warns(request(0.75), "beyond the")


def test_a_table_warns_of_the_support_once():
    model = fit(workers(n=1500))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        columns = [model.effect(8, 16, quantile, v=0.02) for quantile in (None, 0.25, 0.5)]
    assert len(caught) == 1 and all(warns(column, "leaves the support") for column in columns)
