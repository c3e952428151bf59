"""Ordinary slips get a message that names the cause, and clean data get none."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.designs import warns
from support.entry_points import ENTRIES, clean
from support.files import outside

import bunchreg as br

DATA = clean()
SLIPS = ("differ only by", "Total row", "code for unknown", "exactly, so")


def test_slips_in_every_kind_of_formula(build):
    def said(*arguments):
        return " ".join(finding.message for finding in build(*arguments).warnings)

    spelt = DATA.assign(region=DATA.region.mask(DATA.index % 9 == 0, DATA.region.str.upper()))
    assert "differ only by case or by a space: '" in said(spelt, "age + region")
    total = DATA.select_dtypes("number").sum().to_frame("Total").T.assign(team=0)
    assert "labelled 'Total' is the sum of the other rows" in said(pd.concat([DATA, total]))
    for code in (99, 999):
        coded = DATA.assign(x=DATA.x.mask(DATA.index % 100 == 0, code))
        assert f"x is {code} in 12 rows" in said(coded)
    assert "age is -99 in 3 rows" in said(DATA.assign(age=DATA.age.mask(DATA.index < 3, -99)))


@pytest.mark.expects("exact-fit")
@pytest.mark.parametrize("entry", ["ols", "2sls", "tobit", "exogeneity", "selection"])
def test_an_exact_fit(entry):
    exact = DATA.assign(y=(DATA.age / 3 - DATA.female).astype("float32"))
    assert warns(ENTRIES[entry](exact, vcov="none"), "fit y exactly")
    assert not warns(ENTRIES[entry](exact.assign(y=exact.y + DATA.w / 100), vcov="none"), "exactly")


@pytest.mark.expects("look-alike-labels")
def test_spaces_are_merged_aloud_and_identifiers_are_left_alone():
    padded = DATA.assign(region=DATA.region + np.where(DATA.index % 2, " ", ""))
    assert warns(ENTRIES["ols"](padded, "region"), "count as one level")
    keys = np.resize([f"{a}{b}x{n}" for a in "aA" for b in "bB" for n in range(9)], len(DATA))
    assert not ENTRIES["ols"](DATA, cluster=keys).warnings


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (DATA.to_csv(sep=";"), "sep=';'"),
        (DATA.to_csv(sep="\t"), r"sep='\\t'"),
        ("Survey of 2020" + "," * 9 + "\n" + DATA.to_csv(), "lines above its header"),
        ("Survey of 2020\n" + DATA.to_csv(), "title above its header"),
    ],
    ids=["semicolons", "tabs", "a title in a spreadsheet", "a title"],
)
def test_a_misread_file(text, phrase):
    with pytest.raises(br.BunchregError, match=phrase):
        ENTRIES["tobit"](pd.read_csv(io.StringIO(text)))


@pytest.mark.expects("missing-code")
@pytest.mark.parametrize(
    "name",
    [
        "births",
        "television",
        "fertility",
        "wages",
        "wages_cps",
        "natality-1997.csv",
        "ccn-sample.dta",
        "birth-panel.csv.gz",
    ],
)
@pytest.mark.many_cases
def test_no_slip_is_found_in_clean_data(name):
    if "." not in name:
        data = br.datasets.load(name)
    else:
        data = (pd.read_stata if "dta" in name else pd.read_csv)(outside(name))
    if "cigar" in data:
        assert warns(br.fit("dbirwt ~ cigar | bunch(cigar)", data, "ols"), "cigar is 99")
        data = data[data.cigar < 99].iloc[::4]
    data = data.assign(noise=np.random.default_rng(0).normal(size=len(data)))
    doses = {"cigs", "tvhours", "weeks", "hours", "cigsper", "X", "cigar"}
    for column in data.columns[data.nunique() > 2].drop("noise"):
        marker = f" | bunch({column})" * (column in doses)
        try:
            fit = br.fit(f"noise ~ {column}{marker}", data, "ols", vcov="none")
        except br.BunchregError:
            continue
        assert not any(warns(fit, slip) for slip in SLIPS), fit.warnings


def test_wald_test_takes_a_dict():
    fit = ENTRIES["tobit"](DATA)
    found = fit.wald_test({"x": 10, "bunch(x)": np.float64(-1e-7)})
    assert found.statistic == pytest.approx(fit.wald_test(["x = 10", "bunch(x) = -1e-7"]).statistic)
    with pytest.raises(br.BunchregError, match="Did you mean 'age'"):
        fit.wald_test({"agee": 1})


def test_the_probits_factor_is_statas():
    import statsmodels.formula.api as smf

    data = DATA.head(60)
    plain = smf.probit("female ~ age + z", data).fit(cov_type="HC0", disp=0).bse["age"]
    ours = br.fit("female ~ age + z", data, "probit").std_errors["age"]
    assert ours == pytest.approx(plain * np.sqrt(60 / 59))


LIMITS = """
import resource, numpy as np, bunchreg as br
rng = np.random.default_rng(0)
a, e = rng.normal(size=(2, 60_000))
data = dict(a=a, x=(a + e).clip(0), y=e, z=rng.normal(size=60_000), g=np.arange(60_000) % 4000)
data |= dict(key=np.arange(60_000))
plain, knots = "y ~ x | bunch(x) + a", np.linspace(-2, 2, 20_000)
fit = br.fit("y ~ a | select(x) | z", data, thresholds=5, vcov="none")
import pandas as pd
used = int(open("/proc/self/statm").read().split()[0]) * 4096
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, used + 2**30))
for call in [
    "br.fit(plain + ' + bs(a, knots=knots)', data)",
    "br.fit(plain + ' + cr(a, knots=list(knots))', data)",
    "br.fit(plain + ' + bs(a, df=np.int64(20000))', data)",
    "br.fit(plain + ' + np.vander(a, 20000)', data)",
    "br.fit(plain + ' + pd.get_dummies(key)', data)",
    "br.fit(plain + ' + C(g, levels=range(10**8))', data)",
    "br.fit(plain + ' + hashed(g, levels=10**7)', data)",
    "br.fit(plain, data, delta_by='C(g)')",
    "br.fit(plain, data, delta_by='cell', cells='g')",
    "br.fit(plain, data, first_stage='C(key)')",
    "br.fit(plain, data, cells='key')",
    "br.fit(plain, data, vcov='bootstrap', reps=10**10)",
    "br.fit(plain, data, vcov='bootstrap', n_jobs=10**6)",
    "br.fit(plain, data).residual_check(reps=10**10)",
    "br.fit(plain, data).marginal_effects(at=range(10**10))",
    "br.exogeneity_test(plain, data, bandwidth=knots + 3)",
    "br.monte_carlo(len, 'sign', reps=10**10)",
    "br.datasets.simulate('sign', n=10**11)",
    "fit.qsf(np.linspace(0, 1, 900), np.linspace(0.1, 0.9, 900))",
]:
    try:
        eval(call)
    except br.BunchregError as error:
        assert "limit" in str(error) or "whole number from" in str(error), (call, error)
    else:
        raise SystemExit(call)
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_limits_hold_under_a_cap_on_memory_and_time():
    done = subprocess.run(
        [sys.executable, "-c", LIMITS], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr[-2000:]
