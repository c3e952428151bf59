"""The total effect on the treated, and the effect of a move in the treatment."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support.grouped_fits import births
from support.ranked import FORMULA, ranked

import bunchreg as br

DATA = ranked(2000, recording="linear", towns=25).assign(
    u=lambda d: 5 - d.x, square=lambda d: d.x**2, high=lambda d: 1.0 * (d.y > d.y.median())
)
CONTROLS = " | bunch(x) + z + g"
SHAPES = ["x", "x + I(x^2)", "x + square", "cr(x, df=4)", "x + x:g", "x + I(x > 1)"]


def mean_of(values, rows=slice(None)):
    return np.average(values[rows], weights=DATA.w[rows])


@pytest.mark.parametrize("method", ["correction", "ols"])
@pytest.mark.parametrize("terms", SHAPES)
@pytest.mark.filterwarnings("ignore::bunchreg.errors.BunchregWarning")
def test_they_are_mean_differences_of_predictions(terms, method):
    fit = br.fit(f"y ~ {terms}{CONTROLS} + fe(town)", DATA, method, weights="w", checks=False)
    gain = fit.predict() - fit.predict(at={"x": 0})
    assert fit.att().params.iloc[0] == pytest.approx(mean_of(gain, DATA.x > 0))
    among = (DATA.x > 0) & (DATA.g == 1)
    assert fit.att({"g": 1}).params.iloc[0] == pytest.approx(mean_of(gain, among))
    moves = [mean_of(fit.predict(at={"x": x}) - fit.predict(at={"x": 0.5})) for x in (0, 2)]
    assert fit.effect(0.5, [0, 2]).params.tolist() == pytest.approx(moves)


def test_least_squares_against_statsmodels():
    fit, peer = br.fit("y ~ x + I(x^2) | z", DATA), smf.ols("y ~ x + square + z", DATA)
    means = DATA.query("x > 0")[["x", "square"]].mean()
    expected = peer.fit(cov_type="HC1").t_test([0, *means, 0])
    found = fit.att().tidy().iloc[0]
    assert [found.estimate, found.std_error] == pytest.approx(
        [expected.effect[0], expected.sd[0, 0]]
    )


def test_errors_include_the_first_step_and_either_side_agrees():
    fit = br.correct(FORMULA, DATA)
    mirrored = br.correct("y ~ u | bunch(u, at=5) + z + g", DATA).att()
    assert fit.att().std_errors.iloc[0] == pytest.approx(
        fit.std_errors["x"] * DATA.x[DATA.x > 0].mean()
    )
    assert mirrored.params.iloc[0] == pytest.approx(fit.att().params.iloc[0])


def test_they_line_up_in_one_table_and_survive_saving(tmp_path):
    fits = [br.correct(f"y ~ {terms}{CONTROLS}", DATA, checks=False) for terms in SHAPES[:4]]
    fits.append(br.fit("y ~ x | z + g", DATA))
    table = br.etable([[fit.att(), fit.effect(0, [1, 2])] for fit in fits]).to_frame()
    assert list(table.index[:6:2]) == ["Total effect of x", "x from 0 to 1", "x from 0 to 2"]
    assert (table.iloc[:6] != "").all(axis=None)
    fits[1].effect(0, [1, 2]).save(tmp_path / "effect.json")
    assert str(br.load(tmp_path / "effect.json")) == str(fits[1].effect(0, [1, 2]))


def test_grouped_rows():
    formula = "y ~ x + I(x^2) | bunch(x) + age + region"
    fits = [
        br.correct(formula, births(), grouped=g, weights="w", checks=False) for g in (True, False)
    ]
    pd.testing.assert_frame_equal(*(fit.att().tidy() for fit in fits))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"high ~ x{CONTROLS}", {"model": "probit"}),
        ("high ~ x | z + g", {"method": "probit"}),
        (FORMULA, {"model": lambda data, a: a * np.log1p(data.x), "start": {"a": 1}, "reps": 3}),
        (FORMULA, {"model": "partially_linear"}),
    ],
)
def test_other_models(formula, options):
    fit = br.fit(formula, DATA, weights="w", checks=False, n_jobs=1, **options)
    gain = fit.predict() - fit.predict(at={"x": 0})
    assert fit.att().params.iloc[0] == pytest.approx(mean_of(gain, DATA.x > 0))
    assert fit.effect(0, 1).std_errors.iloc[0] > 0


def test_refusals():
    with pytest.raises(br.BunchregError, match="x1=99 lies outside"):
        br.correct(FORMULA, DATA).effect(0, 99)
    with pytest.raises(br.BunchregError, match="Say in at="):
        br.fit("y ~ z", DATA).att()
    with pytest.raises(br.BunchregError, match="slopes alone"):
        br.correct(FORMULA, DATA, model="nonparametric", vcov="none", cells=1, checks=False).att()
    with pytest.raises(br.BunchregError, match="may fall on a pile"):
        br.correct(f"y ~ bs(x, df=6){CONTROLS}", DATA)
