"""No effect or prediction depends on which collinear column was dropped."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.designs import ANY_WARNING, warns, words
from support.surveyed import surveyed

import bunchreg as br

pytestmark = ANY_WARNING


def sites():
    """Nobody has t = 1 at site w, the cell (n, late) is empty, and twice is twice age."""
    data = surveyed(900).rename(columns={"region": "site"})
    data = data.assign(site=data.site.str.lower(), era=np.where(data.g == 1, "late", "early"))
    data = data.query("not (site == 'n' and era == 'late')").reset_index(drop=True)
    t = (data.town % 2) * (data.site != "w")
    y = np.random.default_rng(0).normal(size=len(data)) + t * (data.site == "s") + data.hours / 10
    return data.assign(t=t, twice=2 * data.age, y=y, high=1 * (y > 1), seen=y.where(data.work == 1))


DATA = sites()
NEW = pd.concat(
    [
        DATA.query("work == 1").head(4),
        DATA.query("work == 1")
        .head(3)
        .assign(site=["w", "n", "s"], era="late", t=[1, 0, 0], twice=1),
        DATA.query("work == 1").head(2).assign(site=["w", "n"], era="late", t=[1, 0]),
    ],
    ignore_index=True,
)
MODELS = {
    "ols": ("y ~ educ | {}", {}),
    "probit": ("high ~ educ | {}", {"method": "probit"}),
    "correction": ("y ~ hours + educ | bunch(hours) + {}", {"checks": False}),
    "heckman": ("seen ~ educ | select(hours) + {} | kids + other", {"method": "heckman"}),
    "selection": (
        "seen ~ educ | select(hours) + {} | kids",
        {"thresholds": 8, "interactions": False},
    ),
}


def answers(model, terms):
    formula, options = MODELS[model]
    fit, found = br.fit(formula.format(" + ".join(terms)), DATA, vcov="none", **options), []
    slope = fit.derivative if model == "selection" else fit.marginal_effects
    for variable in () if model == "correction" else ("t", "age", "educ"):
        for among in (None, {"site": "s"}):
            try:
                found.append(slope(variable=variable, given=among).params.iloc[0])
            except br.BunchregError:
                found.append(np.nan)
    return np.append(found, fit.predict(NEW))


def terms_with(base, era):
    site = f"C(site, Treatment('{base}'))"
    return [f"t * {site}", f"{site} * C(era, Treatment('{era}'))", "age", "twice"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.thorough
def test_no_answer_depends_on_the_reference_level_or_the_order(model):
    expected = answers(model, terms_with("e", "early"))
    assert np.isfinite(expected[-9:-5]).all() and np.isnan(expected[-5:]).all()
    assert np.isnan(expected[:-9]).tolist() in ([], [True, False, True, True, False, False])

    @settings(max_examples=5)
    @given(st.sampled_from("nsw"), st.sampled_from(["early", "late"]), st.permutations(range(4)))
    def check(base, era, order):
        terms = terms_with(base, era)
        np.testing.assert_allclose(answers(model, [terms[p] for p in order]), expected, rtol=1e-4)

    check()


def test_the_headline_and_the_messages_name_the_level():
    fit = br.fit("y ~ t | t * site", DATA)
    assert "do not identify the effect of t" in words(fit) and warns(fit, "with site = w")
    for call in (fit.marginal_effects, lambda: fit.effect(0, 1)):
        with pytest.raises(br.BunchregError, match="rows with site = w"):
            call()
    assert np.isfinite(fit.att().params.iloc[0])  # nobody there is treated
    assert fit.predict(at={"t": 1}).isna().equals(DATA.site == "w")
    with pytest.raises(br.BunchregError, match="with site = w"):
        br.fit("y ~ t | t * C(site, Treatment('w'))", DATA)
    assert warns(
        br.fit("y ~ t | C(site, Treatment('n')) * era", DATA), "no row has era = late and site = n"
    )


def test_fixed_effects_that_absorb_a_control():
    data = DATA.assign(size=DATA.town**2)
    fit = br.fit("y ~ educ | size + fe(town)", data)
    assert fit.predict(
        data.head(3).assign(size=lambda d: d["size"] + [0, 1, 0])
    ).isna().tolist() == [0, 1, 0]


def test_a_thin_reference_level_is_named():
    data = DATA.copy()
    data.loc[data.query("site == 'e' and hours > 0").index[1:], "hours"] = 0
    with pytest.raises(br.BunchregError, match="age does not vary in the 1 row with site = e"):
        br.fit("y ~ hours | bunch(hours) + site * age", data)


def test_controls_from_the_code_that_wrote_the_formula_need_no_warning():
    module = {"br": br}
    exec("def estimate(formula, data): return br.fit(formula, data)", module)
    controls = ["male"]
    fit = module["estimate"]("bwt ~ cigs | controls", br.datasets.load("births"))
    assert list(fit.params.index.drop(["cigs", "Intercept"])) == controls
    assert not any(finding.is_warning for finding in fit.findings)


@pytest.mark.parametrize(
    "options",
    [
        {"first_stage": "educ + {}"},
        {"scale": "{}"},
        {"first_stage": "educ + {}", "expectation": "ranks"},
    ],
)
def test_an_empty_cell_of_the_first_step_has_no_prediction(options):
    new = DATA.head(4).assign(site=["n", "n", "s", "s"], era="late", hours=[0, 20, 0, 20])
    found = []
    for base in "en":
        cells = f"C(site, Treatment('{base}')) * era"
        own = {option: text.format(cells) for option, text in options.items()}
        fit = br.correct("y ~ hours | bunch(hours) + educ", DATA, vcov="none", checks=False, **own)
        found.append(fit.predict(new))
    # Off the point the latent dose is the dose itself, but a rank still needs the index.
    assert found[0].isna().tolist() == [True, "expectation" in options, False, False]
    np.testing.assert_allclose(*found, rtol=1e-5)


def test_a_second_sample_must_fill_the_cells_of_the_main_one():
    main = DATA.assign(era=np.where(DATA.index % 2, "late", "early"))
    with pytest.raises(br.BunchregError, match="cell of an interaction is empty"):
        br.correct("y ~ hours | bunch(hours)", main, first_stage="site*era", first_stage_data=DATA)
    fit = br.correct(
        "y ~ hours | bunch(hours)", DATA, first_stage="site*era", first_stage_data=DATA
    )
    new = DATA.head(2).assign(site=["n", "s"], era="late", hours=0)
    assert fit.predict(new).isna().tolist() == [True, False]


@pytest.mark.parametrize(
    "formula, method",
    [
        ("y ~ educ | t", "ols"),
        ("seen ~ educ | select(hours) + selected_only(t) | kids", "heckman"),
        ("seen ~ educ | select(hours) + selected_only(t) | kids", "selection"),
    ],
)
def test_new_rows_need_not_have_what_at_sets(formula, method):
    fit, new = br.fit(formula, DATA, method, vcov="none"), DATA.query("work == 1").head(5)
    expected = fit.predict(new.assign(t=1))
    assert expected.notna().any()
    np.testing.assert_allclose(fit.predict(new.drop(columns="t"), at={"t": 1}), expected)


def test_a_probit_names_the_variable_that_separates():
    with pytest.raises(br.BunchregError, match="coefficient of t would be infinite"):
        br.fit("high ~ t | educ", DATA.assign(high=DATA.high | DATA.t), "probit")
