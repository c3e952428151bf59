"""Each first step on real traits, whose true effect is zero, and against two experiments."""

from typing import get_args

import numpy as np
import pandas as pd
import pytest
from support.designs import ANY_WARNING
from support.files import outside
from support.real_piles import PILES, pile
from support.shortfalls import expect_shortfall

import bunchreg as br
from bunchreg.core.literals import Expectation

pytestmark = [pytest.mark.slow, ANY_WARNING]
CLEAR = 4  # the t statistic of a trait's slope by least squares


def slope(formula, data, treatment, word):
    try:
        fit = br.correct(formula, data, expectation=word, vcov="none", checks=False)
    except br.BunchregError:
        return np.nan
    return fit.params[treatment]


def cases(name):
    """For each clearly related trait, the share of least squares' bias that each step leaves."""
    data, x, traits = pile(name)
    for trait in traits:
        formula = (
            f"{trait} ~ {x} | bunch({x}, at=0) + {' + '.join(t for t in traits if t != trait)}"
        )
        plain = br.fit(formula, data, "ols")
        if abs(plain.tstats[x]) >= CLEAR:
            slopes = {word: slope(formula, data, x, word) for word in get_args(Expectation)}
            left = {word: abs(value / plain.params[x]) for word, value in slopes.items()}
            yield {
                "pile": name,
                "trait": trait,
                **left,
                "warned": bool(br.fit(formula, data).warnings),
            }


def test_real_traits(record, request):
    table = pd.DataFrame([case for name in PILES for case in cases(name)])
    print(table.round(2).to_string())
    wrong = table[table["tobit"] > 0.5]
    record(
        "all",
        cases=len(table),
        piles=table["pile"].nunique(),
        wrong=len(wrong),
        wrong_and_loud=wrong["warned"].sum(),
    )
    for word in get_args(Expectation):
        left = table[word].dropna()
        record(
            word,
            fitted=len(left),
            median=left.median(),
            better=(left < 1).mean(),
            mostly_removed=(left < 0.25).mean(),
            doubled=(left > 2).mean(),
        )
    assert len(table) >= 25 and table["ranks"].notna().all()
    expect_shortfall(request, "The rank step leaves a median of 0.77, and is better in 59%.")
    assert table["ranks"].median() <= 0.7 and (table["ranks"] < 1).mean() >= 2 / 3


IHDP = "bw + momage + momblack + momhisp + momlths + momhs + sex + nnhealth + preterm"
OREGON = "female + born + C(household)"
EXPERIMENTS = {
    "IQ": ("ihdp.csv", "iqsb36", "days", "treat", IHDP),
    "debt": ("oregon.csv.gz", "owes", "months", "lottery", OREGON),
    "visits": ("oregon.csv.gz", "visits", "months", "lottery", OREGON),
}


@pytest.mark.parametrize("case", EXPERIMENTS)
def test_experiments(case, record):
    file, y, x, offer, controls = EXPERIMENTS[case]
    everyone = data = pd.read_csv(outside(file))
    points = f"bunch({x}, at=0) + bunch({x}, at=6)"
    if case == "IQ":  # only those who were offered care could attend
        everyone = everyone.assign(days=everyone.ncdct / 100)
        data, points = everyone.query("treat == 1"), f"bunch({x}, at=0)"
    formula = f"{y} ~ {x} | bunch({x}, at=0) + {controls}"
    fits = {
        "experiment": br.fit(f"{y} ~ {x} | endog({x}) + {controls} | {offer}", everyone, "2sls"),
        "ols": br.fit(formula, data, "ols"),
        "tobit": br.fit(f"{y} ~ {x} | {points} + {controls}", data),
        "ranks": br.fit(formula, data, expectation="ranks"),
    }
    for name, fit in fits.items():
        warned = ", ".join(found.code for found in fit.findings if found.is_warning)
        record(f"{case}, {name}", estimate=fit.params[x], error=fit.std_errors[x], warned=warned)
    assert abs(fits["experiment"].tstats[x]) > 5  # or it would be no yardstick
