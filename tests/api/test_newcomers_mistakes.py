"""A newcomer's ordinary mistakes. Each message must say how to go on."""

import pytest

import bunchreg as br

BIRTHS, WAGES = br.datasets.load("births"), br.datasets.load("wages")
FORMULA = "bwt ~ cigs | bunch(cigs) + faminc"
FIT = br.fit(FORMULA, BIRTHS)
MISTAKES = [
    (lambda: br.fit(BIRTHS, FORMULA), "Swap them"),
    (lambda: br.fit(FORMULA, "births.csv"), "pandas.read_csv"),
    (lambda: br.fit("bwt = cigs", BIRTHS), "Its shape is"),
    (lambda: br.fit("bwt ~ cigs | bunch(cigs), faminc", BIRTHS), "Put + between terms"),
    (lambda: br.fit("bwt ~ cigs | i.parity", BIRTHS), "write C(x)"),
    (lambda: br.fit("bwt ~ cigs | bunch(cigs, side=above)", BIRTHS), "side='above'"),
    (lambda: br.fit("bwt ~ cigs | extras", BIRTHS), "define extras = [...]"),
    (
        lambda: br.fit("bwt ~ cigs | z", BIRTHS, context={"z": BIRTHS[["male"]]}),
        "list of column names",
    ),
    (lambda: br.fit("bwt ~ faminc | cigs ~ cigtax", BIRTHS), "endog(x)"),
    (lambda: br.fit("bwt ~ faminc + [cigs ~ cigtax]", BIRTHS), "endog(x)"),
    (lambda: br.fit(FORMULA, BIRTHS, cov_type="HC1"), "robust by default"),
    (lambda: br.fit(FORMULA, BIRTHS, vcov="robust"), "robust already"),
    (lambda: br.fit(FORMULA, BIRTHS, bootstrap=True), "vcov='bootstrap'"),
    (lambda: br.fit(FORMULA, BIRTHS, method="tobit"), "expectation='tobit'"),
    (lambda: br.fit(FORMULA, BIRTHS, cells="10"), "without quotes"),
    (lambda: br.fit("bwt ~ cigs", BIRTHS, expectation="tobit"), "bunch(x, at=0)"),
    (lambda: br.correct(FORMULA, BIRTHS, "tobit"), "options by name"),
    (lambda: br.fit("lwage ~ educ | select(inlf)", WAGES), "such as hours worked"),
    (
        lambda: br.fit("lwage ~ educ | select(hours)", WAGES.dropna()),
        "Keep the rows that are not selected",
    ),
    (lambda: br.fit("lwage ~ educ | select(hours)", WAGES, trim=0.95), "not a share"),
    (lambda: FIT.conf_int(0.05), "pass 0.95"),
    (lambda: FIT.plot("cigs"), "Call it as .plot()"),
    (lambda: FIT.bse, ".std_errors"),
    (lambda: FIT.to_latex(), "br.etable(result)"),
    (lambda: br.etable(FIT.summary()), "what br.fit() returns"),
    (lambda: br.datasets.load("bwght"), "load('births')"),
]


@pytest.mark.parametrize(("mistake", "remedy"), MISTAKES, ids=[remedy for _, remedy in MISTAKES])
def test_the_message_gives_the_remedy(mistake, remedy):
    with pytest.raises((br.BunchregError, AttributeError)) as caught:
        mistake()
    assert remedy in str(caught.value)
