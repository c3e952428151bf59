"""Tables beside other libraries' results, and on other people's machines."""

import contextlib
import io
import shutil
import subprocess

import linearmodels
import numpy as np  # noqa: F401  (statsmodels finds it from a formula)
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bunchreg as br


def rows(*fits, **options):
    frame = br.etable(list(fits), **options).to_frame()
    return {term: list(cells) for term, cells in frame.iterrows() if term}


def test_rows_are_aligned_by_meaning(births):
    ours = br.fit("bwt ~ cigs:C(male) + cigs + I(faminc^2) + log(faminc) + C(male)", births)
    theirs = smf.ols("bwt ~ C(male) * cigs + I(faminc**2) + np.log(faminc)", births).fit()
    table = rows(ours, theirs, stars=False)
    assert list(table)[:6] == list(ours.params.index)
    assert all(table[term][0] == table[term][1] for term in ours.params.index)


def test_const_is_the_intercept_only_when_it_is_constant(births):
    named = births.assign(const=births.faminc)
    fits = [
        br.fit("bwt ~ const", named),
        smf.ols("bwt ~ const", named).fit(),
        sm.OLS(named.bwt, named[["const"]]).fit(),
        sm.OLS(births.bwt, sm.add_constant(births.cigs)).fit(),
        linearmodels.IV2SLS(births.bwt, sm.add_constant(births.cigs), None, None).fit(),
    ]
    table = rows(*fits)
    assert list(map(bool, table["const"])) == [True, True, True, False, False]
    assert list(map(bool, table["Intercept"])) == [True, True, False, True, True]


@pytest.mark.parametrize("model", ["PanelOLS", "RandomEffects", "PooledOLS", "BetweenOLS"])
def test_panel_results(births, model):
    panel = births.assign(i=births.index // 4, t=births.index % 4).set_index(["i", "t"])
    fit = getattr(linearmodels, model).from_formula("bwt ~ 1 + cigs", panel).fit(cov_type="robust")
    table = rows(fit, stars=False)
    assert table["cigs"] == [f"{fit.params['cigs']:.3f}"] and table["Method"] == [model]
    assert table["Std. errors"] == ["Robust"] and "bwt" in br.etable(fit).to_text()


@pytest.mark.filterwarnings("ignore")
def test_pyfixest_results(births):
    feols = pytest.importorskip("pyfixest").feols
    ours = br.fit("bwt ~ cigs + C(male)", births)
    table = rows(ours, feols("bwt ~ cigs + C(male)", births, vcov="hetero"), statistic="ci")
    assert all(
        table[term][0] == table[term][1] for term in [*ours.params.index, "Observations", "R²"]
    )
    assert br.etable(feols("bwt + faminc ~ cigs | parity", births)).to_frame().shape[1] == 2


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
@pytest.mark.many_cases
def test_everything_prints_on_a_narrow_console(births, encoding):
    fit = br.fit("bwt ~ cigs | bunch(cigs) + 身長", births.assign(身長=births.male), cells=2)
    table = br.etable(fit, labels={"cigs": "β → CO₂"})
    shown = [fit, fit.summary(), table, table.to_text(), fit.wald_test("身長"), fit.cell_table()]
    console = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    with contextlib.redirect_stdout(console):
        print(*shown, fit.diagnose(reps=20))
        lines = repr(table).splitlines()
    assert "beta -> CO2" in lines[4] and len(lines[4]) <= len(lines[0])
    assert "δ" in repr(fit)


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_pdflatex_compiles_any_label(births, tmp_path):
    codes = [*range(0x250), *range(0x300, 0x500), *range(0x1E00, 0x2300), 0x4E2D, 0x1F600, 0xFEFF]
    texts = ["".join(map(chr, codes[start : start + 16])) for start in range(0, len(codes), 16)]
    fit = br.fit("bwt ~ cigs", births)
    tables = [
        br.etable({text: fit}, labels={"cigs": text[::-1]}, caption=text, notes=text).to_latex()
        for text in [*texts, "(a) [b] *c* x₁₂ m²ⁿ"]
    ]
    body = "\n\\clearpage\n".join(tables)
    assert body.isascii()
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}{body}\\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-draftmode", "t.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-1500:].decode(errors="replace")


def test_what_latex_is_given():
    from bunchreg.core.characters import escape_latex

    assert escape_latex("CO₂ ≈ Σ é ø 中") == r"CO$_2$ $\approx$ $\Sigma$ \'{e} \o{} {[}U+4E2D{]}"


@pytest.mark.expects("few-clusters")
def test_the_note_on_warnings_can_be_left_out(births):
    fit = br.fit("bwt ~ cigs", births, cluster="parity")
    assert "See the" in br.etable(fit).notes[0]
    assert "See the" not in br.etable(fit, warning_note=False).notes[0]
