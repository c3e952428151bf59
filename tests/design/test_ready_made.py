"""Columns computed ahead of time equal the terms written in the formula."""

import numpy as np
import pandas as pd
import pytest
from support.designs import bunched, warns, words

import bunchreg as br

TERMS = {
    "I(x^2)": lambda d: d.x**2,
    "I(x^3 / 100)": lambda d: d.x**3 / 100,
    "I((x - 2)^2)": lambda d: (d.x - 2) ** 2,
    "log1p(x)": lambda d: np.log1p(d.x),
    "log(x + 0.5)": lambda d: np.log(d.x + 0.5),
    "np.minimum(x, 4)": lambda d: d.x.clip(0, 4),
    "x:g": lambda d: d.x * d.g,
    "x:z": lambda d: d.x * d.z,
    "x:outside": lambda d: d.x * d.outside,
    "I((x - 1) * (z - 0.2))": lambda d: (d.x - 1) * (d.z - 0.2),
    "I(x^2):g": lambda d: d.x**2 * d.g,
    "I(x * (region == 'b'))": lambda d: d.x * (d.region == "b"),
    "I(1 * (x >= 5))": lambda d: 1 * (d.x >= 5),
    "I(1 * (x >= 3) * (x < 6))": lambda d: 1 * (d.x >= 3) * (d.x < 6),
}
CONTROLS = "z + g + region"


def sample(whole):
    data = bunched(1500, 3)
    rng = np.random.default_rng(0)
    data["x"] = (4 * data.x).round() if whole else 4 * data.x
    return data.assign(region=rng.choice(list("abc"), 1500), outside=rng.normal(1, 1, 1500))


@pytest.mark.expects("slope-omits-steps")
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.thorough
def test_equal_to_the_written_term(term, whole):
    data = sample(whole).assign(made=TERMS[term])
    written, ready = (br.fit(f"y ~ x + {t} | bunch(x) + {CONTROLS}", data) for t in (term, "made"))
    np.testing.assert_allclose(ready.tidy().iloc[:, 1:3], written.tidy().iloc[:, 1:3], rtol=1e-7)
    assert "Recognised: made as" in words(ready)
    for at in (None, [0.5, 4.5]):
        found, expected = (fit.marginal_effects(at).tidy().iloc[:, 1:3] for fit in (ready, written))
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("stored", [np.float32, lambda values: values.round(2)])
@pytest.mark.parametrize("term", ["I(x^2)", "log1p(x)", "x:z"])
def test_among_the_controls_and_stored_with_fewer_digits(term, stored):
    data = sample(False)
    data["made"] = stored(TERMS[term](data))
    written, ready = (br.fit(f"y ~ x | bunch(x) + {t} + z + g", data) for t in (term, "made"))
    assert "Recognised" in words(ready)
    assert ready.params["x"] == pytest.approx(written.params["x"], abs=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"cells": 3},
        {"smooth": True, "vcov": "none"},
        {"model": "partially_linear"},
        {"method": "exogeneity"},
        {"method": "exogeneity", "variant": "linear"},
    ],
    ids=str,
)
def test_no_first_step_sees_it(options):
    data = sample(False).round({"z": 1})
    data = data.assign(xsq=data.x**2, band=pd.cut(data.x, [-1, 3, 6, 99], labels=list("lmh")))
    ready, written = (
        br.fit(f"y ~ x | bunch(x) + z + {terms}", data, **options)
        for terms in ("xsq + band", "I(x^2) + I(x > 3) + I(x > 6)")
    )
    assert ready.params.iloc[0] == pytest.approx(written.params.iloc[0], rel=1e-7)


@pytest.mark.parametrize("option", ["first_stage", "delta_by", "cells"])
def test_options_refuse_it(option):
    data = sample(True).assign(heavy=lambda d: d.x >= 5)
    with pytest.raises(br.BunchregError, match=r"cannot involve the treatment.*heavy"):
        br.correct("y ~ x | bunch(x) + z", data, **{option: "heavy"})


def test_a_product_whose_factor_is_gone():
    data = sample(False).assign(made=lambda d: d.x * d.g)
    ready = br.fit("y ~ x + made | bunch(x) + z", data.drop(columns="g"))
    assert ready.params["x"] == pytest.approx(
        br.fit("y ~ x + x:g | bunch(x) + z", data).params["x"]
    )
    with pytest.raises(br.BunchregError, match="Add that factor"):
        ready.marginal_effects()


@pytest.mark.expects("control-follows-treatment")
def test_a_control_that_only_the_treated_have():
    data = sample(False).assign(years=lambda d: (d.x > 0) * (d.index % 17))
    assert warns(br.fit("y ~ x | bunch(x) + z + years", data), "consequence of the treatment")


def test_an_endogenous_regressors_square_is_endogenous():
    data = sample(False).assign(xsq=lambda d: d.x**2, zsq=lambda d: d.z**2)
    with pytest.raises(br.BunchregError, match="xsq"):
        br.fit("y ~ x + xsq | endog(x) | z", data, "2sls")


@pytest.mark.expects("collinear-dropped")
@pytest.mark.parametrize(
    ("name", "formula", "skip"),
    [
        ("births", "bwt ~ cigs", ["bwght", "bwghtlbs", "lbwght", "packs"]),
        ("television", "vhappy ~ tvhours", []),
        ("fertility", "kids ~ weeks", []),
        ("wages", "kidslt6 ~ hours", []),
    ],
)
def test_nothing_is_recognised_in_real_controls(name, formula, skip):
    data = br.datasets.load(name).select_dtypes("number").drop(columns=skip)
    data = data.loc[:, data.notna().mean() > 0.6].head(6000)
    text = words(br.fit(f"{formula} | bunch({formula.split()[-1]}) + .", data, "ols"))
    found = text.partition("Recognised: ")[2].partition(". Such")[0]
    # These two are the dummy for working at all.
    assert {part.split()[0] for part in found.split("; ") if part} <= {"worked", "inlf"}


def test_rare_dummies_and_traits_of_clusters_are_not_recognised():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        town = np.arange(600) % 60
        data = {"x": rng.normal(0.8, 1, 60).clip(0)[town], "y": rng.normal(size=600)}
        data |= {"rare": rng.random(600) < 0.005, "trait": rng.normal(size=60)[town]}
        data["coast"] = np.isin(town, rng.choice(60, 3, replace=False))
        data["rare"][seed] = True
        assert "Recognised" not in words(
            br.fit("y ~ x | bunch(x) + rare + trait + coast", data, "ols")
        )


@pytest.mark.expects("slope-omits-steps")
@pytest.mark.parametrize("step", ["I(x >= 5)", "I(x > 5)", "I(x == 5)", "C(x // 4)", "I(x >= 5):g"])
@pytest.mark.parametrize("at", [None, 5])
@pytest.mark.many_cases
def test_a_slope_never_reaches_across_a_step(step, at):
    fit = br.fit(f"y ~ x + {step} | bunch(x) + z + g", sample(True).query("x < 12"))
    effect = fit.marginal_effects(at)
    assert effect.params.iloc[0] == pytest.approx(fit.params["x"]) and warns(
        effect, "slope within them"
    )


def test_slopes_at_steps_kinks_and_vertical_tangents():
    data = sample(True)
    own = br.correct(
        "y ~ x | bunch(x) + z",
        data,
        model=lambda d, a, b: a * d.x + b * (d.x > 5),
        start={"a": 0, "b": 0},
        vcov="none",
    )
    assert own.marginal_effects().params["x"] == pytest.approx(own.params["a"])
    bent = br.fit("y ~ x + I(x * (x >= 5)) | bunch(x) + z", data)
    assert bent.marginal_effects(5).params.iloc[0] == pytest.approx(bent.params[:2] @ [1, 0.5])
    root = br.fit("y ~ sqrt(x) | bunch(x) + z", data)
    with pytest.raises(br.BunchregError, match="no finite slope at x = 0"):
        root.marginal_effects()
    slope = root.params.iloc[0] * np.mean(0.5 / np.sqrt(data.x[data.x > 0]))
    assert root.marginal_effects(unbunched=True).params["x"] == pytest.approx(slope, rel=1e-5)
    with pytest.raises(br.BunchregError, match="only through dummies"):
        br.fit("y ~ I(x >= 5) | bunch(x) + z", data).marginal_effects()
