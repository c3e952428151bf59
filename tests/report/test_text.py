"""The user's text stays text, and is shown."""

import html
import re

import pandas as pd
import pytest
from support.entry_points import clean

import bunchreg as br
from bunchreg.errors import OptionError

DATA = clean()
FIT = br.fit("y ~ x | age", DATA)
TEXTS = [
    *(
        "# of children",
        "###",
        "- a",
        "+ a",
        "* a",
        "-",
        "---",
        "- - -",
        "***",
        "___",
        "===",
        "1. a",
    ),
    *("2001) a", "1.", "(1) a", "> a", "    a", "\ta ", "```", "~~~", "~~a~~", "a\n# b", "a\n---"),
    *("[a](b)", "![a](b)", "[a]: b", "[^1]: a", "<b>a</b>", "<http://a.org>", "http://a.org/b_c"),
    *("www.a.org", "a@b.org", "$5 or $6", "a|b", "a\\|b", "a\\", "&amp;", ": a", "Table: a", "_a_"),
    *("!!! note", "a {: .b }", "x^2^", "*[a]: b", "-0.5 is low", "(0.05)", "a\u2028# b"),
]


def render(parser, text):
    module = pytest.importorskip(parser)
    if parser == "markdown_it":
        return module.MarkdownIt().enable(["table", "strikethrough"]).render(text)
    if parser == "mistune":
        plugins = ["table", "url", "strikethrough", "superscript", "math", "def_list"]
        return module.create_markdown(escape=False, plugins=plugins)(text)
    return module.markdown(text, extensions=["extra", "admonition"])


@pytest.mark.parametrize("parser", ["markdown_it", "markdown", "mistune"])
def test_markdown_shows_any_text_as_it_is(parser):
    def read(text):
        page = render(parser, br.Table([["a", text]], [[[text, text]]], text, [text]).to_markdown())
        pieces = [html.unescape(piece).strip() for piece in re.split("<[^>]*>", page)]
        return re.findall(r"<(\w+)", page), list(filter(None, pieces))

    tags = read("plain")[0]
    for text in TEXTS:
        shown = " ".join(text.split())
        assert read(text) == (tags, [shown, "a", shown, shown, shown, shown]), text


def test_p_values_are_declared():
    def cells(frame, **options):
        return br.Table.from_frame(frame, **options).sections[0][0][1:]

    frame = pd.DataFrame({"p_share": [0.0002], "p_value": [-0.5], "mine": [0.0002]})
    assert cells(frame) == ("0.00020", "-0.500", "0.00020")
    assert cells(frame, p_values="mine") == ("0.00020", "-0.500", "<0.001")
    for name in ("p_value", "absent"):
        with pytest.raises(OptionError, match=f"p_values names '{name}'"):
            cells(frame, p_values=[name])
    assert "<0.001" in cells(FIT.tidy().tail(1)) and "<0.001" not in cells(FIT.tidy(), p_values=[])
    assert "<0.001" in FIT.wald_test("Intercept").table.to_text()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_model_with_an_underscore_is_in_the_legend():
    ax = br.coefplot({"_base": FIT, "__b": FIT, "c": FIT})
    assert legend(ax) == ["_base", "__b", "c"]
    assert len(ax.legend(loc="best").get_texts()) == 3


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bunchreg.BunchregWarning")
def test_a_column_with_an_underscore_is_in_every_legend():
    def legends(x):
        data = DATA.rename(columns={"x": x})
        fit = br.fit(f"y ~ {x} + I({x}^2) | bunch({x}) + age", data)
        checks = br.ame(f"y ~ {x} | bunch({x})", data, reps=5).diagnose()
        drawn = [
            fit.plot(),
            fit.sensitivity().plot(),
            fit.marginal_effects().plot(),
            *checks.plot(),
        ]
        return [legend(ax) for ax in drawn if getattr(ax, "legend_", None)]

    renamed = legends("_dose")
    assert renamed == [[text.replace("dose", "_dose") for text in own] for own in legends("dose")]
    assert any(text.startswith("_dose") for own in renamed for text in own)


@pytest.mark.filterwarnings("ignore::bunchreg.BunchregWarning")
def test_labels_reach_the_confounders_rows():
    data = DATA.assign(x=DATA.x.clip(upper=3))
    fit = br.fit("y ~ x | bunch(x) + bunch(x, at=3) + female", data, delta_by="female", vcov="none")
    labels = {"x": "Dose", "female": "Woman"}
    expected = {"bunch(Dose)", "bunch(Dose) × Woman", "bunch(Dose, at=3)"}
    assert expected <= set(br.etable(fit, labels=labels).to_frame().index)
    assert expected <= {t.get_text() for t in br.coefplot(fit, labels=labels).get_yticklabels()}
    named = br.etable(fit, labels=labels | {"bunch(x)": "Confounder"}).to_frame().index
    assert {"Confounder", "Confounder × Woman"} <= set(named)
