import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support.designs import near

import bunchreg as br
from bunchreg.numerics.deconvolution import Characteristic, mise_bandwidth
from bunchreg.numerics.density import epanechnikov_mass, lattice_density, pinkse_schurter

FORMULA = "y ~ x | bunch(x)"


def sample(n=60_000, seed=0, slope=1.0, bend=0.0, effect=-0.5, noise=0.3, mean=0.5):
    rng = np.random.default_rng(seed)
    latent = rng.normal(mean, 1, n)
    x = np.maximum(latent, 0)
    selection = slope * (np.expm1(bend * latent) / bend if bend else latent)
    return pd.DataFrame({"y": effect * x + selection + noise * rng.normal(size=n), "x": x})


def selection_slope(data, **options):
    return br.ame(FORMULA, data, vcov="none", **options).components["selection_slope"]


@pytest.mark.parametrize("slope", [1, -1])
def test_the_published_estimator_overstates_selection_and_the_default_does_not(slope):
    data = sample(slope=slope, noise=0.5)
    ratios = {
        m: selection_slope(data, deconvolution=m) / slope
        for m in ("one_sided", "published", "kernel", "normal")
    }
    assert 2 < ratios["published"] < 4 and 2 < ratios["normal"] < 4
    assert ratios["kernel"] == pytest.approx(ratios["published"] / 2)
    assert ratios["one_sided"] == pytest.approx(1, abs=0.15)


def test_fourier_inversion_finds_half_the_density_even_without_noise():
    data = sample(400_000, noise=0.001)
    assert selection_slope(
        data, deconvolution="published", bandwidth={"deconvolution": 0.005}
    ) == pytest.approx(2, abs=0.12)


@pytest.mark.parametrize("noise", ["normal", "empirical"])
def test_published_equals_a_direct_reading_of_section_5(noise):
    from bunchreg.estimators.ame.tuning import tune

    data, h = sample(4000), 0.8
    x, y = data.x.to_numpy(), data.y.to_numpy()
    near_point, y0 = (x > 0) & (x < h), y[x == 0]
    u = x[near_point] / h

    def at_boundary(values):
        return np.polyfit(x[near_point], values, 1, w=np.sqrt(1 - u))

    slope, limit = at_boundary(y[near_point])
    residuals = y[near_point] - np.interp(
        x[near_point], *tune(x, y, np.ones(4000), None, {"level": h}).curve
    )
    residuals -= at_boundary(residuals)[1]
    variance = at_boundary(residuals**2)[1]
    h4 = np.sqrt(variance / (np.log(len(y0)) / 2))

    def integrand(t):
        blur = (
            np.exp(-variance * t * t / 2)
            if noise == "normal"
            else at_boundary(np.exp(1j * t * residuals))[1]
        )
        return (np.mean(np.exp(1j * t * (y0 - limit))) / blur).real * (1 - (t * h4) ** 2) ** 3

    g = integrate.quad(integrand, 0, 1 / h4)[0] / np.pi
    a = -np.sum(1 - 2 * u) / np.sum(u * (1 - u))
    f = (
        np.sum(0.75 * (1 - u**2))
        / (4000 * h)
        / integrate.quad(lambda v: 0.75 * (1 - v * v) * np.exp(a * v), 0, 1)[0]
    )
    widths = dict.fromkeys(["slope", "level", "density", "noise"], h)
    fit = br.ame(
        FORMULA, data, deconvolution="published", noise=noise, bandwidth=widths, vcov="none"
    )
    expected = [slope, f / np.mean(x == 0) / g, limit - y0.mean(), f, np.mean(x == 0)]
    np.testing.assert_allclose(fit.components, expected, rtol=1e-6)
    assert br.ame(FORMULA, data, noise=noise, bandwidth=widths, vcov="none").published.params[
        "x"
    ] == pytest.approx(fit.params["x"])


def test_characteristic_function_is_exact():
    rng = np.random.default_rng(0)
    values, weights, t = (
        rng.standard_t(3, 5000),
        rng.exponential(size=5000) / 5000,
        np.array([0.3, 2, 9]),
    )
    np.testing.assert_allclose(
        Characteristic(values, t)(weights), weights @ np.exp(1j * np.outer(values, t)), atol=1e-7
    )


@pytest.mark.parametrize("a", [-6, -0.021, -0.019, 0, 1e-7, 0.5, 4])
def test_the_density_denominator_is_its_integral(a):
    assert epanechnikov_mass(a) == pytest.approx(
        integrate.quad(lambda v: 0.75 * (1 - v * v) * np.exp(a * v), 0, 1)[0], rel=1e-9
    )


def test_whole_doses_need_their_own_density():
    doses = np.arange(1.0, 21)
    assert pinkse_schurter(doses, np.full(20, 0.01), 4)[0] == pytest.approx(0.004, abs=1e-4)
    shares = 0.01 / 0.3 * (np.exp(-0.3 * (doses - 1)) - np.exp(-0.3 * doses))
    assert lattice_density(doses, shares, 1, 4) == pytest.approx((0.01, -0.3))


def test_mise_bandwidth_shrinks_with_the_sample():
    assert 0 < mise_bandwidth(0.5, 1, 1e6) < mise_bandwidth(0.5, 1, 1e3) < 1
    assert (
        2
        < selection_slope(sample(), deconvolution="published", bandwidth={"deconvolution": "mise"})
        < 4
    )


@pytest.mark.thorough
@pytest.mark.parametrize("design", ["logistic", "uniform", "heteroskedastic"])
@pytest.mark.parametrize("integer", [False, True])
def test_other_designs(design, integer):
    ratios = []
    for seed in range(5):
        data = br.datasets.simulate(
            "ame", 100_000, seed, design=design, integer=integer, sign=(-1) ** seed
        )
        ratios.append(selection_slope(data) / data.attrs["truth"]["selection_slope"])
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


def test_normal_noise_option():
    assert selection_slope(sample(), noise="normal") == pytest.approx(1, abs=0.12)


def test_effects_from_below_mirror_those_from_above():
    data = sample(20_000)
    above, below = (
        br.ame(FORMULA, data, vcov="none"),
        br.ame("y ~ x | bunch(x, at=10)", data.assign(x=10 - data.x), vcov="none"),
    )
    assert below.params["x"] == pytest.approx(-above.params["x"], rel=1e-5)
    assert below.att(9.5, degree=2).params.iloc[0] == pytest.approx(
        above.att(0.5, degree=2).params.iloc[0], rel=1e-5
    )
    both = pd.concat([data.assign(x=10 - data.x), data.head(99).assign(x=11.0)])
    assert br.ame("y ~ x | bunch(x, at=10, side='below')", both, vcov="none").params[
        "x"
    ] == pytest.approx(below.params["x"])


@pytest.mark.thorough
def test_att_and_its_bands():
    doses = np.array([0.25, 0.5, 1])
    curve = br.ame(FORMULA, sample(), reps=60).att(doses)
    assert all(
        near(curve, term, -0.5 * dose) for term, dose in zip(curve.params.index, doses, strict=True)
    )
    assert (np.diff(curve.band()).ravel() > 2 * 1.9 * curve.std_errors).all()
    assert curve.plot().has_data()


@pytest.mark.thorough
@pytest.mark.parametrize("slope", [1, -1])
def test_the_second_degree_term_is_half_the_curvature_and_is_subtracted(slope):
    fit = br.ame(FORMULA, sample(600_000, slope=slope, bend=-0.4, noise=0.05), vcov="none")
    first, second = (fit.att(1.0, degree).params.iloc[0] for degree in (1, 2))
    assert second - first == pytest.approx(0.2 * slope, abs=0.08)
    assert abs(second + 0.5) < abs(first + 0.5) / 2


def test_a_list_of_bandwidths_gives_table_1():
    data = sample(20_000)
    fit = br.ame(FORMULA, data, bandwidth=[0.5, 0.75, 1], reps=20)
    assert fit.params["x (h=0.5)"] == pytest.approx(
        br.ame(FORMULA, data, bandwidth=0.5, vcov="none").params["x"]
    )
    assert fit.bandwidth_table().to_frame().columns.tolist() == ["h = 0.5", "h = 0.75", "h = 1"]
    assert "Published" in repr(fit)


def test_cells_with_opposite_selection():
    parts = [
        sample(seed=1, effect=1, mean=0).assign(g="a"),
        sample(seed=2, slope=-1, effect=-1, mean=1.2).assign(g="b"),
    ]
    data = pd.concat([*parts, parts[0].head(20).assign(g="c")])
    for rule, shares in (
        ("boundary", stats.norm.pdf([0, 1.2])),
        ("bunched", stats.norm.cdf([0, -1.2])),
    ):
        with pytest.warns(br.BunchregWarning, match="Too thin.*cell c"):
            fit = br.ame("y ~ x | bunch(x) + g", data, cell_weights=rule, vcov="none")
        table = fit.cell_table().to_frame()
        np.testing.assert_allclose(table["effect"], [1, -1], atol=0.25)
        np.testing.assert_allclose(table["weight"], shares / shares.sum(), atol=0.015)
        assert fit.params["x"] == pytest.approx(table["weight"] @ table["effect"])
    assert table.loc["a", "effect"] == pytest.approx(
        br.ame(FORMULA, parts[0], vcov="none").params["x"]
    )


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"smooth": True}], ids=["cells", "kernel"])
def test_a_continuous_control_is_used(options):
    """Selection changes sign with z, so ignoring z leaves a two-sided term."""
    rng = np.random.default_rng(3)
    z, latent = (
        rng.uniform(0.3, 1, 150_000) * rng.choice([-1, 1, 1], 150_000),
        rng.normal(0.5, 1, 150_000),
    )
    x = np.maximum(latent, 0)
    data = {"y": -0.5 * x + np.sign(z) * latent + 0.3 * rng.normal(size=len(z)), "x": x, "z": z}
    assert br.ame("y ~ x | bunch(x) + z", data, vcov="none", **options).params[
        "x"
    ] == pytest.approx(-0.5, abs=0.1)


def test_no_jump_is_flagged():
    with pytest.warns(br.BunchregWarning, match="no evidence of a jump"):
        fit = br.ame(FORMULA, sample(slope=0), reps=30)
    assert abs(fit.components["selection_slope"]) < 0.05 and not fit.dose_means().passed


def test_noise_that_hides_the_shape_gives_the_smallest_correction():
    with pytest.warns(br.BunchregWarning, match="smallest correction"):
        parts = br.ame(FORMULA, sample(20_000, noise=6), vcov="none").components
    assert parts["selection_slope"] == pytest.approx(
        parts["discontinuity"] * parts["boundary_density"] / parts["bunched_share"]
    )


def test_merged_rows_do_not_move_the_draws():
    fit = br.ame(FORMULA, sample(40_000).assign(x=lambda d: (8 * d.x).round()), reps=5)._fitted
    assert len(fit.coarse.sample.weights) < 8000
    np.testing.assert_allclose(
        fit.coarse.table(fit.coarse.sample.weights)[:, :3], fit.table[:, :3], rtol=2e-3, atol=1e-4
    )


def test_diagnostics():
    diagnosis = br.ame(FORMULA, sample(), reps=20).diagnose()
    assert diagnosis["dose_means"].passed and diagnosis["qq"].pvalue > 0.01
    density = diagnosis["selection_density"].tidy().astype(float)
    truth = (
        stats.norm.pdf(density.iloc[:, 0], 0.5) / stats.norm.cdf(-0.5) * (density.iloc[:, 0] < 0)
    )
    np.testing.assert_allclose(density["one_sided"], truth, atol=0.08)
    assert all(np.ravel(axes)[0].has_data() for axes in diagnosis.plot())


@pytest.mark.expects("heaped-treatment", "hidden-shape")
def test_natality(natality):
    fit = br.ame("weight ~ cigsper | bunch(cigsper)", natality, reps=100)
    assert np.isfinite(fit.tidy().iloc[0, 1:].astype(float)).all()
    assert "heaps at 5, 10" in " ".join(fit.warnings) and "noise hides" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": lambda d: d.y > 0}, "is binary"),
        ({"y": lambda d: d.y.round()}, "too coarse"),
        ({"x": lambda d: np.minimum(np.ceil(d.x), 3)}, "too few distinct treatment values"),
        ({"x": lambda d: d.x + 5 * (d.x > 0)}, "too few distinct treatment values"),
    ],
)
def test_unsuitable_data_are_refused(change, words):
    with pytest.raises(br.BunchregError, match=words):
        br.ame(FORMULA, sample(3000).assign(**change))


@pytest.mark.thorough
def test_curvature_does_not_bias_the_slope_on_whole_doses():
    data = br.datasets.simulate("ame", 1_000_000, design="curved", integer=True)
    truth = data.attrs["truth"]["effect"] + data.attrs["truth"]["selection_slope"]
    automatic, line = (
        br.ame(FORMULA, data, vcov="none", deconvolution="kernel", bandwidth=bandwidth)
        for bandwidth in (None, {"slope": 4})
    )
    assert "local quadratic" in repr(automatic) and "local quadratic" not in repr(line)
    assert automatic.components["regression_slope"] == pytest.approx(truth, rel=0.1)
    assert line.components["regression_slope"] > 1.2 * truth


def test_a_straight_regression_keeps_the_more_precise_line():
    data = br.datasets.simulate("ame", 100_000, design="normal", integer=True)
    automatic, line = (
        br.ame(FORMULA, data, vcov="none", bandwidth=bandwidth)
        for bandwidth in (None, {"slope": 4})
    )
    assert automatic.params["x"] == line.params["x"]
