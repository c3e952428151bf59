"""Saved results and tables, the user's own rows and labels, and `coefplot`."""

import csv
import io
import json
import os
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference.saved import every_kind
from support.entry_points import ENTRIES, clean
from support.files import REFERENCE

import bunchreg as br

FIXTURES = sorted(REFERENCE.glob("saved_v*/*.json"))
RESULTS = {"heckman", *(path.stem for path in FIXTURES if path.parent.name == "saved_v1")}
DATA = clean()


@pytest.fixture(scope="module")
def kinds():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return every_kind()


@pytest.mark.parametrize("name", sorted(RESULTS))
def test_a_loaded_result_says_the_same(name, kinds, tmp_path):
    kinds[name].save(tmp_path / "fit.json")
    br.load(tmp_path / "fit.json").save(tmp_path / "again.json")
    fit, loaded = kinds[name], pickle.loads(pickle.dumps(br.load(tmp_path / "again.json")))
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert loaded.summary() == fit.summary() and loaded._repr_html_() == fit._repr_html_()
    assert loaded.tidy(0.9).equals(fit.tidy(0.9)) and loaded.glance().equals(fit.glance())
    assert br.etable(loaded).to_latex() == br.etable(fit).to_latex()
    if name not in ("results", "no_errors"):
        term = [fit.params.index[0]]
        assert loaded.wald_test(term).pvalue == fit.wald_test(term).pvalue
        assert loaded.conf_int(0.8).equals(fit.conf_int(0.8))


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_released_file_opens(path):
    loaded, expected = br.load(path), pd.read_csv(path.with_suffix(".csv"))
    found = pd.read_csv(io.StringIO(loaded.tidy().to_csv(index=False)))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9)
    assert str(loaded.summary())
    if (printed := path.with_suffix(".txt")).exists():
        assert loaded.summary() == printed.read_text(encoding="utf-8")
    if path.stem not in ("check", "diagnosis"):
        assert br.coefplot(loaded).has_data()


def test_every_kind_has_a_file(kinds):
    assert set(kinds) == RESULTS


@pytest.mark.expects("heaped-selection", "rounded-treatment")
@pytest.mark.thorough
def test_no_rows_are_saved_and_what_needs_them_says_so(kinds, tmp_path):
    for entry in ENTRIES.values():
        entry(clean(6000)).save(tmp_path / "fit.json")
        assert (tmp_path / "fit.json").stat().st_size < 9_000
    kinds["tobit"].save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    for name in ("augment", "predict", "plot", "diagnose", "sensitivity", "first_step"):
        with pytest.raises(br.BunchregError, match=f"{name} needs the fit with its data"):
            getattr(loaded, name)()
    kinds["sensitivity"].save(tmp_path / "fit.json")
    loaded = br.load(tmp_path / "fit.json")
    assert loaded.breakdown == kinds["sensitivity"].breakdown and loaded.plot().has_data()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.binary(max_size=2))
def test_a_damaged_file_is_refused_or_unchanged(tmp_path_factory, place, noise):
    whole, path = FIXTURES[0].read_bytes(), tmp_path_factory.getbasetemp() / "damaged.json"
    place %= len(whole)
    path.write_bytes(whole[:place] + noise + whole[place + 1 :])
    try:
        assert br.load(path).summary() == br.load(FIXTURES[0]).summary()
    except br.BunchregError as error:
        assert "damaged.json" in str(error)


def test_newer_and_foreign_files(tmp_path):
    whole, path = json.loads(FIXTURES[0].read_text()), tmp_path / "fit.json"
    for content, problem in [
        (json.dumps(whole | {"version": 2}).encode(), "Upgrade bunchreg"),
        (b"[1]", "not a saved result"),
        (pickle.dumps(whole), "not valid JSON"),
        (b"[" * 10**5, "not valid JSON"),
    ]:
        path.write_bytes(content)
        with pytest.raises(br.BunchregError, match=problem):
            br.load(path)
    path.write_text(json.dumps(whole, indent=2, sort_keys=True))
    assert br.load(path).summary() == br.load(FIXTURES[0]).summary()


@pytest.mark.parametrize("name", ["fit.json", "table.xlsx"])
def test_a_failed_save_leaves_the_old_file(name, kinds, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        (kinds["ols"] if "fit" in name else br.etable(kinds["ols"])).save(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.expects("few-clusters")
def test_rows_labels_effects_and_clusters():
    fits = [ENTRIES["ols"](DATA), ENTRIES["absorbed"](DATA, cluster=["id", "region"])]
    beta = br.Latex(r"$\beta_1$", text="β₁")
    rows = {"Mean": [0.51234, None], "Controls": True, beta: ["a_b", 3]}
    table = br.etable(fits, rows=rows, labels={"x": beta}, titles=[beta, "_"], notes=[beta])
    lines = {label: row.tolist() for label, row in table.to_frame().iterrows()}
    assert lines["Mean"] == ["0.512", ""] and lines["Controls"] == ["Yes", "Yes"]
    assert lines["Fixed effects: team"] == ["No", "Yes"]
    assert lines["Clustered by"] == ["", "id, region"] and lines["Clusters"] == ["", "200, 3"]
    assert table.to_latex().count(r"$\beta_1$") == 5 and r"a\_b" in table.to_latex()
    assert "beta" not in table.to_html() + table.to_text() + table.to_markdown()
    with pytest.raises(br.BunchregError, match="needs 2 values"):
        br.etable(fits, rows={"Mean": [1]})


def test_columns_on_different_rows_are_noted():
    first, second = ENTRIES["ols"](DATA[1:]), ENTRIES["ols"](DATA[:-1])
    assert "not all fitted on the same rows" in br.etable(first, second).notes[0]
    assert "same rows" not in br.etable(first, ENTRIES["tobit"](DATA[:0:-1])).notes[0]


def test_tables_in_every_format_keep_text_as_text(tmp_path):
    import docx
    import openpyxl

    texts = ["=1+1", "+cmd", "-1+1", "@SUM(A1)", "<b>δ</b>"]
    fit = br.fit("I(-y) ~ x", DATA)
    table = br.etable(fit, rows={text: [text] for text in texts}, caption="=A1", notes="=B2")
    for suffix, method in {"txt": "text", "md": "markdown", "html": "html", "TEX": "latex"}.items():
        table.save(tmp_path / f"t.{suffix}")
        assert getattr(table, f"to_{method}")() in (tmp_path / f"t.{suffix}").read_text("utf-8")
    for suffix in ("csv", "xlsx", "docx"):
        table.save(tmp_path / f"t.{suffix}")
    printed = {*texts, "=A1", "=B2", estimate := table.to_frame().iloc[0, 0]}
    cells = [
        c for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for c in row if c.value
    ]
    assert printed <= {c.value for c in cells} and {c.data_type for c in cells} == {"s"}
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as stream:
        fields = [field for row in csv.reader(stream) for field in row]
    assert printed <= {field.removeprefix("'") for field in fields}
    assert [field for field in fields if field.startswith(tuple("=+-@"))][:1] == [estimate]
    assert not set(texts[:4]) & set(fields)
    document = docx.Document(tmp_path / "t.docx")
    parts = [*document.paragraphs, *(c for row in document.tables[0].rows for c in row.cells)]
    assert printed - {estimate} | {estimate.replace("-", "−")} <= {part.text for part in parts}
    with pytest.raises(br.BunchregError, match=r"\.xlsx, \.docx"):
        table.save(tmp_path / "t.xls")


def test_coefplot_draws_each_estimate_and_interval(kinds):
    fits = {"OLS": kinds["ols"], "$1 to $2": kinds["tobit"], "Bounds": kinds["bounds"]}
    ax = br.coefplot(fits, keep="x", labels={"x": "Dose"})
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Dose"]
    assert ax.lines[1].get_xdata() == pytest.approx([kinds["tobit"].params["x"]])
    bars = [np.ravel(bar.get_segments())[::2] for bar in ax.collections]
    assert bars[1] == pytest.approx(kinds["tobit"].conf_int().loc["x"].tolist())
    assert bars[3] == pytest.approx(kinds["bounds"].conf_int().loc["x"].tolist())
    assert bars[4] == pytest.approx([kinds["bounds"].lower, kinds["bounds"].upper])
