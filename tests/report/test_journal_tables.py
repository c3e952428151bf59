"""Tables that go into a paper as they are."""

import re
import shutil
import subprocess
import warnings

import pytest
from reference.saved import every_kind
from support.entry_points import clean

import bunchreg as br
from bunchreg.errors import OptionError
from bunchreg.report.table import SUFFIXES

DATA = clean()
LABELS = {"x": "Dose", "female": "Woman", "y": "Score", "id": "Family", "team": "Team"}
PLAIN = br.fit("I(-y) ~ x | age", DATA)
RICH = br.fit("y ~ x + x:female + I(x^2) | female + C(region) + fe(team)", DATA, cluster="id")


def foot(table):
    return [row[0] for row in table.sections[1]]


def test_stats_chooses_orders_and_renames():
    def table(stats, **options):
        return br.etable([PLAIN, RICH], stats=stats, **options)

    assert foot(table(["R²", "Observations"])) == ["R²", "Observations"]
    assert foot(table([])) == [] and foot(table("R2")) == ["R²"]
    renamed = table({"Observations": "N", "Fixed effects": "FE"}, labels=LABELS)
    assert renamed.sections[1] == [["N", "1,200", "1,200"], ["FE: Team", "No", "Yes"]]
    assert foot(table({"Fixed effects: team": "Teams"})) == ["Teams"]
    assert foot(table(["Method", "At the point"], rows={"Mine": 1})) == ["Mine", "Method"]
    assert foot(table(["Method", "Mine"], rows={"Mine": 1})) == ["Method", "Mine"]
    with pytest.raises(OptionError, match="Did you mean 'Observations'"):
        table(["observation"])
    with pytest.raises(OptionError, match="a list of rows"):
        table(True)


def test_labels_reach_every_part():
    table = br.etable(RICH, labels=LABELS | {"region": "Region"})
    cells = {cell for row in [*table.header, *table._rows] for cell in row}
    assert {"Dose × Woman", "Dose squared", "Region: north", "Fixed effects: Team"} <= cells
    assert {"Score", "Family"} <= cells and not {"x", "y", "id"} & cells
    whole = br.etable(RICH, labels={"female:x": "Gap", "I(x^2)": "Bend"}).to_frame().index
    assert {"Gap", "Bend", "x"} <= set(whole)
    both = br.etable(br.fit("y + age ~ x", DATA), labels=LABELS)
    assert both.header == [["", "Score", "age"]]
    assert br.etable(br.fit("log(y) ~ x", DATA, split="female"), labels=LABELS).header == [
        ["", "Woman = 0", "Woman = 1"],
        ["", "log(Score)", "log(Score)"],
    ]
    names = [text.get_text() for text in br.coefplot(RICH, labels=LABELS).get_yticklabels()]
    assert "Dose × Woman" in names


def test_mathematics_stays_mathematics_inside_a_longer_label():
    labels = {"x": br.Latex(r"$\beta$", "β"), "female": "a_b", "team": br.Latex("$j$")}
    text = br.etable(RICH, labels=labels).to_latex()
    assert r"$\beta$ $\times$ a\_b" in text and "Fixed effects: $j$" in text


@pytest.mark.filterwarnings("ignore")
@pytest.mark.thorough
def test_several_outcomes_of_pyfixest_and_maketables():
    feols = pytest.importorskip("pyfixest").feols
    several = feols("y + age ~ x | team", DATA, vcov={"CRV1": "id"})
    table = br.etable([RICH, several], labels=LABELS)
    assert table.header == [["", "(1)", "(2)", "(3)"], ["", "Score", "Score", "age"]]
    assert table.to_frame().loc["Clusters"].tolist() == ["200"] * 3
    assert br.etable({"Theirs": several}).header[0][1:] == ["Theirs (1)", "Theirs (2)"]
    split = br.etable(feols("y ~ x", DATA.astype({"female": int}), split="female"))
    assert split.header[0][1:] == ["female = 0", "female = 1"]
    theirs = pytest.importorskip("maketables").ETable([RICH, PLAIN, several.to_list()[0]]).df
    ours, without, same = theirs.xs("team", level=-1).iloc[0]
    assert ours == same != without


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.many_cases
def test_every_result_saves_in_every_format(suffix, results, tmp_path):
    for name, result in results.items():
        result.save(tmp_path / f"{name}{suffix}")
        assert (tmp_path / f"{name}{suffix}").stat().st_size > 40, name


@pytest.fixture(scope="module")
def results():
    with warnings.catch_warnings(action="ignore"):
        fit = br.fit("y ~ x | bunch(x) + age", DATA)
        more = {"diagnosis": fit.diagnose(reps=5), "wald": fit.wald_test("x = 0")}
        return {**every_kind(), **more, "check": more["diagnosis"]["residual_check"]}


def words_in(pdf):
    """Each word with its left and right edge, in points."""
    found = subprocess.run(["pdftotext", "-bbox", pdf, "-"], capture_output=True, text=True).stdout
    pattern = r'xMin="([\d.]+)" yMin="[\d.]+" xMax="([\d.]+)" yMax="[\d.]+">([^<]+)<'
    return [(text, float(left), float(right)) for left, right, text in re.findall(pattern, found)]


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
def test_latex_lines_up_and_keeps_its_notes_within_the_table(tmp_path):
    rows = [["a", "-1234.5", "7.25***"], ["b", "(6.5)", "-7.25"], ["c", "8.5", "wide cell here"]]
    br.Table([["", "one", "two"]], [rows], notes=["word " * 60]).save(tmp_path / "t.tex")
    (tmp_path / "m.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\pagestyle{empty}"
        r"\begin{document}\input{t}\end{document}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "m"], cwd=tmp_path, capture_output=True, check=True
    )
    words = words_in(tmp_path / "m.pdf")

    def right(ending):
        return next(edge for text, _, edge in words if text.endswith(ending))

    assert right("1234.5") == pytest.approx(right("8.5"), abs=0.05)
    assert right("6.5)") == pytest.approx(right("8.5") + 3.87, abs=0.05)  # a bracket's width
    assert right("−7.25") == pytest.approx(
        next(left for text, left, _ in words if text.startswith("7.25")) + 17.71, abs=0.05
    )
    widest = max(edge for text, _, edge in words if text == "word")
    assert right("here") - 25 < widest < right("here") + 11


@pytest.mark.thorough
def test_word_tables(tmp_path):
    import docx

    def document(count):
        br.etable([PLAIN] * count, labels={"x": "A label that is long"}).save(tmp_path / "t.docx")
        return docx.Document(tmp_path / "t.docx")

    (table,) = document(2).tables
    assert table.columns[0].width > 1.4 * table.columns[1].width
    assert table.cell(2, 1).text.startswith("−")
    assert table._tbl.xml.count('w:val="single"') == 3 * 3  # three rules across three columns
    for count, is_landscape, parts in [(2, False, 1), (8, True, 1), (20, True, 3)]:
        (page,), tables = document(count).sections, document(count).tables
        room = page.page_width - page.left_margin - page.right_margin
        assert (page.page_width > page.page_height, len(tables)) == (is_landscape, parts)
        assert all(sum(column.width for column in part.columns) <= room for part in tables)
        assert sum(len(part.columns) - 1 for part in tables) == count


def test_a_stacked_column_describes_its_estimates_and_notices_other_rows():
    formula = "y ~ x | bunch(x) + age"
    with warnings.catch_warnings(action="ignore"):
        stack = [br.bounds(formula, DATA[:1000], reps=5), br.fit(formula, DATA)]
    table = br.etable([stack], stats=["Std. errors"], rows={"Mean": 1.5})
    assert table.sections[1][1] == ["Std. errors", "robust"] and "same rows" in table.notes[0]
    assert br.etable([PLAIN] * 2, rows={"Mean": [1.5, 2]}).sections[1][0][1:] == ["1.500", "2.000"]
