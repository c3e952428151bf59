import re

import numpy as np
import pandas as pd
import pytest
from support.designs import ANY_WARNING, bunched, near, warns, words
from support.exogeneity_samples import FORMULA, exogenous, towns, whole_doses

import bunchreg as br
from bunchreg.numerics.local import boundary_constants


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
@pytest.mark.many_cases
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


@pytest.mark.parametrize("point", [0, 52])
def test_weeks_worked_at_both_ends(fertility, point):
    test = br.exogeneity_test(
        f"kids ~ weeks | bunch(weeks, at={point}) + age + agefstm + educ", fertility
    )
    assert test.glance()["n_bunched"][0] == (fertility.weeks == point).sum()
    assert 0 < test.std_errors.iloc[0] < 0.2


@ANY_WARNING  # among hundreds of samples, some earn a warning
@pytest.mark.thorough
def test_size_when_clusters_share_a_dose():
    tests = (br.exogeneity_test(FORMULA, towns(seed), cluster="town") for seed in range(150))
    assert 0.005 <= np.mean([test.pvalues.iloc[0] < 0.05 for test in tests]) <= 0.08


def test_leverage_equals_the_textbook_adjustment():
    from scipy.linalg import fractional_matrix_power

    from bunchreg.inference.leverage import adjusted_loadings

    rng = np.random.default_rng(0)
    matrix, clusters = rng.normal(size=(40, 3)), np.repeat(range(8), 5)
    solver = np.linalg.pinv(matrix)
    rest = np.eye(40) - matrix @ solver
    expected = [
        fractional_matrix_power(rest[np.ix_(own, own)], -0.5) @ solver[0, own]
        for own in (clusters == cluster for cluster in range(8))
    ]
    found = adjusted_loadings(matrix, np.ones(40), np.eye(3)[0], clusters)
    np.testing.assert_allclose(found, np.concatenate(expected))


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize("effect", [np.sqrt, lambda x: -2 * np.exp(-x), lambda x: -0.2 * x**2])
@pytest.mark.parametrize("step", [0.25, -1])
def test_a_rejection_on_rounded_doses_says_what_curvature_would_explain_it(effect, step):
    test = br.exogeneity_test(
        "y ~ x | bunch(x)", whole_doses(0, effect, step=step), bandwidth=5 * abs(step)
    )
    assert test.pvalues.iloc[0] < 0.05 and warns(test, "curvature")


@pytest.mark.expects("curvature-could-explain")
def test_noise_that_widens_the_jump_and_hides_the_bend_does_not_silence_the_warning():
    test = br.exogeneity_test("y ~ x | bunch(x)", whole_doses(29, np.sqrt, n=2_000))
    assert test.pvalues.iloc[0] < 0.05 and warns(test, "too noisy to rule out a curve")


def test_a_straight_line_leaves_a_rejection_standing():
    test = br.exogeneity_test("y ~ x | bunch(x)", whole_doses(0, lambda x: x, delta=3))
    assert first_move(test) == pytest.approx(2 - test.params.iloc[0], abs=0.1)
    assert not test.warnings
    exact = br.exogeneity_test("y ~ x | bunch(x, step=0)", whole_doses(0, np.sqrt))
    assert "curvature" not in words(exact)


def first_move(test):
    return float(re.search(r"has an effect of (\S+),", words(test))[1])


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize(
    "options", [{}, {"degree": 2}, {"variant": "linear"}, {"variant": "dummy"}]
)
@pytest.mark.parametrize("nearest", [1, 3])
def test_the_stated_effect_is_that_of_the_move_to_the_nearest_value_used(nearest, options):
    data = whole_doses(0, lambda x: 3 * np.log1p(x))
    test = br.exogeneity_test("y ~ x | bunch(x)", data, exclude=range(1, nearest), **options)
    assert first_move(test) == pytest.approx(3 * np.log1p(nearest), abs=0.1)
    assert warns(test, f"between x = 0 and {nearest},")
    assert "δ" not in words(test) and "a curved effect may be why" in words(test)


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize("markers", ["bunch(x) + bunch(v)", "bunch(v) + bunch(x)"])
def test_each_treatment_is_checked_for_curvature_whatever_its_place(markers):
    data = whole_doses(0, np.sqrt) | {"v": whole_doses(1, np.sqrt, step=5)["x"]}
    data["y"] += 0.1 * data["v"]
    formula = f"y ~ x + v | {markers}"
    test = br.exogeneity_test(formula, data, variant="dummy")
    assert len(test.warnings) == 1 and warns(test, "between x = 0 and 1,")
    assert first_move(test) == pytest.approx(1, abs=0.1)
    assert "v is rounded to multiples of 5" in words(test)
    exact = br.exogeneity_test(formula.replace("(x)", "(x, step=0)"), data, variant="dummy")
    assert "curvature" not in words(exact)


@pytest.mark.expects("curvature-could-explain")
def test_a_second_point_is_checked_for_curvature_without_the_first_one_s_rows():
    latent, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    x = np.round(3 + 3 * latent).clip(0, 6)
    data = {"x": x, "y": 2 * np.sqrt(6 - x) - 5 * (x == 0) + noise}
    test = br.exogeneity_test("y ~ x | bunch(x, at=0) + bunch(x, at=6)", data, variant="dummy")
    at_top = next(text for text in test.warnings if "between x = 6 and 5," in text)
    assert float(re.search(r"effect of (\S+),", at_top)[1]) == pytest.approx(2, abs=0.1)
    assert "From there to 1," in at_top
    assert "all the way to x = 0 and x = 6" in words(test)
    assert "A curved effect may be why, unless a message below" in words(test)


@pytest.mark.parametrize("at", [1, 2])
def test_a_second_point_with_rows_on_both_sides_is_not_blamed_on_a_gap(at):
    data = whole_doses(0, lambda x: x + 0.5 * (x == at))
    test = br.exogeneity_test(f"y ~ x | bunch(x, at=0) + bunch(x, at={at})", data, variant="dummy")
    assert test.params.iloc[1] == pytest.approx(0.5, abs=0.1) and "curvature" not in words(test)


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize("first, second", [(0, 6.5), (6.5, 0), (6.37, 0)])
def test_a_second_point_off_the_grid_names_values_that_exist(first, second):
    data = whole_doses(0, np.zeros_like)
    top = max(first, second)
    x = np.minimum(data["x"], top)
    data = {"x": x, "y": data["y"] + x + (x == top)}
    formula = f"y ~ x | bunch(x, at={first}) + bunch(x, at={second})"
    text = words(br.exogeneity_test(formula, data, variant="dummy"))
    assert f"between x = {top} and 6," in text and "From there to 1, a fall of 1 " in text


@pytest.mark.expects("curvature-could-explain")
def test_the_stated_effect_assumes_no_shape():
    data = pd.DataFrame(whole_doses(0, lambda x: -0.2 * x**2))
    test, means = br.exogeneity_test("y ~ x | bunch(x)", data), data.groupby("x").y.mean()
    assert first_move(test) == pytest.approx(means[1] - means[0], abs=1e-3)
    assert f"the {(data.x == 1).sum():,} rows at 1" in words(test)


@pytest.mark.expects("curvature-could-explain")
def test_two_values_cannot_tell_a_jump_from_curvature():
    data = whole_doses(0, np.zeros_like)
    x = data["x"] % 3
    test = br.exogeneity_test("y ~ x | bunch(x)", {"x": x, "y": data["y"] + np.sqrt(x)})
    assert warns(test, "too few values beside x = 0")


@pytest.mark.parametrize("variant", ["linear", "dummy"])
def test_the_confounder_is_signed_only_if_the_formula_has_room_for_its_slope(variant):
    data = whole_doses(0, np.sqrt, delta=3)
    bare, full = (
        br.exogeneity_test(f"y ~ {terms} | bunch(x, step=0)", data, variant=variant)
        for terms in ("sqrt(x)", "x + sqrt(x)")
    )
    assert bare.pvalues.iloc[0] < 0.05 and "δ" not in words(bare)
    assert "δ is then positive" in words(full)


def test_noisy_values_are_not_said_to_show_no_bend(births):
    test = br.exogeneity_test("bwt ~ cigs | bunch(cigs) + controls", births, variant="linear")
    assert "too noisy to rule out a curve, but the jump of 172" in words(test) and not test.warnings
    assert "only 3 rows at 1" in words(test) and "has an effect of" not in words(test)


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize("step, move", [(0.5, "4, a rise of 0.5"), (-2, "-16, a fall of 2")])
def test_the_stated_effects_are_weighted_and_per_step(step, move):
    data = pd.DataFrame(whole_doses(0, np.sqrt, step=step))
    data["w"] = np.where(data.index % 2, 9, 1)
    data["y"] *= np.where(data.index % 2, 3, 1)
    test = br.exogeneity_test("y ~ x | bunch(x)", data, weights="w")
    doses = data.x / step
    before, after = (np.average(data.y, weights=data.w * (doses == dose)) for dose in (0, 1))
    slope = np.polyfit(doses, data.y, 1, w=np.sqrt(data.w * doses.between(1, 8)))[0]
    assert first_move(test) == pytest.approx(after - before, abs=0.005)
    assert f"From there to {move} has an average effect of {slope:.3g}." in words(test)


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize("variant", ["linear", "dummy"])
@pytest.mark.parametrize("effect", [lambda x: 3 * np.sqrt(x), lambda x: x - 0.005 * x**2])
def test_a_jump_that_comes_from_a_formula_that_fits_badly_warns(effect, variant):
    data = pd.DataFrame(whole_doses(0, effect, n=100_000, spread=40))
    test = br.exogeneity_test("y ~ x | bunch(x)", data, variant=variant)
    everywhere, near = (
        np.polyfit(own.x, own.y, 1)[1] for own in (data[data.x > 0], data[data.x.between(1, 8)])
    )
    assert warns(test, "fit misses the values from 1 to 8") and warns(test, "variant='local'")
    assert f"a jump of {near - everywhere:.3g}." in words(test) and "δ" not in words(test)


@pytest.mark.expects("curvature-could-explain")
def test_a_jump_that_comes_from_too_wide_a_bandwidth_warns():
    data = whole_doses(0, lambda x: x - 0.005 * x**2, n=20_000, spread=40)
    test = br.exogeneity_test("y ~ x | bunch(x)", data, bandwidth=[100, 60])
    stated = float(re.search(r"give a jump of (\S+)\. Use a smaller bandwidth", words(test))[1])
    assert test.warnings and stated == pytest.approx(test.params.iloc[1], abs=0.3)


@pytest.mark.parametrize(
    "options", [{"variant": "linear"}, {"variant": "dummy"}, {"bandwidth": 60}]
)
def test_a_formula_that_fits_leaves_a_rejection_standing(options):
    data = whole_doses(0, np.positive, delta=2, n=100_000, spread=40)
    test = br.exogeneity_test("y ~ x | bunch(x)", data, **options)
    assert "δ is then positive" in words(test) and not test.warnings


def test_a_local_parabola_that_fits_is_not_said_to_miss():
    data = whole_doses(0, lambda x: 0.05 * x**2, delta=1, spread=10)
    test = br.exogeneity_test("y ~ x | bunch(x)", data, bandwidth=30, degree=2)
    assert "δ is then positive" in words(test) and not test.warnings


@pytest.mark.expects("curvature-could-explain")
def test_an_interaction_does_not_silence_the_warning_about_noise():
    data = whole_doses(29, np.sqrt, n=2_000) | {"z": np.arange(2_000) % 2}
    assert warns(br.exogeneity_test("y ~ x * z | bunch(x)", data), "too noisy")


@pytest.mark.expects("curvature-could-explain")
def test_the_local_variant_names_an_interaction_that_could_give_its_curve():
    z, latent, noise = np.random.default_rng(0).normal(size=(3, 10_000))
    x = np.round(1 + 2 * z + 3 * latent).clip(0)
    data = {"x": x, "z": z, "y": x + 0.5 * x * z + z + noise}
    assert warns(br.exogeneity_test("y ~ x * z | bunch(x)", data), "interaction with z can give")


def test_a_bend_that_is_far_too_slight_for_the_jump_does_not_warn():
    test = br.exogeneity_test(
        "y ~ x | bunch(x)", whole_doses(0, lambda x: np.sqrt(x) + 9 * (x > 0))
    )
    assert "no sign of a curve that could give the whole jump" in words(test)


@pytest.mark.expects("curvature-could-explain")
def test_a_wide_gap_makes_a_larger_jump_plausible():
    data = whole_doses(0, lambda x: x + 8 * (x > 0))
    data["y"] += 6 * np.random.default_rng(1).normal(size=10_000)
    test = br.exogeneity_test("y ~ x | bunch(x)", data, variant="linear", exclude=[1, 2, 3, 4])
    assert test.params.iloc[0] == pytest.approx(-8, abs=1.5) and warns(test, "too noisy")


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize("variant", ["local", "linear", "dummy"])
def test_an_interaction_does_not_silence_the_warning(variant):
    data = whole_doses(0, np.sqrt) | {"z": np.arange(10_000) % 2}
    test = br.exogeneity_test("y ~ x + x:z | bunch(x) + z", data, variant=variant)
    assert warns(test, "lie on a curve") and "has an effect of" not in words(test)


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize("variant", ["linear", "dummy"])
def test_a_curve_is_found_with_the_interaction_held_fixed(variant):
    data = pd.DataFrame(whole_doses(0, np.sqrt, n=50_000))
    data["z"] = data.x / 3 + np.random.default_rng(1).normal(size=len(data))
    data["y"] += 0.5 * data.x * data.z
    test = br.exogeneity_test("y ~ x + x:z | bunch(x) + z", data, variant=variant)
    assert warns(test, "lie on a curve")


@pytest.mark.expects("curvature-could-explain")
@pytest.mark.parametrize("at, step, last", [(0, 0.7, "5.6"), (0.8, -0.1, "0"), (1e6, 1, "1000008")])
def test_values_are_named_without_the_noise_of_their_storage(at, step, last):
    data = whole_doses(0, np.sqrt, step=step)
    data["x"] = (at + data["x"]).round(1).astype(np.float64 if at else np.float32)
    test = br.exogeneity_test(f"y ~ x | bunch(x, at={at})", data)
    assert warns(test, f"From there to {last},")


@pytest.mark.parametrize("variant", ["linear", "dummy"])
@pytest.mark.parametrize("term", ["x:z", "product"])
def test_no_effect_is_stated_for_a_treatment_in_an_interaction(term, variant):
    data = pd.DataFrame(whole_doses(0, np.positive, delta=2))
    data["z"] = data.x / 3 + np.random.default_rng(1).normal(size=len(data))
    data["product"] = data.x * data.z
    data["y"] -= 0.5 * data["product"]
    text = words(br.exogeneity_test(f"y ~ x + {term} | bunch(x) + z", data, variant=variant))
    assert "the interaction with z could hide it" in text and "From there" not in text
    assert "a curved effect may be why" in text and "δ" not in text


def test_a_ready_made_square_is_no_interaction():
    data = whole_doses(0, np.positive, delta=3)
    data["square"] = data["x"] ** 2
    test = br.exogeneity_test("y ~ x + square | bunch(x)", data, variant="linear")
    assert "has an effect of" in words(test)


@pytest.mark.expects("curvature-could-explain")
def test_the_order_of_the_bandwidths_does_not_change_the_warning():
    data = whole_doses(29, np.sqrt, n=2_000)
    rising, falling = (
        br.exogeneity_test("y ~ x | bunch(x)", data, bandwidth=widths).warnings
        for widths in ([3, 7, 13], [13, 7, 3])
    )
    assert len(rising) == 1 and rising == falling


def test_jumps_of_both_signs_do_not_sign_the_confounder():
    latent, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    x = (1 + 3 * latent).clip(0)
    data = {"x": x, "y": (x > 0) + x**2 + noise}
    test = br.exogeneity_test("y ~ x | bunch(x)", data, bandwidth=[1, 10])
    assert (test.pvalues < 0.05).all() and test.params.prod() < 0
    assert "sign depends on the bandwidth" in words(test) and "δ" not in words(test)
