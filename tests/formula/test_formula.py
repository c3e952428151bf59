import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.designs import bunched

import bunchreg as br

DATA = bunched(400).assign(
    f=lambda d: np.array(["a", "b", "c", "d"])[d.index % 4], k=lambda d: d.index % 3
)


def same(first, second):
    np.testing.assert_allclose(first.params, second.params, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(first.std_errors, second.std_errors, rtol=1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "x + z * g",
        "x + C(k) + f:z",
        "x + (z + g + eta)**2",
        "x + f/z",
        "x + C(k, Treatment(reference=2))",
        "x + standardize(z) + center(eta)",
        "x + bs(z, df=4)",
        "x + f - 1",
        "x + Q('z') + np.log(x + 1)",
    ],
)
def test_grammar_spans_what_statsmodels_does(terms):
    import statsmodels.formula.api as smf

    ours, theirs = br.fit(f"y ~ {terms}", DATA), smf.ols(f"y ~ {terms}", DATA).fit()
    np.testing.assert_allclose(ours.augment()["fitted"], theirs.fittedvalues, atol=1e-9)
    assert len(ours.params) == len(theirs.params)
    assert ours.params["x"] == pytest.approx(theirs.params["x"])


def test_caret_is_a_power_with_r_precedence():
    made = DATA.assign(p=1 + 2 * DATA.k**2)
    same(br.fit("y ~ x + I(1 + 2*k^2)", DATA), br.fit("y ~ x + p", made))
    same(br.fit("y ~ x + log(1 + 2*k^2)", DATA), br.fit("y ~ x + log(p)", made))
    same(br.fit("y ~ x + exp10(z)", DATA), br.fit("y ~ x + I(10^z)", DATA))


def test_factor_is_c_and_whole_levels_have_no_decimal():
    assert br.fit("y ~ x | factor(k)", DATA).params.index.tolist() == [
        "x",
        "C(k)[T.1]",
        "C(k)[T.2]",
        "Intercept",
    ]


def test_lists_and_strings_expand_from_scope_or_context():
    expected = br.fit("y ~ x | bunch(x) + z + C(k)", DATA)
    controls = ["z", "C(k)"]
    text, nothing = "z + C(k)", []  # noqa: F841
    same(br.fit("y ~ x | bunch(x) + controls", DATA), expected)
    same(br.fit("y ~ x | nothing + text + bunch(x) + nothing", DATA), expected)
    same(br.fit("y ~ x | bunch(x) + text", DATA, context={"text": controls}), expected)
    for fit in [br.fit(f, DATA) for f in ["y ~ x | bunch(x) + text"]]:
        same(fit, expected)


def test_a_column_wins_over_a_list_of_the_same_name():
    z = ["g"]  # noqa: F841
    assert "z" in br.fit("y ~ x | z", DATA).params


def test_vectors_and_constants_come_from_the_scope():
    extra, point = DATA.z.to_numpy(), 0  # noqa: F841
    same(br.fit("y ~ x | bunch(x, at=point) + extra", DATA), br.fit("y ~ x | bunch(x) + z", DATA))


def test_dot_leaves_out_other_roles():
    data = DATA[["y", "x", "z", "g", "k"]].assign(w=1.0, id=DATA.index // 4, gaps=np.nan)
    fit = br.fit("y ~ x | bunch(x) + . - k - gaps", data, weights="w", cluster="id")
    assert fit.params.index.tolist() == ["x", "bunch(x)", "z", "g", "Intercept"]
    assert fit.nobs == len(data)


def test_parts_share_one_intercept():
    assert "Intercept" not in br.fit("y ~ x - 1 | z", DATA).params
    assert "Intercept" not in br.fit("y ~ x | 0 + z", DATA).params


def test_a_function_of_the_treatment_among_controls_stays_out_of_the_first_step():
    late = br.fit("y ~ x | bunch(x) + z + I(x^2)", DATA).params
    early = br.fit("y ~ x + I(x^2) | bunch(x) + z", DATA).params
    np.testing.assert_allclose(late[early.index], early)


def test_upper_point_mirrors_the_lower():
    lower = br.fit("y ~ x | bunch(x) + z", DATA)
    upper = br.fit("y ~ x | bunch(x, at=52) + z", DATA.assign(x=52 - DATA.x))
    np.testing.assert_allclose(upper.params[:2], -lower.params[:2])
    np.testing.assert_allclose(upper.augment()["expectation"], 52 - lower.augment()["expectation"])


def test_interior_point_sets_the_other_side_aside():
    data = pd.concat([DATA, DATA.head(25).assign(x=-1.0)], ignore_index=True)
    fit = br.fit("y ~ x | bunch(x, at=0, side='above') + z", data)
    same(fit, br.fit("y ~ x | bunch(x) + z", DATA))
    assert "25 rows on the other side" in fit.summary()


@pytest.mark.parametrize(
    ("formula", "fault", "words"),
    [
        ("y ~ x |", "|", "Nothing follows"),
        ("y:z ~ x", "y", "one outcome"),
        ("y ~ x | bunch(x):z", "bunch", "term of its own"),
        ("y ~ x + bunch(x)", "bunch", "after the first"),
        ("y ~ x | bunch(x, att=0)", "att", "Did you mean 'at'"),
        ("y ~ x | bunch(x, side='up')", "side", "'above' or 'below'"),
        ("y ~ x | bunch('x')", "'x'", "without quotes"),
        ("y ~ x | bunh(x)", "bunh", "Did you mean 'bunch'"),
        ("y ~ z | bunch(x)", "bunch", "not among the terms"),
        ("y ~ x | bunch(x) + select(g)", "select", "already"),
        ("y ~ x | bunch(x) | z", "z", "Instruments need"),
        ("y ~ x | endog(x) + g | g", "g", "excluded"),
        ("y ~ x + x^2", "^", "I(x^2)"),
        ("y ~ x + (z", "(", "never closed"),
        ("y ~ x + etta", "etta", "Did you mean 'eta'"),
        ("y ~ x z", "z", "Put +"),
        ("y ~ x + 2*z", "2", "I(...)"),
        ("y ~ x + I(z +)", "I", "not a valid Python"),
        ("y ~ x + log(f)", "log", "cannot be evaluated"),
        ("y ~ x + C(k, levels=[0, 1])", "C", "leaves out 2"),
        ("y ~ x + y", "y", "itself"),
        ("y ~ x | z | g | k", "|", "three parts"),
    ],
)
def test_errors_point_at_the_fault(formula, fault, words):
    with pytest.raises(br.BunchregError) as caught:
        br.fit(formula, DATA, method="ols")
    message, line, carets = str(caught.value).split("\n")
    assert words in message
    assert line[carets.index("^") : len(carets)] == fault


@given(
    st.lists(
        st.text(
            st.characters(exclude_characters="`", exclude_categories=["Cs"]), min_size=1, max_size=8
        ),
        min_size=3,
        max_size=3,
        unique=True,
    )
)
def test_any_name_works_in_backticks(names):
    y, x, z = names
    data = DATA[["y", "x", "z"]].set_axis(names, axis=1)
    fit = br.fit(f"`{y}` ~ `{x}` | bunch(`{x}`) + `{z}` + I(`{z}`^2)", data)
    same(fit, br.fit("y ~ x | bunch(x) + z + I(z^2)", DATA))
    assert fit.params.index[:3].tolist() == [x, f"bunch({x})", z]


@given(
    st.permutations(["bunch(x, at=0)", "z", "C(k)", "g"]), st.sampled_from(["+", " + ", "\n +\t"])
)
def test_order_and_spacing_do_not_matter(terms, plus):
    expected = br.fit("y ~ x | bunch(x) + z + C(k) + g", DATA).params
    np.testing.assert_allclose(
        br.fit("y~x|" + plus.join(terms), DATA).params[expected.index], expected
    )


def test_options_are_checked():
    with pytest.raises(br.BunchregError, match="Did you mean 'expectation'"):
        br.fit("y ~ x | bunch(x)", DATA, expectaton="tobit")
    with pytest.raises(br.BunchregError, match="Did you mean 'tobit'"):
        br.fit("y ~ x | bunch(x)", DATA, expectation="Tobit")
    with pytest.raises(br.BunchregError, match="needs endog"):
        br.fit("y ~ x | bunch(x)", DATA, method="2sls")
    with pytest.raises(br.BunchregError, match="ties= applies"):
        br.fit("y ~ x | bunch(x)", DATA, ties="exact")


@pytest.mark.parametrize("dtype", ["float16", ">f8", ">i4", "uint8"])
def test_levels_are_named_alike_in_any_numeric_dtype(dtype):
    data = pd.DataFrame({"y": np.arange(12.0) ** 2, "g": np.tile([3, 1, 2], 4).astype(dtype)})
    fit = br.fit("y ~ C(g)", data)
    assert fit.params.index.tolist() == ["C(g)[T.2]", "C(g)[T.3]", "Intercept"]
    means = data["y"].to_numpy().reshape(4, 3).mean(axis=0)
    np.testing.assert_allclose(fit.params[:2], means[[2, 0]] - means[1])
