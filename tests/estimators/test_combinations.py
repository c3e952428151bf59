"""Every kind of result, with fixed effects, clusters, weights, subgroups, saving and tables."""

import itertools
import os

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support.designs import words
from support.entry_points import ENTRIES, clean, same
from support.files import REFERENCE

import bunchreg as br
from bunchreg.inference import parallel

# These tests cross options on one small sample, where few clusters and few draws must warn.
DATA = clean().assign(
    high=lambda d: 1.0 * (d.y > 1150), few=lambda d: d.id % 6, half=lambda d: d.id % 2
)
BUNCH = "y ~ x | bunch(x) + age + female"


def entry(name):
    return lambda terms, data, **options: ENTRIES[name](data, "age + female" + terms, **options)


FITS = {name: entry(name) for name in ENTRIES if name not in ("absorbed", "tau")} | {
    "probit": lambda terms, data, **o: br.fit("high ~ x | age" + terms, data, "probit", **o),
    "describe": lambda terms, data, **o: br.describe(BUNCH + terms, data, **o),
}
DERIVED = {
    "ols": lambda fit: [fit.marginal_effects(at=[1, 5])],
    "2sls": lambda fit: [fit.marginal_effects()],
    "probit": lambda fit: [fit.marginal_effects(at=[1, 5])],
    "tobit": lambda fit: [
        fit.marginal_effects(at=[1, 5]),
        fit.first_step,
        fit.sensitivity([-4, -5]),
        fit.diagnose(reps=3),
    ],
    "skewed": lambda fit: [fit.first_step, fit.compare_first_steps(reps=2)],
    "bounds": lambda fit: [fit.concavity_test()],
    "ame": lambda fit: [fit.diagnose()],
    "selection": lambda fit: [fit.effect(-2, [0, 3]), fit.bounds(-9, 9, population="all")],
}
SETTINGS = {
    "effects, few clusters": (" + fe(team)", {"cluster": "few"}),
    "two-way, weights": (" + fe(team) + fe(region)", {"cluster": ["id", "team"], "weights": "w"}),
    "split, weights, jackknife": (
        "",
        {"split": "half", "weights": "w", "cluster": "team", "vcov": "jackknife"},
    ),
}
RESAMPLED = ("tails", "bounds", "ame", "selection")


def survives_saving(result, folder):
    result.save(folder / "saved.json")
    br.load(folder / "saved.json").save(folder / "again.json")
    loaded = br.load(folder / "again.json")
    assert str(loaded) == str(result) and loaded._repr_html_() == result._repr_html_()
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy())
    for saved, name in ((result, "first.tex"), (loaded, "second.tex")):
        saved.save(folder / name)
    table = (folder / "first.tex").read_text("utf-8")
    assert "tabular" in table and table == (folder / "second.tex").read_text("utf-8")


@pytest.mark.expects(
    "curvature-could-explain",
    "few-clusters",
    "heaped-selection",
    "narrow-at-point",
    "negative-variance",
    "no-clear-jump",
    "outside-support",
    "rounded-treatment",
    "ties-matter",
)
@pytest.mark.parametrize(("kind", "setting"), list(itertools.product(FITS, SETTINGS)))
@pytest.mark.thorough
def test_every_kind_of_result_in_every_setting(kind, setting, tmp_path):
    terms, options = SETTINGS[setting]
    if "two-way" in setting and kind in RESAMPLED:
        with pytest.raises(br.BunchregError, match="Two-way clustering needs analytic errors"):
            FITS[kind](terms, DATA, **options)
        return
    fit = whole = FITS[kind](terms, DATA, **options)
    if "split" in options:
        assert not whole.failures
        fit = whole[np.int64(1)]
        same(fit, FITS[kind](terms, DATA[DATA.half == 1], **options | {"split": None}))
    for result in [whole, *DERIVED.get(kind, lambda fit: [])(fit)]:
        survives_saving(result, tmp_path)
        if isinstance(result, br.Result) and len(result.params):
            assert br.etable(result).to_latex() and not any(
                "Intercept" in w for w in result.warnings
            )
            if np.isfinite(result.cov.to_numpy()).all():
                band, pointwise = result.band(), br.Result.conf_int(result)
                assert (band.lower <= pointwise.lower).all() and (
                    band.upper >= pointwise.upper
                ).all()


@pytest.mark.expects("few-clusters")
@pytest.mark.parametrize(
    "options", [{}, {"vcov": "jackknife"}, {"bootstrap": "score", "reps": 9000}]
)
def test_a_band_with_few_clusters_is_that_of_the_multivariate_t(options):
    fit = br.fit("y ~ x + I(x^2) | age", DATA, cluster="few", **options)
    curve = fit.marginal_effects(at=[0, 8, 30])
    multiple = ((curve.band().upper - curve.params) / curve.std_errors).iloc[0]
    correlation = curve.cov / np.outer(curve.std_errors, curve.std_errors)
    draws = stats.multivariate_t(shape=correlation, df=5, allow_singular=True).rvs(10**5, 0)
    assert np.mean(np.abs(draws).max(axis=1) < multiple) == pytest.approx(0.95, abs=0.006)


def test_the_interval_of_bounds_uses_t_with_few_clusters():
    found = br.bounds(BUNCH, DATA, cells=1, cluster="few", vcov="jackknife")
    (low, high), errors = found.conf_int().iloc[0], found.std_errors
    multiple = (found.lower - low) / errors["x (lower bound)"]
    assert (high - found.upper) / errors["x (upper bound)"] == pytest.approx(multiple)
    gap, law = (found.upper - found.lower) / errors.max(), stats.t(5)
    assert law.cdf(multiple + gap) - law.cdf(-multiple) == pytest.approx(0.95)


def test_files_take_a_tilde_and_hold_what_their_suffix_says(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    fit = br.fit(BUNCH, DATA)
    fit.save("~/fit.model")
    assert str(br.load("~/fit.model")) == str(fit)
    fit.save("~/fit.MD")
    br.etable(fit).to_markdown("~/table.md")
    assert (tmp_path / "fit.MD").read_text("utf-8") == (tmp_path / "table.md").read_text("utf-8")
    with pytest.raises(br.BunchregError, match="it holds a table"):
        br.load("~/fit.MD")
    check = fit.residual_check(reps=20)
    check.save("~/check.txt")
    assert check.finding[:30] in (tmp_path / "check.txt").read_text("utf-8")
    check.save("~/check.json")
    loaded = br.load("~/check.json")
    assert (loaded.passed, loaded.pvalue) == (check.passed, check.pvalue)
    with pytest.raises(br.BunchregError, match="plot needs the fit with its data"):
        loaded.plot()


def test_bounds_that_are_open_at_both_ends_as_an_earlier_release_wrote_them():
    loaded = br.load(REFERENCE / "wholly_open_bounds_v1.json")
    assert (loaded.lower, loaded.upper) == (-np.inf, np.inf) and "inf" in br.etable(
        loaded
    ).to_text()


@pytest.mark.parametrize("term", ["I(age > age.median())", "age.shift(1)", "scaled(age)"])
def test_under_split_a_function_sees_its_subgroup_alone(term):
    data = DATA.assign(age=DATA.age + 10 * DATA.half).set_axis(DATA.index[::-1])
    options = {
        "expectation": lambda rows: -rows.age / rows.age.min(),
        "context": {"scaled": lambda values: values / values.max()},
        "ignore": "jump-left",  # that ψ is made up
    }
    formula = f"y ~ x | bunch(x, step=0) + {term}"
    same(
        br.fit(formula, data, split="half", **options)[1],
        br.fit(formula, data[data.half == 1], **options),
    )


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, ZeroDivisionError])
def test_any_failure_in_one_subgroup_leaves_the_others(error):
    def psi(rows):
        if rows.half.any():
            raise error("no")
        return -3

    with pytest.warns(br.BunchregWarning, match="half = 1 could not be fitted"):
        fits = br.fit("y ~ x | bunch(x, step=0)", DATA, split="half", expectation=psi)
    assert list(fits) == ["half = 0"]


@pytest.mark.parametrize(
    "sets", [("id", "block:wave"), ("team:region", "team:female"), ("team", "team:w")]
)
@pytest.mark.many_cases
def test_two_sets_of_effects_cost_the_rank_of_their_dummies(sets):
    data = DATA.assign(block=DATA.id // 4, wave=DATA.index % 6)
    fit = br.fit(f"y ~ x | fe({sets[0]}) + fe({sets[1]})", data)
    labels = [data[name.split(":")].astype(str).agg("/".join, axis=1) for name in sets]
    dummies = pd.concat(map(pd.get_dummies, labels), axis=1).to_numpy(float)
    x, y = (v - dummies @ np.linalg.lstsq(dummies, v, rcond=1e-10)[0] for v in (data.x, data.y))
    scores = x * (y - x * (x @ y) / (x @ x)) / (x @ x)
    left = len(data) - 1 - np.linalg.matrix_rank(dummies)
    assert fit.std_errors["x"] == pytest.approx(np.sqrt(scores @ scores * len(data) / left))


@pytest.mark.parametrize("method", ["ols", "correction", "probit"])
def test_two_way_clusters_on_sound_panels_are_quiet(method):
    for seed in range(3):
        rng, (state, year) = np.random.default_rng(seed), np.divmod(np.arange(1600), 40)
        x = rng.normal(0.5, 1, 1600).clip(0)
        data = {"state": state, "year": year, "x": x, "y": 1.0 * (x + rng.normal(size=1600) > 0.7)}
        fit = br.fit(
            "y ~ x | bunch(x) + fe(state) + fe(year)", data, method, cluster=["state", "year"]
        )
        assert "semi-definite" not in words(fit)


def test_the_order_within_an_effect_does_not_matter_in_a_table():
    fits = [br.fit(f"y ~ x | fe({parts})", DATA) for parts in ("team:female", "female:team")]
    table = br.etable(fits, labels={"female:team": "Team by sex"}).to_frame()
    assert table.filter(like="Fixed", axis=0).T.to_dict("list") == {
        "Fixed effects: Team by sex": ["Yes"] * 2
    }


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4, 1e9])
@pytest.mark.parametrize("method", ["ols", "correction"])
@pytest.mark.many_cases
@pytest.mark.expects("jump-left")
def test_slopes_are_accurate_in_any_units(unit, method):
    data = DATA.assign(x=unit * DATA.x)
    fit = br.fit("y ~ log1p(x) + asinh(x / 3):female | bunch(x) + age + female", data, method)
    slopes = [1 / (1 + data.x), data.female / np.sqrt(9 + data.x**2)]
    expected = fit.params.iloc[:2] @ np.mean(slopes, axis=1)
    assert fit.marginal_effects().params["x"] == pytest.approx(expected, rel=1e-6)


def test_the_probits_marginal_effects_equal_statsmodels():
    fit = br.fit("high ~ x + age | female", DATA, "probit")
    theirs = smf.probit("high ~ x + age + female", DATA).fit(disp=0, cov_type="HC0").get_margeff()
    found = fit.marginal_effects()
    np.testing.assert_allclose(found.params, theirs.margeff[:2], rtol=1e-6)
    np.testing.assert_allclose(
        found.std_errors, theirs.margeff_se[:2] * np.sqrt(1200 / 1199), rtol=1e-6
    )
    with pytest.raises(br.BunchregError, match="at= needs one variable"):
        fit.marginal_effects(at=3)


@pytest.mark.filterwarnings("ignore:The first stage for")
@pytest.mark.parametrize("method", ["ols", "2sls"])
def test_marginal_effects_of_linear_baselines(method):
    formula = "y ~ x + x:female | endog(x) + female + age + agesq + fe(team) | z + z:female"
    fit = br.fit(formula, DATA.assign(agesq=DATA.age**2), method, weights="w")
    women, terms = fit.marginal_effects(given={"female": 1}), ["x", "x:female"]
    assert women.params["x"] == pytest.approx(fit.params[terms].sum())
    assert women.std_errors["x"] ** 2 == pytest.approx(fit.cov.loc[terms, terms].sum().sum())
    slope = fit.params["age"] + 2 * fit.params["agesq"] * np.average(DATA.age, weights=DATA.w)
    assert fit.marginal_effects(variable="age").params["age"] == pytest.approx(slope)
    with pytest.raises(br.BunchregError, match="Did you mean 'age'"):
        fit.marginal_effects(variable="Age")


def test_one_job_in_joblibs_configuration_is_obeyed(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_THREADS", 0)
    used = []
    monkeypatch.setattr(
        parallel, "_on_workers", lambda *args: used.append(args[2]) or (c for c in ())
    )
    for configuration in ({"n_jobs": 1}, {"n_jobs": 2}, {}):
        with joblib.parallel_config(**configuration):
            parallel.run_tasks(
                lambda n: os.getpid(), 5, n_jobs=None, progress=False, label="", threads=True
            )
    assert used == [2, -1]


@pytest.mark.filterwarnings("ignore:All rows with")
@pytest.mark.parametrize("term", ["fe(g)", "C(g)"])
def test_describe_uses_the_rows_of_the_fit(term):
    data = DATA.assign(g=DATA.team.mask((DATA.x == 0) & (DATA.index < 90), 9))
    fit, found = (call(f"{BUNCH} + {term}", data) for call in (br.fit, br.describe))
    used = data[fit.predict().notna()]
    assert found.nobs == fit.nobs < len(data)
    assert found.tidy().mean_bunched[0] == pytest.approx(used.y[used.x == 0].mean())


@pytest.mark.expects("few-clusters")
def test_score_draws_say_what_they_are():
    fit = br.fit(BUNCH, DATA, cluster="few", bootstrap="score")
    assert "1,000 normal draws" in words(fit) and "Nothing is resampled" in words(fit)
    assert "cluster bootstrap" not in br.etable(fit).to_text()


def test_missing_hours_are_told_to_be_filled():
    with pytest.raises(br.BunchregError, match=r"data\['x'\].fillna\(0\)"):
        ENTRIES["selection"](DATA.assign(x=DATA.x.where(DATA.x > 0)))
