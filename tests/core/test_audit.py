"""When the automatic checks run, and what happens if one cannot."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support.designs import bunched, words
from support.entry_points import ENTRIES, clean
from support.finding_cases import CASES, workers

import bunchreg as br
from bunchreg.core import audit
from bunchreg.core.findings import Finding
from bunchreg.estimators.correction.audit import misfit

FORMULA = "y ~ x | bunch(x) + z + g"
MISFIT = bunched(4000, error="exponential", delta=1)


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.fixture
def ran(monkeypatch):
    """The subject of each check that has been run since."""
    subjects, working_on = [], audit.working_on
    monkeypatch.setattr(audit, "working_on", lambda text: subjects.append(text) or working_on(text))
    return subjects


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.parametrize("name", ENTRIES)
def test_no_check_runs_and_no_number_changes(name, ran):
    quick = ENTRIES[name](clean(), checks=False, reps=3)
    assert codes(quick).count("not-checked") == 1 and not quick.warnings
    assert "checks=False" in words(quick) and not ran
    checked = ENTRIES[name](clean(), reps=3)
    assert "not-checked" not in codes(checked) and (ran or name in ("ols", "heckman"))
    pd.testing.assert_frame_equal(quick.tidy(), checked.tidy(), check_exact=True)


def test_what_is_computed_from_an_unchecked_fit_is_unchecked(ran):
    fit = br.fit("y ~ x | select(c) + w | z", workers(400), vcov="none", checks=False)
    assert "outside-support" not in codes(fit.effect(0.1, 0.5, v=0.2))
    fit = br.fit(FORMULA, MISFIT, checks=False)
    for derived in (fit.marginal_effects(), fit.sensitivity(), fit.first_step):
        assert "not-checked" in codes(derived)
    assert not ran


def test_subgroups_files_and_pickles_say_that_nothing_was_checked(ran, tmp_path):
    fits = br.fit("y ~ x | bunch(x) + z", MISFIT, split="g", checks=False)
    fits.save(tmp_path / "fits.json")
    for copy in (fits, br.load(tmp_path / "fits.json"), pickle.loads(pickle.dumps(fits))):
        assert all("not-checked" in codes(fit) for fit in copy.values()) and not copy.warnings
    assert not ran


@pytest.mark.thorough
def test_a_diagnosis_checks_an_unchecked_fit():
    diagnosis = br.fit(FORMULA, MISFIT, checks=False).diagnose(reps=2)
    assert "expectation='exponential'" in words(diagnosis)


def test_what_was_done_to_the_data_is_said_without_checks():
    data = clean().assign(male=lambda d: 1 - d.female)
    with pytest.warns(br.BunchregWarning) as heard:
        br.fit("y ~ x | female + male", data, cluster="team", checks=False)
    assert [one.message.code for one in heard] == ["collinear-dropped", "few-clusters"]


def test_a_table_names_the_unchecked_columns(tmp_path):
    fits = [br.fit(FORMULA, bunched(), checks=checks) for checks in (True, False)]
    fits[1].save(tmp_path / "fit.json")
    table = br.etable(*fits, br.load(tmp_path / "fit.json"))
    assert "Not checked: (2), (3)." in table.to_markdown()
    assert "checked" not in str(br.etable(fits[0])) + str(br.etable(fits, warning_note=False))


def test_an_unchecked_rejection_of_exogeneity_does_not_rule_out_curvature():
    data = bunched(20_000, delta=2).assign(whole=lambda d: np.ceil(4 * d.x))
    data["y"] += data.whole / 4 - data.x
    formula = "y ~ whole | bunch(whole) + z + g"
    checked, quick = (br.exogeneity_test(formula, data, checks=on) for on in (True, False))
    assert "may be why" in words(quick) and "may be why" not in words(checked)


def test_checks_takes_only_true_or_false():
    with pytest.raises(br.BunchregError, match="checks"):
        br.fit(FORMULA, MISFIT, checks="no")


def test_a_bootstrap_runs_no_more_checks_than_the_fit(ran):
    br.fit(FORMULA, bunched(), vcov="none")
    once = list(ran)
    br.fit(FORMULA, bunched(), vcov="bootstrap", reps=5, n_jobs=1)
    assert once and ran == 2 * once


def test_a_study_pays_only_for_checks_that_it_reads(ran):
    def study(read):
        def estimator(data):
            return read(br.fit(FORMULA, data))

        return br.monte_carlo(estimator, lambda seed: MISFIT, reps=2, truth=1, n_jobs=1).runs

    study(lambda fit: fit)
    assert not ran
    assert (study(lambda fit: float("first-step-misfit" in codes(fit))).estimate == 1).all()


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, ValueError, MemoryError])
def test_a_check_that_fails_says_so_and_the_others_still_run(error, monkeypatch):
    def fail(setup):
        raise error("no")

    monkeypatch.setattr(misfit, "find_objections", fail)
    with pytest.warns(br.BunchregWarning) as heard:
        fit = CASES["other-population"](True)
    assert {"check-not-run", "other-population"} <= {one.message.code for one in heard}
    assert (
        "first step's fit could not be finished" in words(fit) and np.isfinite(fit.std_errors).all()
    )


def test_a_check_may_give_only_the_codes_that_it_declares():
    check = audit.check_of("this", "total-row")(lambda code: [Finding(code, "")])
    found = [audit.run_checks([check], code)[0].code for code in ("total-row", "exact-fit")]
    assert found == ["total-row", "check-not-run"]
