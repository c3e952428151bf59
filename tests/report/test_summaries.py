"""Summaries that a student can read."""

import inspect
import pydoc
import re
import typing

import numpy as np
import pytest
from support.entry_points import ENTRIES, clean

import bunchreg as br

DATA = clean()
NUMBER = r"(-?\d+\.?\d*)"
pytestmark = pytest.mark.filterwarnings("ignore::bunchreg.BunchregWarning")


def words(result, **options):
    return " ".join(str(result.summary(**options)).split())


def assert_states(text, value, low, high, level="95%"):
    shown = re.search(rf"{NUMBER} \({level} interval {NUMBER} to {NUMBER}\)", text).groups()
    for printed, exact in zip(shown, (value, low, high), strict=True):
        assert printed == f"{exact:.{len(printed.partition('.')[2])}f}"


def test_the_births_example(births):
    fit = br.fit("bwt ~ cigs | bunch(cigs) + controls", births)
    sentence = (
        "One more unit of cigs changes bwt by -6.5 (95% interval -18.2 to 5.2); without the "
        "correction, -13.8."
    )
    assert sentence in words(fit) and sentence in fit._repr_html_()
    assert_states(words(fit, level=0.8), fit.params["cigs"], *fit.conf_int(0.8).iloc[0], "80%")


@pytest.mark.parametrize("name", ENTRIES)
@pytest.mark.many_cases
def test_each_method_states_its_main_result(name, tmp_path):
    fit = ENTRIES[name](DATA)
    value = fit.upper if name == "bounds" else fit.params.iloc[0]
    assert_states(words(fit), value, *fit.conf_int().iloc[0])
    assert not re.search(r"0 failed|not used|Gower|Whatever the density", words(fit))
    fit.save(tmp_path / "fit.json")
    assert words(br.load(tmp_path / "fit.json"), level=0.9) == words(fit, level=0.9)
    assert "uncertainty was not computed" in words(ENTRIES[name](DATA, vcov="none", reps=None))


@pytest.mark.parametrize("rest", ["", " + fe(team)"])
def test_several_terms_give_the_average_slope_beside_that_of_least_squares(rest):
    formula, options = f"y ~ x + I(x^2) + x:female | bunch(x) + female{rest}", {"weights": "w"}
    fit, plain = br.fit(formula, DATA, **options), br.fit(formula, DATA, "ols", **options)
    slope = fit.marginal_effects()
    assert_states(words(fit), slope.params.iloc[0], *slope.conf_int().iloc[0])
    stated = float(re.search(rf"without the correction, {NUMBER}\.", words(fit))[1])
    assert stated == pytest.approx(plain.marginal_effects().params.iloc[0], abs=0.05)
    assert "goes with" in words(plain)
    assert "no one of them is its effect" in words(br.fit("y ~ x + I(x > 9) | bunch(x)", DATA))


def test_a_selection_model_states_its_average_derivative():
    fit = br.selection("y ~ age | select(x) | z", DATA, reps=8, n_jobs=1)
    slope = fit.derivative()
    assert_states(words(fit), slope.params.iloc[0], *slope.conf_int().iloc[0])
    text = words(fit.effect(30, [40, 50], quantile=0.5))
    assert "Moving age from 30 to 40 changes the 0.5 quantile of y by" in text


def test_an_end_of_the_interval_is_not_rounded_to_zero(births):
    test = br.exogeneity_test("bwt ~ cigs | bunch(cigs) + faminc + male", births, variant="dummy")
    assert "interval 0.1 to 268.1" in words(test)


def test_bounds_are_estimates(births):
    text = words(br.bounds("bwt ~ cigs | bunch(cigs) + controls", births, reps=100))
    assert re.search(r"which is estimated at -5\.\d+ \(standard error \d", text)
    assert "only a lower bound on the effect" in text and "between" not in text


@pytest.mark.thorough
def test_diagnose_gives_verdicts_with_failures_first():
    rng = np.random.default_rng(0)
    bent = DATA.assign(y=DATA.y + 4 * DATA.x**2 + rng.normal(size=len(DATA)))
    found = br.fit("y ~ x | bunch(x) + age + female", bent).diagnose(reps=40)
    shown = re.findall(r"^(Failed|Inconclusive|Passed|Not run): +(\w+)", str(found), re.M)
    order = ["Failed", "Inconclusive", "Passed", "Not run"]
    assert shown == sorted(shown, key=lambda pair: order.index(pair[0])) and len(shown) == 8
    assert ("Failed", "residual_check") in shown and "residual_check" in found.conclusion
    assert [row[0] for row in found.table.sections[0]] == [name for _, name in shown]
    assert not re.search(r"cell \d|\[ok\]", str(found))
    assert set(found.tidy()["verdict"]) <= {"passed", "failed", "inconclusive"}


@pytest.mark.thorough
def test_a_second_point_is_a_check_with_a_verdict():
    data = DATA.assign(x=DATA.x.clip(upper=15), y=DATA.y + 300 * (DATA.x >= 15))
    found = br.fit("y ~ x | bunch(x) + bunch(x, at=15) + age", data).diagnose(reps=3)
    assert found["second_point_test"].verdict == "failed"
    assert found["second_point_test"].plot().has_data()


def test_signatures_are_short_and_keep_their_types():
    fit = br.fit("y ~ x | bunch(x)", DATA)
    selected = br.selection("y ~ age | select(x) | z", DATA, vcov="none")
    owners = [br, br.datasets, fit, selected, br.etable(fit)]
    for owner in owners:
        for name in dir(type(owner) if owner in owners[2:] else owner):
            found = getattr(type(owner) if owner in owners[2:] else owner, name)
            if not name.startswith("_") and inspect.isfunction(found):
                assert len(str(inspect.signature(found))) < 700, name
    assert "stats=None" in pydoc.render_doc(br.etable)
    statistic = inspect.signature(br.etable).parameters["statistic"].annotation
    assert "ci" in typing.get_args(statistic)


@pytest.mark.parametrize("terms", ["exper + expersq", "expersq + exper"])
@pytest.mark.parametrize("method", ["ols", "heckman"])
def test_a_ready_made_square_counts_in_the_sentence(terms, method):
    wages, rest = br.datasets.load("wages"), " | select(hours) + educ | age + kidslt6"
    made = br.fit(f"lwage ~ {terms}{rest}", wages, method)
    written = br.fit(f"lwage ~ exper + I(exper^2){rest}", wages, method)
    assert made._main_result(0.95) == written._main_result(0.95)
    assert made._main_result(0.95).startswith("On average, one more unit of exper ")


def test_a_one_sided_test_that_does_not_reject_claims_no_more():
    text = words(ENTRIES["sign"](DATA, alternative="less"))
    assert "no evidence that the effect of x is negative" in text


def test_a_check_with_too_few_draws_to_fail_does_not_pass():
    fit = br.fit("y ~ x | bunch(x) + age", DATA)
    assert fit.residual_check(reps=5).verdict == fit.by_truncation(reps=5).verdict == "inconclusive"
    assert fit.residual_check(reps=40).verdict == "passed"
