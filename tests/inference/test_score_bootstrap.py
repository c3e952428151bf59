"""The score bootstrap, against analytic errors and against draws that refit."""

import numpy as np
import pytest
from support.designs import words
from support.entry_points import ENTRIES, clean
from support.selection_population import FORMULA, QUARTILES, population

import bunchreg as br
from bunchreg.estimators.selection import scores

WITHOUT = ["bounds", "ame", "tau"]


@pytest.mark.expects("rounded-treatment")
@pytest.mark.parametrize("entry", [e for e in ENTRIES if e not in (*WITHOUT, "selection")])
@pytest.mark.many_cases
def test_draws_have_the_analytic_variance(entry):
    options = {"cluster": "id", "weights": "w"}
    drawn = ENTRIES[entry](clean(), bootstrap="score", reps=4000, **options)
    exact = ENTRIES[entry](clean(), vcov="analytic", **options)
    np.testing.assert_allclose(drawn.draws.std(), exact.std_errors, rtol=0.04)
    assert "score bootstrap of 200 clusters" in words(drawn)


@pytest.mark.parametrize("entry", WITHOUT)
def test_without_an_influence_function_it_is_refused(entry):
    with pytest.raises(br.BunchregError, match="no influence function"):
        ENTRIES[entry](clean(), bootstrap="score")


@pytest.mark.expects("rounded-treatment")
def test_what_follows_from_score_draws():
    fit = ENTRIES["tails"](clean(), bootstrap="score", reps=30)
    assert (fit.first_step.std_errors > 0).all() and len(fit.residual_check(reps=5).tidy())
    assert fit.marginal_effects().std_errors.iloc[0] == pytest.approx(fit.std_errors.iloc[0])


@pytest.mark.thorough
@pytest.mark.expects("outside-support")
@pytest.mark.parametrize("options", [{}, {"weights": "weight", "cluster": "c2", "ties": "midrank"}])
def test_selection_draws_follow_the_refitted_ones(options):
    data = population(8000).assign(weight=lambda d: 1.5 + d.w, c2=lambda d: d.index % 400)
    data["c"] *= -1 if options else 1
    drawn, refitted = (
        br.selection(FORMULA, data, bootstrap=scheme, reps=12, thresholds=40, **options)
        for scheme in ("score", "exponential")
    )
    for ask in (lambda f: f, lambda f: f.effect(1, 2, QUARTILES), lambda f: f.bounds(1, y=2)):
        first, second = ask(drawn), ask(refitted)
        assert first.params.equals(second.params)
        np.testing.assert_allclose(first.std_errors, second.std_errors, rtol=0.15)
        assert first.draws.corrwith(second.draws).min() > 0.95


@pytest.mark.expects("heaped-selection")
def test_it_is_the_default_for_large_samples(monkeypatch):
    monkeypatch.setattr(scores, "LARGE", 1200)
    assert "score bootstrap by influence" in words(ENTRIES["selection"](clean()).derivative())
    assert "exponential bootstrap of the whole" in words(ENTRIES["selection"](clean()[1:]))
    assert "pairs bootstrap" in words(ENTRIES["selection"](clean(), bootstrap="pairs"))


def test_a_large_tobit_needs_no_luck_in_its_subsample(monkeypatch):
    from bunchreg.numerics import censored

    data = clean(30_000).assign(rare=lambda d: d.index % 3000 == 1)
    for formula in ("y ~ x | bunch(x) + age", "y ~ x | bunch(x) + age + rare"):
        expected = br.fit(formula, data).params
        with monkeypatch.context() as patch:
            patch.setattr(censored, "_LARGE", 20_000)
            np.testing.assert_allclose(br.fit(formula, data).params, expected, rtol=1e-6)
