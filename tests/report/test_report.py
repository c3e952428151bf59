import dataclasses
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.designs import bunched

import bunchreg as br

DATA = bunched(800)
FIT = br.fit("y ~ x | bunch(x) + z + g", DATA)
OLS = br.fit("y ~ x | z + g", DATA)


def test_results_are_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        FIT.params = None
    before = FIT.tidy()
    params, cov = FIT.params, FIT.cov
    params[:], cov.iloc[:] = 0, 0
    pd.testing.assert_frame_equal(FIT.tidy(), before)


def test_tidy_glance_and_augment():
    tidy = FIT.tidy(0.9)
    np.testing.assert_allclose(
        tidy.p_value, 2 * stats.norm.sf(np.abs(tidy.estimate / tidy.std_error))
    )
    np.testing.assert_allclose(
        tidy.conf_high - tidy.estimate, stats.norm.ppf(0.95) * tidy.std_error
    )
    assert FIT.glance()[["nobs", "n_bunched"]].to_numpy().tolist() == [[800, (DATA.x == 0).sum()]]
    rows, b = FIT.augment(), FIT.params
    by_hand = (
        b["x"] * DATA.x
        + b["bunch(x)"] * rows.latent
        + b["z"] * DATA.z
        + b["g"] * DATA.g
        + b["Intercept"]
    )
    np.testing.assert_allclose(rows.fitted, by_hand)
    np.testing.assert_allclose(rows.fitted + rows.residual, DATA.y)


def test_summary_names_what_was_done():
    fit = br.fit(
        "y ~ x | bunch(x) + z",
        DATA.assign(z=DATA.z.mask(DATA.index < 3)),
        cells=3,
        vcov="bootstrap",
        reps=30,
        seed=5,
    )
    text = " ".join(repr(fit).split())
    for words in (
        "Assumes:",
        "z: 3",
        "797 used",
        "bunched at x = 0",
        "Cells: 3",
        "30 draws, ",
        "seed 5",
    ):
        assert words in text
    assert "<table" in fit._repr_html_() and repr(fit) == str(fit.summary())


def test_wald_tests_agree_with_statsmodels():
    import statsmodels.formula.api as smf

    ours = br.fit("y ~ x + I(x^2) | z + g", DATA)
    theirs = smf.ols("y ~ x + I(x**2) + z + g", DATA).fit(cov_type="HC1", use_t=True)
    for mine, other in [
        ("x = 2*z - 1", "x = 2*z - 1"),
        (["I(x^2)", "z = g"], "I(x ** 2) = 0, z = g"),
        ("x = z = g", "x = z, z = g"),
    ]:
        expected = theirs.f_test(other)
        assert ours.wald_test(mine).statistic == pytest.approx(expected.fvalue)
        assert ours.wald_test(mine).pvalue == pytest.approx(expected.pvalue)
    assert FIT.wald_test("bunch(x)").pvalue == pytest.approx(FIT.pvalues["bunch(x)"])
    assert FIT.wald_test([[1, 0, 0, 0, 0]], 1).statistic == pytest.approx(
        FIT.wald_test("x = 1").statistic
    )
    for bad in ("x * z = 0", "xx = 0", ["x", "2*x"]):
        with pytest.raises(br.BunchregError):
            FIT.wald_test(bad)


def test_etable_options():
    table = br.etable(
        [OLS, FIT],
        keep=["x", "bunch"],
        labels={"x": "Dose", "y": "Score"},
        digits=2,
        stars=[0.5],
        titles=["Plain", "Corrected"],
    )
    frame = table.to_frame()
    assert frame.columns.tolist() == ["Plain", "Corrected"]
    assert frame.index[:4].tolist() == ["Dose", "", "bunch(Dose)", ""]
    assert frame.iloc[:2, 1].tolist() == [f"{FIT.params['x']:.2f}*", f"({FIT.std_errors['x']:.2f})"]
    assert frame.loc["bunch(Dose)", "Plain"] == "" and "Score" in table.to_text()
    assert "z" not in br.etable(FIT, drop="z").to_frame().index
    assert "*" not in br.etable(FIT, stars=False).to_text()
    low, high = FIT.conf_int().loc["x"]
    assert f"({low:.3f}, {high:.3f})" in br.etable(FIT, statistic="ci").to_text()
    with pytest.raises(br.BunchregError, match="matches no term"):
        br.etable(FIT, keep="income")


def test_small_coefficients_do_not_print_as_zero():
    fit = br.fit("y ~ x", DATA.assign(x=DATA.x * 1e6))
    assert float(br.etable(fit, stars=False).to_frame().iloc[0, 0]) == pytest.approx(
        fit.params["x"], rel=0.01
    )


def test_etable_takes_other_libraries_results():
    import statsmodels.formula.api as smf
    from linearmodels.iv import IV2SLS

    others = [
        smf.ols("y ~ x + z + g", DATA).fit(cov_type="HC1"),
        IV2SLS.from_formula("y ~ 1 + x + z + g", DATA).fit(debiased=True),
    ]
    frame = br.etable([OLS, *others]).to_frame().iloc[:8]
    assert (frame.nunique(axis=1) == 1).all()


@pytest.mark.filterwarnings("ignore")
def test_maketables_reads_results():
    maketables = pytest.importorskip("maketables")
    assert f"{FIT.params['x']:.3f}" in maketables.ETable([OLS, FIT]).make(type="tex")


def test_plot_draws_both_slopes():
    lines = {line.get_label(): line.get_xydata() for line in FIT.plot().lines}
    for label, fit in (("Corrected", FIT), ("Uncorrected", OLS)):
        assert np.polyfit(*lines[label].T, 1)[0] == pytest.approx(fit.params["x"])
    assert any(label.startswith("Jump") for label in lines)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles(tmp_path):
    labels = {"x": r"[a] <$5k & 10%_a #{~^\ | δ", "z": "*star", "g": "(g)"}
    br.etable([OLS, FIT], labels=labels, caption="R² & more").to_latex(
        tmp_path / "t.tex", label="tab:x"
    )
    (tmp_path / "main.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    )
    assert (
        subprocess.run(
            ["pdflatex", "-halt-on-error", "main"], cwd=tmp_path, capture_output=True
        ).returncode
        == 0
    )


def test_a_wrapped_note_keeps_stars_beside_their_level():
    for padding in range(60, 80):
        table = br.Table([["", "a"]], [[["x", "1"]]], notes=["x" * padding + " *** p<0.01."])
        assert "*** p<0.01." in table.to_text()


def test_a_thin_dose_whose_outcome_does_not_vary_gets_a_wide_interval():
    from scipy import stats

    from bunchreg.report import plots

    x = np.repeat([1.0, 2.0], [500, 8])
    y = np.where(x == 1, np.arange(508) % 3 == 0, 0.0)
    ax = plots.axes(None)
    plots.binned_means(ax, x, y, np.ones(508))
    thick, thin = (bar[1, 1] for bar in ax.collections[0].get_segments())
    assert thin == pytest.approx(
        stats.binomtest(0, 8).proportion_ci(method="wilson").high, rel=0.15
    )
    assert thick == pytest.approx(stats.binomtest(167, 500).proportion_ci().high, rel=0.02)
