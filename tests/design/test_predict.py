"""`predict`, on the fit's own rows, on new ones, and with the treatment set."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.entry_points import ENTRIES, clean

import bunchreg as br

DATA = clean().assign(high=lambda d: 1.0 * (d.y > 1150), agesq=lambda d: d.age**2)
BUNCH = "y ~ x | bunch(x) + age + region"
CALLS = {
    "ols": ("y ~ x + bs(age, df=4) + region + C(team)", {}),
    "ols, absorbed": ("y ~ x | age + fe(region:female) + fe(team)", {"weights": "w"}),
    "2sls": ("y ~ x | endog(x) + age + fe(team) | z", {"method": "2sls"}),
    "probit": ("high ~ x | age", {"method": "probit"}),
    "tobit": (BUNCH, {"weights": "w", "cluster": "id"}),
    "absorbed": (BUNCH + " + fe(team)", {}),
    "scale": (BUNCH, {"scale": "center(age)", "first_stage": "bs(age, df=4) + z"}),
    "cells": (BUNCH, {"expectation": "tail_symmetry", "cells": 4, "cell_effects": True}),
    "own cells": (BUNCH, {"cells": ["female", "region"], "delta_by": "cell"}),
    "uniform": (BUNCH, {"expectation": "uniform"}),
    "one ψ": (BUNCH, {"expectation": -4}),
    "corrected probit": ("high ~ x | bunch(x) + age", {"model": "probit"}),
    "nonlinear": (BUNCH, {"model": lambda d, b: b * np.sqrt(d.x + 1), "start": {"b": 1}}),
    "selection": ("y ~ age | select(x) + region | z", {}),
    "selection, grid": ("y ~ age | select(x) + agesq | z", {"thresholds": 8, "ties": "midrank"}),
}


@pytest.mark.expects("rounded-treatment", "jump-left")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.many_cases
def test_old_rows_as_new_data_get_their_fitted_values(call):
    formula, options = CALLS[call]
    fit = br.fit(formula, DATA, vcov="none", **options)
    fitted, new = fit.augment()["fitted"], DATA.iloc[::-7].drop(columns=["y", "high", "w", "id"])
    pd.testing.assert_series_equal(fit.predict(), fitted, rtol=1e-6)
    pd.testing.assert_series_equal(fit.predict(new), fitted[new.index], rtol=1e-6)
    at = {"age": 30} if "select" in formula else {"x": 3}
    moved = fit.predict(at=at)
    pd.testing.assert_series_equal(fit.predict(new, at), moved[new.index], rtol=1e-6)
    there = DATA[next(iter(at))] == next(iter(at.values()))
    pd.testing.assert_series_equal(moved[there], fitted[there], rtol=1e-6)
    assert not np.allclose(moved.dropna(), fitted.dropna())


def test_new_rows_by_hand():
    fit = br.fit("y ~ x + I(x^2) | bunch(x, step=0) + age", DATA)
    new = pd.DataFrame({"x": [0, 2.5, np.nan, -1], "age": [90, 31.5, 40, 40]}, index=list("abca"))
    first, b = fit.first_step.params, fit.params
    index = (first["Intercept"] + first["age"] * 90) / first["scale"]
    psi = first["scale"] * (index - stats.norm.pdf(index) / stats.norm.cdf(-index))
    rest = (
        b["Intercept"] + b["age"] * new.age + b["bunch(x)"] * np.array([psi, 2.5, np.nan, np.nan])
    )
    for at, x in ((None, new.x), ({"x": 4}, 4)):
        expected = rest + b["x"] * x + b.iloc[1] * x**2
        pd.testing.assert_series_equal(fit.predict(new, at), expected, check_names=False)


def test_ready_made_columns_move_with_at():
    written, made = (br.fit(f"y ~ age + {term} | female", DATA) for term in ("I(age^2)", "agesq"))
    pd.testing.assert_series_equal(made.predict(at={"age": 25}), written.predict(at={"age": 25}))


@pytest.mark.parametrize(
    ("terms", "options", "level"),
    [
        ("region", {}, "west"),
        ("C(team)", {}, "99"),
        ("C(team // 2)", {}, "49"),
        ("fe(team)", {}, "99"),
        ("fe(region:female)", {}, "west × 1"),
        ("age", {"cells": "region"}, "west"),
    ],
)
def test_an_unseen_level_is_named(terms, options, level):
    fit = br.fit(f"y ~ x | bunch(x) + {terms}", DATA, **options)
    with pytest.raises(br.BunchregError, match=level):
        fit.predict(DATA.head(3).assign(region="west", team=99, female=1))


@pytest.mark.expects("rounded-treatment")
def test_what_cannot_be_predicted_says_so():
    fit = br.fit(BUNCH, DATA)
    for call, problem in [
        (lambda: fit.predict(DATA.drop(columns="age")), "lack age"),
        (lambda: fit.predict(at={"age": 3}), "moves the confounder too"),
        (lambda: fit.predict(at={"x": -3}), "at 0 or above it"),
        (lambda: fit.predict(at={"x": "a"}), "at"),
        (lambda: br.fit("y ~ x", DATA).predict(at={"x": "a"}), "Pass a number"),
        (lambda: fit.predict(at=0), "must be a dict"),
        (lambda: ENTRIES["exogeneity"](DATA).predict(), "no outcome equation"),
        (lambda: br.fit(BUNCH, DATA, expectation=-DATA.age).predict(DATA), "Your own ψ"),
        (lambda: br.fit("y ~ x + age.rank()", DATA).predict(DATA[1:]), "before fitting"),
    ]:
        with pytest.raises(br.BunchregError, match=problem):
            call()
