"""Other libraries' models are printed as their own summaries print them, or refused by name."""

import re

import linearmodels as lm
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bunchreg as br
from bunchreg.errors import OptionError

pytestmark = pytest.mark.filterwarnings("ignore")


def sample(n=400):
    rng = np.random.default_rng(0)
    z, e, u = rng.normal(size=(3, n))
    d = pd.DataFrame({"z": z, "x": z + e, "g": np.arange(n) // 10, "t": np.arange(n) % 10})
    d = d.assign(y=1 + d.x + 3 * u + d.g / 8, k=rng.integers(0, 3, n), s=rng.choice(list("abc"), n))
    counts = rng.poisson(np.exp(0.3 * d.x + 0.6 * u))
    return d.assign(b=1 * (d.y > 3), c=counts, time=rng.exponential(size=n), p=e > 0, f=1.0 * d.k)


D = sample()
X, PANEL = sm.add_constant(D[["x"]]), D.set_index(["g", "t"])
SYSTEM = {"one": "y ~ 1 + x", "two": "c ~ 1 + z"}
ACCEPTED = {
    "OLS": lambda: smf.ols("y ~ x", D).fit(cov_type="cluster", cov_kwds={"groups": D.g}),
    "arrays": lambda: sm.OLS(D.y.to_numpy(), X.to_numpy()).fit(),
    "WLS": lambda: smf.wls("y ~ x", D, weights=D.k + 1).fit(),
    "GLS": lambda: sm.GLS(D.y, X).fit(),
    "GLM": lambda: smf.glm("c ~ x", D, family=sm.families.Poisson()).fit(),
    "Logit": lambda: smf.logit("b ~ x", D).fit(),
    "L1": lambda: smf.logit("b ~ 0 + x", D).fit_regularized(alpha=0.1),
    "Probit": lambda: smf.probit("b ~ x", D).fit(),
    "Poisson": lambda: smf.poisson("c ~ x", D).fit(),
    "NegativeBinomial": lambda: smf.negativebinomial("c ~ x", D).fit(),
    "ZeroInflated": lambda: sm.ZeroInflatedPoisson(D.c, X).fit(),
    "QuantReg": lambda: smf.quantreg("y ~ x", D).fit(0.3),
    "RLM": lambda: smf.rlm("y ~ x", D).fit(),
    "GEE": lambda: smf.gee("y ~ x", "g", D).fit(cov_type="bias_reduced"),
    "MixedLM": lambda: smf.mixedlm("y ~ x", D, groups=D.g, re_formula="~x").fit(),
    "MixedLM on arrays": lambda: sm.MixedLM(D.y.to_numpy(), X.to_numpy(), D.g.to_numpy()).fit(),
    "Ordered": lambda: OrderedModel(D.k, D[["x"]]).fit(method="bfgs"),
    "PHReg": lambda: smf.phreg("time ~ x", D, status=D.b).fit(),
    "ARIMA": lambda: sm.tsa.ARIMA(D.y.to_numpy(), order=(1, 0, 0)).fit(),
    "IV": lambda: lm.IV2SLS.from_formula("y ~ 1 + [x ~ z]", D).fit(),
    "GMM": lambda: lm.IVGMM.from_formula("y ~ 1 + [x ~ z + t]", D).fit(),
    "panel": lambda: lm.PanelOLS.from_formula("y ~ 1 + x + EntityEffects", PANEL).fit(),
    "system": lambda: lm.SUR.from_formula(SYSTEM, D).fit(),
    "equation": lambda: lm.SUR.from_formula(SYSTEM, D).fit().equations["two"],
}
REFUSED = {
    "MNLogit": lambda: smf.mnlogit("k ~ x", D).fit(),
    "Regularized": lambda: smf.ols("y ~ x", D).fit_regularized(alpha=0.1),
    "DiscreteMargins": lambda: smf.logit("b ~ x", D).fit().get_margeff(),
    "VAR": lambda: sm.tsa.VAR(D[["y", "x"]]).fit(1),
    "several sets": lambda: sm.OLS(D[["y", "c"]], X).fit(),
    "name of their own": lambda: sm.OLS(D.y, D[["x", "z"]].set_axis(["x", "x"], axis=1)).fit(),
    r"OLS\. Pass what its \.fit": lambda: smf.ols("y ~ x", D),
}


def assert_printed_in(summary, fit):
    """Each estimate and its error start a line of the summary's numbers, which are rounded."""
    lines = [re.findall(r"(?<!\S)-?\d+\.\d+(?!\S)", line)[:2] for line in summary.splitlines()]
    table = br.etable(fit, digits=6, stars=False)
    rows = []
    for label, cell in table.sections[0]:
        rows += [[]] if label else []
        rows[-1].append(float(cell.strip("()")))
    assert rows
    for row in rows:
        assert any(
            list(map(float, own[: len(row)])) == pytest.approx(row, abs=6e-4) for own in lines
        )
    return dict(table.sections[1]), table.header[1][1]


@pytest.mark.parametrize("name", ACCEPTED)
@pytest.mark.many_cases
def test_the_cells_are_those_of_the_summary(name):
    fit = ACCEPTED[name]()
    summary = str(fit.summary() if "statsmodels" in type(fit).__module__ else fit.summary)
    foot, outcomes = assert_printed_in(summary, fit)
    assert re.search(rf"(Observations|size): +{foot['Observations']}\b", summary)
    assert all(re.search(rf"(?i)variable: +{own}\b", summary) for own in outcomes.split(", "))


@pytest.mark.parametrize("name", REFUSED)
def test_the_rest_are_refused_by_name(name):
    for show in (br.etable, br.coefplot):
        with pytest.raises(OptionError, match=name):
            show(REFUSED[name]())


def test_a_variance_and_a_fixed_coefficient_earn_no_stars():
    mixed = smf.mixedlm("y ~ x", D, groups=D.g).fit()
    fixed = smf.glm("y ~ x + z", D).fit_constrained("z = 1")
    frame = br.etable(mixed, fixed).to_frame()
    assert frame.loc["Group Var", "(1)"] == f"{mixed.cov_re.iloc[0, 0]:.3f}"
    assert frame.loc["z", "(2)"] == "1.000"


@pytest.mark.thorough
def test_pyfixest_cells(capsys):
    pf = pytest.importorskip("pyfixest")
    fits = [pf.feols("y ~ t | g | x ~ z", D), pf.fepois("c ~ x | g", D)]
    for fit in [*fits, pf.feglm("b ~ x", D, "logit"), *pf.feols("y ~ csw(x, z)", D).to_list()]:
        fit.summary()
        assert_printed_in(capsys.readouterr().out, fit)
    assert "Fixed effects: g" in br.etable(pf.feols("y ~ 1 | g", D)).to_text()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *(("C(k)", "C(k)"), ("s", "s"), ("C(k)", "i(k)"), ("s", "i(s)"), ("C(f)", "i(f)")),
        *(("p", "i(p)"), ("C(p)", "C(p)"), ("p", "C(p)"), ("s + fe(g)", "i(s) | g")),
        *(("s:x", "i(s, x)"), ("x + x:s", "x + i(s, x, ref='a')")),
        ("C(f):x", "C(f):x"),
        ("C(k, contr.treatment(1))", "i(k, ref=1)"),
    ],
)
def test_pyfixests_levels_share_our_rows(ours, theirs):
    feols = pytest.importorskip("pyfixest").feols
    fits = [br.fit(f"y ~ z + {ours}", D), feols(f"y ~ z + {theirs}", D)]
    for pair in (fits, fits[::-1]):
        body = br.etable(pair, stars=False).sections[0]
        assert all(first == second for label, first, second in body if label)


@pytest.mark.thorough
def test_a_shared_row_has_both_names_and_one_meaning():
    feols = pytest.importorskip("pyfixest").feols
    ours = br.fit("y ~ z + C(k)", D)

    def shared(formula, data=D, **options):
        body = br.etable(feols(formula, data), ours, **options).sections[0]
        return [row[0] for row in body if all(row) and row[0] not in ("z", "Intercept")]

    assert shared("y ~ i(k)", keep="k::2", labels={"k::2": "Two"}) == ["Two"]
    assert shared("y ~ i(k)", drop="C(k)[T.2]", labels={"k": "Kind"}) == ["Kind: 1"]
    # Both have the one dummy k::1, which is measured against 0 in one and against 2 in the other.
    assert shared("y ~ i(k)", D[D.k < 2]) == shared("y ~ i(k, ref=2)", D[D.k > 0]) == []
    assert shared("y ~ i(k, ref=1)") == shared("y ~ 0 + i(k)") == []
    assert shared("y ~ 0 + i(k)", D[D.k > 0]) == []
    slopes = br.etable(br.fit("y ~ z + z:C(k)", D), feols("y ~ i(k, z, ref=0)", D))
    assert [row[0] for row in slopes.sections[0] if all(row)] == ["Intercept"]
    means = br.etable(smf.ols("y ~ 0 + C(k)", D).fit(), feols("y ~ i(k)", D))
    assert not any(all(row) for row in means.sections[0])
