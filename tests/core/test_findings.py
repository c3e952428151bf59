"""Each code fires when it should and not otherwise, and `ignore=` and saving respect the codes."""

import ast
import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.designs import bunched, words
from support.entry_points import ENTRIES, clean
from support.files import ROOT
from support.finding_cases import CASES, SMOOTH, WHOLE, censored, normal, workers

import bunchreg as br
from bunchreg.core.findings import catalogue
from bunchreg.errors import OptionError

DATA = WHOLE.assign(male=1 - WHOLE.female, half=WHOLE.id % 2)
FEW, DROPPED = "few-clusters", "collinear-dropped"


def heard(function, *arguments, **options):
    """What a call returns, and the warnings that it emits. Any other library's is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", br.BunchregWarning)
        result = function(*arguments, **options)
    return result, [warning.message for warning in caught]


def codes(found):
    return [one.code for one in found]


def ols(outcome="y", data=DATA, **options):
    """A fit with two warnings: a control is collinear, and there are seven clusters."""
    return br.fit(f"{outcome} ~ x | female + male", data, cluster="team", **options)


def is_ignored(result, code):
    """The result has the finding, but neither lists nor prints it, and says that it does not."""
    messages, text = [f.message for f in result.findings if f.code == code], words(result)
    return (
        bool(messages)
        and not any(message in result.warnings or message in text for message in messages)
        and f"[{code}]" not in text
        and code in text.partition("Ignored, as you asked: ")[2].partition(".")[0].split(", ")
    )


def test_every_code_has_a_case():
    assert set(CASES) == set(catalogue())


@pytest.mark.parametrize("code", CASES)
def test_a_code_fires_on_its_case(code):
    result, emitted = heard(CASES[code], True)
    found = [finding for finding in result.findings if finding.code == code]
    is_warning = "do" in catalogue()[code]
    assert found and all(finding.is_warning == is_warning for finding in found)
    messages = [str(warning) for warning in emitted if warning.code == code]
    assert messages == [finding.message for finding in found if is_warning]
    assert (f"[{code}]" in words(result)) == (code != "saved-without-code")
    assert {*codes(result.findings), *codes(emitted)} <= set(catalogue())


@pytest.mark.parametrize("code", CASES)
def test_a_code_is_silent_on_a_near_neighbour(code):
    result, emitted = heard(CASES[code], False)
    assert code not in codes(result.findings) + codes(emitted)


def test_an_ignored_warning_is_kept_but_not_shown_and_the_others_still_are():
    loud, both = heard(ols)
    quiet, one = heard(ols, ignore=[FEW])
    assert codes(both) == [DROPPED, FEW] and codes(one) == [DROPPED]
    assert loud.warnings == tuple(map(str, both)) and quiet.warnings == (str(one[0]),)
    assert quiet.findings == loud.findings and is_ignored(quiet, FEW)
    assert f"[{DROPPED}]" in words(quiet) and "Ignored" not in words(loud)
    assert str(both[1])[:25] in loud._repr_html_() and str(both[1])[:25] not in quiet._repr_html_()


def test_the_summary_names_the_ignored_codes_in_one_line():
    lines = ols(ignore=[FEW, DROPPED, FEW]).summary().splitlines()
    (line,) = (line for line in lines if FEW in line or DROPPED in line)
    assert line.endswith(f"Ignored, as you asked: {FEW}, {DROPPED}.")


def test_a_note_can_be_ignored():
    fit = br.fit("y ~ x | bunch(x) + z + g", SMOOTH, ignore="how-to-read")
    assert is_ignored(fit, "how-to-read")


@pytest.mark.parametrize("ignore", [FEW, (FEW,), {FEW}, np.array([FEW]), [FEW, "thin-tail"]])
def test_ways_to_name_a_code(ignore):
    fit, emitted = heard(ols, ignore=ignore)
    assert codes(emitted) == [DROPPED] and is_ignored(fit, FEW)


@pytest.mark.parametrize("ignore", [None, []])
def test_ignoring_nothing(ignore):
    fit, emitted = heard(ols, ignore=ignore)
    assert codes(emitted) == [DROPPED, FEW] and "Ignored" not in words(fit)


@pytest.mark.parametrize("ignore", ["few-cluster", "few_clusters", [DROPPED, "few-cluster"]])
def test_a_misspelt_code_is_an_error_with_a_suggestion(ignore):
    with pytest.raises(OptionError, match=r"no code of a finding\. Did you mean 'few-clusters'"):
        ols(ignore=ignore)


@pytest.mark.parametrize("ignore", [True, 3, "", [None], [[FEW]]])
def test_what_is_no_code_is_an_error(ignore):
    with pytest.raises(OptionError, match="no code of a finding"):
        ols(ignore=ignore)


def describe(data, controls, **options):
    return br.describe(f"y ~ x | bunch(x) + {controls}", data, **options)


@pytest.mark.parametrize("name", [*ENTRIES, "describe"])
@pytest.mark.many_cases
def test_every_entry_point_ignores_and_changes_no_number(name):
    fit = ENTRIES.get(name, describe)
    loud, before = heard(fit, DATA, "age + female + male", cluster=DATA.id % 11)
    assert {FEW, DROPPED} <= set(codes(before))
    ignore = [FEW, DROPPED, "impossible-correlation"]  # Heckman's entry always ignores the last
    quiet, after = heard(fit, DATA, "age + female + male", cluster=DATA.id % 11, ignore=ignore)
    assert codes(after) == [code for code in codes(before) if code not in (FEW, DROPPED)]
    assert quiet.findings == loud.findings and is_ignored(quiet, FEW) and is_ignored(quiet, DROPPED)
    pd.testing.assert_frame_equal(quiet.tidy(), loud.tidy(), check_exact=True)


def clustered(formula, data, method=None):
    def fit(**options):
        few = np.arange(len(data)) % 10
        return br.fit(formula, data, method, cluster=few, reps=8, n_jobs=1, **options)

    return fit


OLS = clustered("y ~ x + I(x > 1) | z + g", SMOOTH)
CORRECTION = clustered("y ~ x | bunch(x) + z + g", SMOOTH)
STEPS = clustered("y ~ x + I(x > 1) | bunch(x) + z + g", SMOOTH)
AME = clustered("y ~ x | bunch(x)", censored(normal()), "ame")
SELECTION = clustered("y ~ x | select(c) + w | z", workers(400))
# A fit, something computed from it, and a code that only the latter has, if any.
DERIVED = {
    "ols slope": (OLS, lambda fit: fit.marginal_effects(), "slope-omits-steps"),
    "corrected slope": (STEPS, lambda fit: fit.marginal_effects(), "slope-omits-steps"),
    "corrected curve": (STEPS, lambda fit: fit.marginal_effects([0.5, 2]), "slope-omits-steps"),
    "sensitivity": (CORRECTION, lambda fit: fit.sensitivity(), "breakdown-point"),
    "first step": (CORRECTION, lambda fit: fit.first_step, None),
    "att": (AME, lambda fit: fit.att([0.2, 2]), "extrapolation"),
    "selection effect": (SELECTION, lambda fit: fit.effect(0.1, 0.5, v=0.2), "outside-support"),
    "selection asf": (SELECTION, lambda fit: fit.asf([0.5, 2]), "extrapolation"),
    "selection derivative": (SELECTION, lambda fit: fit.derivative(), None),
    "selection bounds": (SELECTION, lambda fit: fit.bounds(0.1, 0.5), None),
    "selection test": (SELECTION, lambda fit: fit.selection_test(0.99), "thin-tail"),
    "quantile regression": (SELECTION, lambda fit: fit.quantile_regression(0.99), "thin-tail"),
}


@pytest.mark.parametrize("name", DERIVED)
@pytest.mark.many_cases
def test_what_is_computed_from_a_fit_ignores_the_same_codes(name):
    fit, derive, own = DERIVED[name]
    ignore = [FEW, own] if own else [FEW]
    derived, emitted = heard(lambda: derive(fit(ignore=ignore)))
    assert not set(ignore) & set(codes(emitted))
    assert [code for code in ignore if not is_ignored(derived, code)] == []


def test_a_comparison_of_first_steps_ignores_the_same_codes():
    ignore = [DROPPED, "range-of-estimates"]
    fit = br.fit("y ~ x | bunch(x) + g + I(1 - g)", SMOOTH, n_jobs=1, ignore=ignore)
    comparison = fit.compare_first_steps(reps=2)
    assert all(is_ignored(comparison, code) for code in ignore)


def test_predictions_ignore_the_same_codes():
    data, code = SMOOTH.assign(made=np.tanh(SMOOTH.x)), "looks-like-function"
    for ignore, expected in ((None, [code]), (code, [])):
        fit = br.fit("y ~ x + made", data, ignore=ignore)
        assert codes(heard(fit.predict, at={"x": 1})[1]) == expected


def test_a_derived_result_emits_its_own_warnings_and_not_the_fits_again():
    fit, before = heard(OLS)
    slope, after = heard(fit.marginal_effects)
    assert codes(before) == [FEW] and codes(after) == ["slope-omits-steps"]
    assert {FEW, "slope-omits-steps"} <= set(codes(slope.findings))


@pytest.mark.parametrize(("outcome", "split"), [("y", "half"), ("y + z", None), ("y + z", "half")])
def test_ignore_with_subgroups_and_several_outcomes(outcome, split):
    loud, both = heard(ols, outcome, split=split)
    quiet, one = heard(ols, outcome, split=split, ignore=FEW)
    assert codes(both) == [DROPPED, FEW] and codes(one) == [DROPPED]
    assert isinstance(quiet, br.Results) and quiet.findings == loud.findings
    assert all(is_ignored(result, FEW) for result in [quiet, *quiet.values()])
    pd.testing.assert_frame_equal(quiet.tidy(), loud.tidy(), check_exact=True)


def subgroups(**options):
    """One subgroup is a single row, which cannot be fitted, and one row is in none."""
    return ols(data=DATA.assign(half=np.r_[2, np.nan, DATA.half[2:]]), split="half", **options)


def test_the_findings_of_the_subgroups_as_a_whole_can_be_ignored():
    own = ["failed-fit", "rows-in-no-subgroup"]
    fits, emitted = heard(subgroups, ignore=own)
    assert codes(emitted) == [DROPPED, FEW] and len(fits.failures) == 1
    assert all(is_ignored(fits, code) for code in own)


KEPT = {
    "one fit": ols,
    "with a note": CORRECTION,
    "derived": lambda **options: CORRECTION(**options).sensitivity(),
    "subgroups": subgroups,
}


def saved(result, folder):
    result.save(folder / "saved.json")
    return br.load(folder / "saved.json")


COPIES = {
    "saved": saved,
    "saved twice": lambda result, folder: saved(saved(result, folder), folder),
    "pickled": lambda result, folder: pickle.loads(pickle.dumps(result)),
}


@pytest.mark.parametrize("ignore", [None, FEW])
@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("name", KEPT)
@pytest.mark.many_cases
def test_a_copy_keeps_the_codes_and_what_was_ignored(name, copy, ignore, tmp_path):
    result, _ = heard(KEPT[name], ignore=ignore)
    again = COPIES[copy](result, tmp_path)
    assert again.findings == result.findings and FEW in codes(again.findings)
    assert again.warnings == result.warnings and again.summary() == result.summary()
    assert is_ignored(again, FEW) == bool(ignore)


def test_a_pickled_warning_keeps_its_code():
    _, emitted = heard(ols)
    again = pickle.loads(pickle.dumps(emitted))
    assert codes(again) == [DROPPED, FEW] and list(map(str, again)) == list(map(str, emitted))


def codes_in_the_source():
    """Each literal code, with the name of what it is passed to. Two classes hand theirs on."""
    for path in Path(br.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            maker = ast.unparse(node.func) if isinstance(node, ast.Call) else None
            if maker in ("Finding", "Finding.note", "Verdict", "Problem"):
                for code in [*node.args[:1], *(k.value for k in node.keywords if k.arg == "code")]:
                    if isinstance(code, ast.Constant):
                        yield code.value, maker


@pytest.mark.thorough
def test_the_source_and_the_catalogue_have_the_same_codes():
    found = set(codes_in_the_source())
    assert {code for code, _ in found} == set(catalogue()) - {"saved-without-code"}
    notes = {code for code, entry in catalogue().items() if "do" not in entry}
    assert {code for code, maker in found if maker == "Finding.note"} <= notes
    assert not {code for code, maker in found if maker in ("Finding", "Problem")} & notes


def test_the_manuals_page_is_up_to_date():
    page = runpy.run_path(str(ROOT / "tools" / "findings_page.py"))["page"]()
    assert (ROOT / "docs" / "warnings.md").read_text("utf-8") == page
    assert all(f"### `{code}`" in page for code in catalogue())


@pytest.mark.expects("few-clusters", "rounded-treatment")
def test_a_comparison_of_first_steps_keeps_the_warnings_about_its_errors():
    fit = br.fit("y ~ x | bunch(x) + age", clean(), cluster="team")
    assert "few-clusters" in [found.code for found in fit.compare_first_steps(reps=2).findings]


def test_an_ignored_warning_stays_out_of_a_comparison():
    options = {"expectation": "symmetry", "cells": "g", "reps": 8}
    fit = br.fit(
        "y ~ x | bunch(x) + z + g", bunched(mean=-0.8), ignore="symmetry-unidentified", **options
    )
    for check in (fit.compare_first_steps(reps=2), fit.by_cells([1, 2], reps=8)):
        assert "Symmetry is not identified" not in words(check)


@pytest.mark.expects("few-clusters")
def test_results_put_together_by_hand_each_ignore_their_own():
    quiet, loud = (
        br.fit("y ~ x", clean(), cluster="team", ignore=own) for own in ("few-clusters", None)
    )
    for pair in ({"a": quiet, "b": loud}, {"b": loud, "a": quiet}):
        assert [text[:2] for text in br.Results(pair).warnings] == ["b:"]


def test_python_shows_a_warning_with_its_code_and_findings_can_be_ignored_as_they_are():
    with pytest.warns(br.BunchregWarning) as heard:
        fit = br.fit("y ~ x", clean(), cluster="team")
    shown = warnings.formatwarning(heard[0].message, br.BunchregWarning, "file", 1)
    assert shown.endswith(f"{fit.warnings[0]} [few-clusters]\n")
    assert not br.fit("y ~ x", clean(), cluster="team", ignore=fit.findings).warnings
