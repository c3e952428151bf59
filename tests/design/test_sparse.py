"""Many dummies stay sparse, and give what their dense matrix gives."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse as sp

import bunchreg as br
from bunchreg.design import encode
from bunchreg.errors import DataError
from bunchreg.numerics import sparse

pytestmark = pytest.mark.filterwarnings(
    # Each test compares the findings of two fits, whatever those are.
    "ignore::bunchreg.BunchregWarning"
)
BUNCH = "y ~ x | bunch(x) + z + C(g) + kind"


def sample(n=2500, levels=36, seed=0):
    rng = np.random.default_rng(seed)
    g, z, eta = rng.integers(levels, size=n), rng.normal(size=n), rng.normal(size=n)
    x = np.maximum(0.3 + 0.4 * z + 0.3 * np.sin(g) + eta, 0)
    y = x + z + np.cos(g) + 0.5 * eta + rng.normal(size=n)
    columns = {"y": y, "x": x, "z": z, "g": g, "kind": rng.choice(list("abcd"), n)}
    columns |= {"h": rng.integers(25, size=n), "t": rng.integers(5, size=n)}
    return pd.DataFrame(columns).assign(w=rng.gamma(2, size=n), year=rng.integers(1990, 2000, n))


DATA = sample()


@pytest.fixture
def both(monkeypatch):
    """Runs a function with sparse dummies, and then with every dummy written out."""

    def run(function):
        found = function()
        with monkeypatch.context() as patch:
            for module in (sparse, encode):
                patch.setattr(module, "FEW_COLUMNS", 10**6)
            return found, function()

    return run


def assert_same(first, second, rtol=1e-7):
    size = np.nan_to_num(second.std_errors.to_numpy())
    assert first.params.index.equals(second.params.index)
    assert (abs(first.params - second.params) <= rtol * (abs(second.params) + size)).all()
    np.testing.assert_allclose(first.std_errors, second.std_errors, rtol=rtol, atol=1e-12)
    assert first.findings == second.findings


METHODS = {
    "ols": {"method": "ols"},
    "tobit": {},
    "logistic": {"expectation": "logistic"},
    "skewed": {"expectation": "skewed"},
    "scale": {"scale": "z"},
    "first stage": {"first_stage": "C(g) + year"},
    "local": {"method": "exogeneity"},
    "linear": {"method": "exogeneity", "variant": "linear"},
    "dummy": {"method": "exogeneity", "variant": "dummy"},
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("", {"weights": "w"}),
        (" + fe(h) + fe(t)", {"cluster": ["h", "year"]}),
        (" + fe(t)", {"reps": 3, "vcov": "bootstrap", "n_jobs": 1}),
    ],
    ids=["weights", "clusters", "draws"],
)
@pytest.mark.parametrize("method", METHODS)
def test_sparse_equals_dense(both, method, effects, options):
    first, second = both(lambda: br.fit(BUNCH + effects, DATA, **METHODS[method], **options))
    assert first._design.is_sparse and not second._design.is_sparse
    assert_same(first, second)


@pytest.mark.parametrize(
    "options",
    [
        {"cells": "t", "cell_effects": True},
        {"cells": "t", "expectation": "skewed"},
        {"expectation": -0.7, "delta_by": "z", "delta_controls": False},
        {"method": "bounds", "cells": 2, "reps": 4},
    ],
    ids=str,
)
@pytest.mark.many_cases
def test_other_first_steps(both, options):
    assert_same(*both(lambda: br.fit(BUNCH, DATA, **options)))


@pytest.mark.thorough
@pytest.mark.parametrize("effects", ["", " + fe(t)"])
def test_what_is_derived_from_a_fit(both, effects):
    def derived():
        fit = pickle.loads(pickle.dumps(br.fit(f"{BUNCH} + x:kind{effects}", DATA)))
        lines = np.concatenate([line.get_ydata() for line in fit.plot().lines[-2:]])
        results = fit.first_step, fit.sensitivity(), fit.marginal_effects()
        return results, np.append(lines, fit.predict(DATA[:40], at={"x": 1}))

    (first, values), (second, expected) = both(derived)
    np.testing.assert_allclose(values, expected, atol=1e-8)
    for pair in zip(first, second, strict=True):
        assert_same(*pair)


def test_least_squares_against_statsmodels():
    theirs = smf.wls("y ~ x + z + C(g)", DATA, weights=DATA.w).fit(cov_type="HC1")
    ours = br.fit("y ~ x | z + C(g)", DATA, weights="w")
    np.testing.assert_allclose(ours.params[theirs.params.index], theirs.params, rtol=1e-9)
    np.testing.assert_allclose(ours.std_errors[theirs.params.index], theirs.bse, rtol=1e-9)


@pytest.mark.parametrize(
    ("bad", "good"),
    [
        ("year + I(year^2) + I(year^3)", "poly(year, 3)"),
        ("I(1e9 + z)", "I(1e9 + z - 1e9)"),
        ("I(1e-12 * z) + I(1e12 * t)", "z + t"),
        ("I(g + 1e-4 * z)", "z"),
    ],
)
def test_badly_scaled_columns_leave_the_effect_alone(bad, good):
    data = DATA.assign(year=(DATA.year - 1990) * 5 + 1970)
    first, second = (br.fit(f"y ~ x | bunch(x) + C(g) + {own}", data) for own in (bad, good))
    assert len(first.params) == len(second.params)
    np.testing.assert_allclose(first.params[:2], second.params[:2], rtol=1e-8)
    np.testing.assert_allclose(first.std_errors[:2], second.std_errors[:2], rtol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "C(g) + C(g // 6)",
        "C(g // 6) + C(g)",
        "g + C(g)",
        "C(g) + g",
        "C(g) + fe(band)",
        "C(g) + one",
    ],
)
def test_collinear_columns_get_the_same_message(both, terms):
    data = DATA.assign(band=DATA.g // 6, one=1)
    first, second = both(lambda: br.fit(f"y ~ x | bunch(x) + {terms}", data, weights="w"))
    assert "collinear-dropped" in [finding.code for finding in first.findings]
    assert_same(first, second)


def test_a_collinear_term_of_interest_is_refused():
    with pytest.raises(DataError, match="g is constant or collinear"):
        br.fit("y ~ g | C(g)", DATA)


@pytest.mark.parametrize("level", [0, 7])
def test_a_wholly_bunched_level_is_set_aside(both, level):
    first, second = both(lambda: br.fit(BUNCH, DATA.assign(x=DATA.x * (DATA.g != level))))
    assert "groups-set-aside" in [finding.code for finding in first.findings]
    assert_same(first, second)


def test_draws_that_miss_a_rare_baseline_fail_for_its_dummies(both):
    data = sample(30_000).assign(g=lambda own: np.where(own.index < 1, -1, own.g))
    first, second = both(lambda: br.fit("y ~ x | C(g)", data, vcov="bootstrap", reps=8))
    assert first.draws["Intercept"].isna().any()
    assert_same(first, second)


@pytest.mark.parametrize("method", [*METHODS, "effects"])
@pytest.mark.thorough
def test_the_dummies_are_never_written_out(method):
    formula = "y ~ x | bunch(x) + z + C(g)" + (" + fe(t)" if method == "effects" else "")
    sparse.sparse_cross(*[sp.csr_array(np.ones((600, 60)))] * 2, np.ones(600))  # loads the loop
    br.fit(formula, DATA, **METHODS.get(method, {}))  # so that imports are not counted
    peaks = []
    for data in (sample(20_000, 40), sample(20_000, 140)):
        tracemalloc.start()
        br.fit(formula, data, cluster="h", **METHODS.get(method, {}))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One dense copy of the further dummies, even for the bunched rows alone, would be more.
    assert peaks[1] - peaks[0] < 0.3 * 8 * 20_000 * 100


@pytest.mark.parametrize("is_symmetric", [False, True])
def test_the_compiled_product(is_symmetric):
    rng = np.random.default_rng(0)
    left, right = (sp.csr_array(sp.random(20_000, 40, 0.5, random_state=seed)) for seed in (1, 2))
    right, weights = left if is_symmetric else right, rng.normal(size=20_000)
    found = sparse.sparse_cross(left, right, weights)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, left.toarray().T * weights @ right.toarray(), atol=1e-9)
