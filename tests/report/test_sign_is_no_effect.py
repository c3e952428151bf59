"""A sign test's rank correlation shares a row with effects, so every table says what it is."""

import matplotlib.pyplot as plt
import pytest
from support.files import REFERENCE

import bunchreg as br

FORMULA = "lwage ~ educ | endog(educ) + exper + expersq | fatheduc + motheduc"


@pytest.fixture(scope="module")
def fits():
    women = br.datasets.load("wages").query("hours > 0")
    return {"Default": br.fit(FORMULA, women), "IV": br.fit(FORMULA, women, method="2sls")}


def says_so(text):
    text = " ".join(str(text).split())
    return "not an effect" in text and "2sls" in text


@pytest.mark.parametrize("form", ["__str__", "to_latex", "to_html", "to_markdown"])
def test_a_table_in_each_form(fits, form):
    assert says_so(getattr(br.etable(fits), form)())
    assert not says_so(getattr(br.etable(fits["IV"]), form)())


def test_the_note_names_the_column_and_survives_other_options(fits):
    table = br.etable(fits, keep="educ", stats=[], warning_note=False, notes="Mine.")
    assert says_so(table) and "Default: a sign test's" in str(table) and "Mine." in str(table)


def test_the_summary(fits):
    assert says_so(fits["Default"]) and says_so(fits["Default"]._repr_html_())


def test_a_plot_of_coefficients(fits):
    outcome, note = br.coefplot(fits).get_title(loc="left").splitlines()
    assert outcome == "lwage" and says_so(note)
    assert "2sls" not in br.coefplot(fits["IV"]).get_title(loc="left")
    plt.close("all")


def test_the_tests_own_plot(fits):
    ax = fits["Default"].plot()
    assert says_so([ax.get_title(loc="left"), *ax.get_legend_handles_labels()[1]])
    plt.close("all")


@pytest.mark.parametrize("folder", ["saved_v1", "saved_v1_0_3_0"])
@pytest.mark.parametrize("name", ["sign", "tau"])
def test_a_result_that_an_older_release_saved(folder, name):
    assert says_so(br.etable(br.load(REFERENCE / folder / f"{name}.json")))
