"""Large requests are worked in pieces or refused, within a cap on memory."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support.designs import ANY_WARNING
from support.surveyed import surveyed

import bunchreg as br
from bunchreg.design import counterfactual, prediction

pytestmark = ANY_WARNING
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 402))).add_prefix("v")
START = """
import resource, warnings
import numpy as np, pandas as pd, bunchreg as br
warnings.simplefilter("ignore")
def made(n, levels, low=0):
    r = np.random.default_rng(0)
    a, e = r.normal(size=(2, n))
    x = np.maximum(0.3 + a + e, low)
    y = x + a + e + r.normal(size=n)
    return pd.DataFrame({"a": a, "x": x, "y": y, "g": np.arange(n) % levels})
B = "y ~ x | bunch(x) + a"
br.fit(B, made(500, 5))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (2 << 30),) * 2)
"""
CALLS = {
    # Written out, each would take more than the 2 GB that it gets.
    "predict": (
        "br.fit('y ~ x | a:C(g)', made(4000, 400)).predict(made(800_000, 400)).count()",
        "800000",
    ),
    "at": (
        "br.fit('y ~ x | C(g)', made(400_000, 800)).predict(at={'g': 3}).count()",
        "400000",
    ),
    "observed": (
        "br.fit(B, made(40_000, 400), expectation='observed', cells='g', "
        "first_stage_data=made(800_000, 400, -9)).nobs",
        "40000",
    ),
    "simulate": ("len(br.fit(B + '+ a:C(g)', made(20_000, 200)).simulate(n=1_500_000))", "1500000"),
    "too many to simulate": ("br.fit(B, made(500, 5)).simulate(n=90_000_000)", "This fit allows"),
    "second sample": (
        "br.fit(B + '+ a:C(g)', made(20_000, 400), first_stage_data=made(3_000_000, 400))",
        "Draw a smaller sample",
    ),
    "small machine": ("br.fit('y ~ x | a:C(g)', made(1_000_000, 900))", "needs more memory"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.thorough
def test_under_a_cap_on_memory(name):
    call, expected = CALLS[name]
    code = f"{START}try: print({call})\nexcept br.BunchregError as error: print(error)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert expected in done.stdout, done.stderr[-2000:]


@pytest.mark.parametrize(
    ("formula", "method", "at"),
    [
        ("lw ~ educ * region | fe(town)", "ols", {"educ": 9}),
        ("age ~ hours | bunch(hours) + region", "correction", {"hours": 9}),
        ("lw ~ educ | select(hours) + region | kids", "heckman", {"region": "E"}),
        ("lw ~ educ | select(hours) + region | kids", "selection", {"educ": 9}),
    ],
)
def test_pieces_give_the_whole(formula, method, at, monkeypatch):
    fit, new = br.fit(formula, surveyed(400), method, vcov="none"), surveyed(1000)
    whole = fit.predict(new, at=at)
    monkeypatch.setattr(prediction, "PIECE", 1)
    monkeypatch.setattr(counterfactual, "PIECE", 3000)
    assert whole.count() > 500
    pd.testing.assert_series_equal(fit.predict(new, at=at), whole)


@pytest.mark.parametrize("operator", ["+", "-"])
@pytest.mark.thorough
def test_a_sum_of_hundreds_of_columns(operator):
    text, limit = f" {operator} ".join(WIDE.columns[2:]), sys.getrecursionlimit()
    total = WIDE.v2 + WIDE.iloc[:, 3:].sum(axis=1) * (1 if operator == "+" else -1)
    fit, plain = (
        br.fit(f"v0 ~ v1 | I({text})", WIDE),
        br.fit("v0 ~ v1 | total", WIDE.assign(total=total)),
    )
    assert fit.params[f"I({text})"] == pytest.approx(plain.params["total"])
    np.testing.assert_allclose(fit.predict(WIDE), plain.predict())
    assert sys.getrecursionlimit() == limit


def test_longer_sums_and_products_are_refused_at_once():
    with pytest.raises(br.BunchregError, match="operators in a row"):
        br.fit(f"v0 ~ I({'+'.join(['v1'] * 1500)})", WIDE)
    with pytest.raises(br.BunchregError, match=r"crosses 12 categories.*fe\("):
        br.fit("v0 ~ v1 | " + ":".join(f"C(v{k} > 0)" for k in range(2, 14)), WIDE)
