import numpy as np
import pandas as pd
import pytest
from designs import LENIENT, bunched, near, repeat
from scipy import stats

import bunchreg as br
from bunchreg.numerics.local import boundary_constants

FORMULA = "y ~ x | bunch(x) + z + g"


def exogenous(seed, share, integer):
    """A curved causal effect, heteroskedastic noise, and no confounder."""
    rng = np.random.default_rng(seed)
    z, g = rng.normal(size=4000), rng.integers(0, 2, 4000)
    latent = 8 * ((0.5 * z + rng.normal(size=4000)) / np.sqrt(1.25) - stats.norm.ppf(share))
    x = np.maximum(np.round(latent) if integer else latent, 0)
    noise = (1 + 0.3 * g) * rng.normal(size=4000)
    return {"y": 0.15 * x - 0.003 * x**2 + z + g + noise, "x": x, "z": z, "g": g}


@pytest.mark.slow
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("share", [0.05, 0.8])
def test_size(share, integer):
    rate = repeat(
        lambda seed: (
            br.exogeneity_test(FORMULA, exogenous(seed, share, integer)).pvalues.iloc[0] < 0.05
        ),
        1000,
    ).mean()
    print(f"share {share}, integer {integer}: size {rate:.3f}")
    assert 0.035 <= rate <= 0.07


def test_the_variance_is_the_local_fits_plus_the_first_regressions():
    import statsmodels.formula.api as smf

    data = pd.DataFrame(exogenous(0, 0.02, False))
    first, inside = (
        smf.ols("y ~ z + g", data[data.x == 0]).fit(cov_type="HC1"),
        data.query("0 < x < 10"),
    )
    local = smf.ols("gap ~ x", inside.assign(gap=first.predict(inside) - inside.y)).fit(
        cov_type="HC2"
    )
    limits = np.append(1, np.polyfit(inside.x, inside[["z", "g"]], 1)[1])
    added = limits @ first.cov_params() @ limits
    ours = br.exogeneity_test(FORMULA, data, bandwidth=10, kernel="uniform")
    assert ours.cov.iloc[0, 0] == pytest.approx(local.bse["Intercept"] ** 2 + added)
    assert added > 0.5 * local.bse["Intercept"] ** 2


def test_the_boundary_variance_constant_is_not_the_printed_one():
    assert boundary_constants("epanechnikov", 1)[1][0] == pytest.approx(4.498, abs=1e-3)


@pytest.mark.parametrize("kernel", ["epanechnikov", "triangular", "uniform"])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_equals_two_plain_regressions(kernel, degree):
    data = bunched(1500)
    controls = np.column_stack([np.ones(1500), data.z, data.g])
    at, inside = data.x == 0, (data.x > 0) & (data.x < 0.9)
    gap = controls @ np.linalg.lstsq(controls[at], data.y[at], rcond=None)[0] - data.y
    u = data.x[inside] / 0.9
    weight = {"epanechnikov": 1 - u**2, "triangular": 1 - u, "uniform": u**0}[kernel]
    expected = np.polyfit(u, gap[inside], degree, w=np.sqrt(weight))[-1]
    test = br.exogeneity_test(FORMULA, data, bandwidth=0.9, kernel=kernel, degree=degree)
    assert test.params["discontinuity"] == pytest.approx(expected)


@pytest.mark.parametrize("variant", ["local", "linear"])
@pytest.mark.parametrize("delta", [-0.5, 0.5])
def test_finds_the_jump_and_signs_delta(variant, delta):
    data = bunched(20_000, delta=delta, slope=0)
    test = br.exogeneity_test(FORMULA, data, variant=variant)
    assert near(test, "discontinuity", delta * (0.5 + 0.3 * data.g + data.eta)[data.x == 0].mean())
    assert ("δ is then positive" in " ".join(test.summary().split())) == (delta > 0)


@pytest.mark.parametrize("options", [{"bandwidth": [0.6, 1.2]}, {"variant": "linear"}], ids=str)
@pytest.mark.parametrize("cluster", [None, "id"])
def test_analytic_and_bootstrap_errors_agree(options, cluster):
    # Few rows are bunched, so the first regression's variance is a large part of the whole.
    data = bunched(6000, mean=1.5).assign(id=lambda d: d.x.rank(method="first") // 4)
    data["y"] += np.random.default_rng(0).normal(size=1501)[data.id.astype(int)]
    analytic, drawn = (
        br.exogeneity_test(FORMULA, data, cluster=cluster, vcov=v, **options)
        for v in ("analytic", "bootstrap")
    )
    np.testing.assert_allclose(analytic.cov, drawn.cov, rtol=0.15)


def test_a_list_of_bandwidths_is_one_table():
    data = bunched()
    table = br.exogeneity_test(FORMULA, data, bandwidth=[0.5, 1]).tidy()
    single = br.exogeneity_test(FORMULA, data, bandwidth=1).tidy()
    pd.testing.assert_series_equal(table.iloc[1, 1:], single.iloc[0, 1:], check_names=False)


def test_excluded_heaps():
    data = pd.DataFrame(exogenous(0, 0.3, True))
    data["y"] += 3 * (data.x == 2)
    test = br.exogeneity_test(FORMULA, data, bandwidth=8, exclude=[2])
    np.testing.assert_allclose(
        test.params, br.exogeneity_test(FORMULA, data[data.x != 2], bandwidth=8).params
    )
    assert (
        test.pvalues.iloc[0] > 0.01 > br.exogeneity_test(FORMULA, data, bandwidth=8).pvalues.iloc[0]
    )
    with pytest.raises(br.BunchregError, match="must be a value of x"):
        br.exogeneity_test(FORMULA, data, exclude=[2.5])


@pytest.mark.parametrize("jump", [0, 0.6])
@pytest.mark.parametrize("side", ["above", "below"])
def test_interior_point_with_no_mass(jump, side):
    rng = np.random.default_rng(1)
    x, z = rng.uniform(30, 50, 8000), rng.normal(size=8000)
    y = 0.2 * x + z + jump * ((x < 40) == (side == "above")) + rng.normal(size=8000)
    test = br.exogeneity_test(
        f"y ~ x | bunch(x, at=40, side='{side}') + z", {"y": y, "x": x, "z": z}
    )
    assert near(test, "discontinuity", jump) and test.std_errors.iloc[0] < 0.15


def test_a_bandwidth_that_spans_too_little_is_refused():
    with pytest.raises(br.BunchregError, match="spans 1 distinct values"):
        br.exogeneity_test(FORMULA, exogenous(0, 0.5, True), bandwidth=2)


def test_smoking_is_endogenous_in_the_natality_data(natality):
    formula = (
        "weight ~ cigsper | bunch(cigsper) + black + married + boy + momage + I(momage^2) + "
        "C(visit) + C(ed)"
    )
    test = br.exogeneity_test(formula, natality)
    assert test.params["discontinuity"] > 0 and test.pvalues["discontinuity"] < 0.01


@LENIENT
@pytest.mark.parametrize("point", [0, 52])
def test_weeks_worked_at_both_ends(fertility, point):
    test = br.exogeneity_test(
        f"kids ~ weeks | bunch(weeks, at={point}) + age + agefstm + educ", fertility
    )
    assert test.glance()["n_bunched"][0] == (fertility.weeks == point).sum()
    assert 0 < test.std_errors.iloc[0] < 0.2
