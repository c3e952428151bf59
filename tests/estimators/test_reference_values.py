"""Numbers from R and Stata."""

import numpy as np
import pandas as pd
import pytest

import bunchreg as br
from bunchreg.numerics.cells import WardTree

BIRTHS = "bwght ~ cigs | bunch(cigs) + faminc + motheduc + parity + male + white"
CCN = "Y ~ X | bunch(X) + ChildMale + ChildWhite + ChildBlack + ChildHispanic"


def close(values, expected, rtol=1e-6):
    np.testing.assert_allclose(np.asarray(values), expected, rtol=rtol)


def test_the_design_card_runs_as_written():
    fit = br.fit("bwt ~ cigs | bunch(cigs, at=0) + controls", br.datasets.load("births"))
    close(fit.params[["cigs", "bunch(cigs)"]] / 28.349523125, [-0.2283108642, -0.1111088130])
    assert fit.nobs == 1387


@pytest.mark.parametrize(("expectation", "key"), [("tobit", "gaussian"), ("logistic", "logistic")])
@pytest.mark.parametrize("weighted", [False, True])
def test_births(births, from_r, expectation, key, weighted):
    weights = 1 + births.faminc / 20 if weighted else None
    fit = br.correct(BIRTHS, births, expectation=expectation, weights=weights)
    key = f"correction.{key}" + ".weighted" * weighted
    close(fit.params[:2], from_r[[f"{key}.1", f"{key}.2"]])


@pytest.mark.parametrize(("expectation", "key"), [("tobit", "gaussian"), ("logistic", "logistic")])
def test_whole_hours_of_television(from_r, expectation, key):
    data = br.datasets.load("television")
    with pytest.warns(br.BunchregWarning, match="expectation='skewed'"):
        fit = br.fit("vhappy ~ tvhours | bunch(tvhours) + controls", data, expectation=expectation)
    close(fit.params[:2], from_r[[f"rounded.{key}.1", f"rounded.{key}.2"]])
    assert fit.glance().loc[0, ["vcov", "step"]].tolist() == ["robust", 1]


def test_weeks_worked_between_two_corners(fertility, from_r):
    formula = "kids ~ weeks | bunch(weeks) + bunch(weeks, at=52) + age + agefstm + educ"
    fit = br.fit(formula, fertility)
    close(fit.params[["weeks", "bunch(weeks)"]], from_r[["corners.1", "corners.2"]])


def test_natality(natality):
    formula = (
        "weight ~ cigsper | bunch(cigsper) + black + married + boy + momage + I(momage^2) + "
        "C(visit) + C(ed)"
    )
    with pytest.warns(br.BunchregWarning, match="assume='regular'|A jump in weight is left"):
        close(br.fit(formula, natality).params[:2], [-0.9594682323, -5.5633453818])
    close(br.fit(formula, natality, method="ols").params["cigsper"], -14.15246428)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [-0.0839295246, 0.1138338236]),
        ({"expectation": "tail_symmetry"}, [-0.1154559213, 0.1416368612]),
        ({"expectation": "tail_symmetry", "ties": "exact"}, [-0.1128571683, 0.1383380754]),
        ({"first_stage": "C(Z_5)"}, [-0.0607978416, 0.0962169108]),
        ({"first_stage": "C(cell)"}, [-0.0607978416, 0.0962169108]),
    ],
)
def test_the_authors_sample(ccn, options, expected):
    with pytest.warns(br.BunchregWarning) as caught:
        fit = br.fit(CCN, ccn, cells="Z_5", cell_effects=True, vcov="none", **options)
    assert "collinear" in str(caught[0].message)
    close(fit.params[:2], expected)


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_statas_partitions(ccn, count):
    cells = br.fit(CCN, ccn, cells=count).augment()["cell"]
    overlap = pd.crosstab(cells, ccn[f"Z_{count}"]) > 0
    assert overlap.shape == (count, count)
    assert overlap.to_numpy().sum() == count


def test_cells_match_daisy_and_hclust(from_r):
    wages = br.datasets.load("wages")
    columns = [wages[name].to_numpy() for name in ("nwifeinc", "huswage", "kidslt6")]
    cells = WardTree(columns, [False, False, True], np.ones(len(wages))).cut(8)
    assert sorted(np.bincount(cells), reverse=True) == from_r.filter(like="cells.").tolist()


def test_least_squares(births, from_r):
    weights = 1 + births.faminc / 20
    robust = br.fit(BIRTHS, births, method="ols", weights=weights)
    clustered = br.fit(BIRTHS, births, method="ols", weights=weights, cluster="cigprice")
    found = [
        robust.params["cigs"],
        robust.std_errors["cigs"],
        clustered.std_errors["cigs"],
        robust.glance()["r_squared"][0],
    ]
    close(found, from_r.filter(like="ols."))


def test_two_stage_least_squares_and_probit(fertility, from_r):
    formula = "worked ~ morekids | endog(morekids) + age + educ | samesex"
    fit = br.fit(formula, fertility, method="2sls")
    close([fit.params["morekids"], fit.std_errors["morekids"]], from_r.filter(like="2sls."))
    drawn = br.fit(formula, fertility, method="2sls", vcov="bootstrap", reps=200)
    close(drawn.std_errors, fit.std_errors, rtol=0.2)
    probit = br.fit("morekids ~ samesex | age + educ", fertility, method="probit")
    close(probit.params["samesex"], from_r["probit"])
    drawn = br.fit(
        "morekids ~ samesex | age + educ", fertility, method="probit", vcov="bootstrap", reps=150
    )
    close(drawn.std_errors, probit.std_errors, rtol=0.2)


@pytest.mark.expects("few-clusters")
def test_two_stage_least_squares_equals_linearmodels_on_the_whole_model(fertility):
    from linearmodels.iv import IV2SLS

    formula = "worked ~ morekids | endog(morekids) + age + educ | boys2 + girls2"
    ours = br.fit(formula, fertility, "2sls", weights="kids", cluster="agefstm")
    model = IV2SLS.from_formula(
        "worked ~ 1 + age + educ + [morekids ~ boys2 + girls2]", fertility, weights=fertility.kids
    )
    theirs = model.fit(cov_type="clustered", clusters=fertility.agefstm, debiased=True)
    close(ours.params[theirs.params.index], theirs.params)
    close(ours.std_errors[theirs.params.index], theirs.std_errors)


def test_exogeneity(births, from_r):
    close(br.exogeneity_test(BIRTHS, births, bandwidth=12).params, from_r["exogeneity"])
    close(br.exogeneity_test(BIRTHS, births, variant="linear").params, from_r["exogeneity.linear"])
