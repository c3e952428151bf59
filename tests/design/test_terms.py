"""A term equals the same column computed in pandas beforehand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.built import same_design
from support.designs import ANY_WARNING, warns, words
from support.entry_points import ENTRIES, clean, same

import bunchreg as br


def frame(seed=0, holes=False, n=400):
    rng, data = np.random.default_rng([seed, 1]), clean(n, seed)
    data = data.assign(
        b=rng.normal(size=n),
        k=rng.integers(0, 100, n).astype("int8"),
        p=rng.random(n) < 0.5,
        q=rng.random(n) < 0.6,
        fips=rng.choice(["06", "6", "36", "01"], n),
        version=rng.choice(["3.1", "3.10", "3.2"], n),
        born=pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
    )
    if holes:
        data.loc[::31, "age"], data.loc[3::37, "b"] = np.nan, np.nan
    return data.set_axis(rng.permutation(n) + 10)


def lagged(values):
    return np.append(0, values.to_numpy()[:-1])


NUMBERS = [
    "b.shift(1)",
    "b.cumsum()",
    "np.cumsum(b)",
    "b.diff()",
    "b.rank()",
    "b.rolling(3).mean()",
    "b.groupby(id).shift(-1)",
    "b.groupby(id).transform('mean')",
    "(b - b.mean()) ** 2",
    "b.fillna(0)",
    "x.shift(1)",
    "lagged(k)",
    "other['b']",
    "other.k",
    "(k % 2 == 0) & p",
    "p & q",
    "~p | ~q",
    "np.where(p, b, 0)",
    "born.dt.month",
    "(born - born.min()).dt.days",
    "born > '2002-03-01'",
    "fips == '06'",
    "fips.isin(['06', '01'])",
    "fips.str.len()",
    "version == '3.10'",
    "region.str.startswith('n')",
    "region.map({'east': 1, 'north': 4, 'south': 2})",
]


def in_pandas(term, data, names):
    return eval(term, {"np": np, **names, **{name: data[name] for name in data}}) * 1.0


@pytest.mark.thorough
@ANY_WARNING  # generated inputs earn many kinds
@settings(max_examples=60)
@given(
    parts=st.lists(st.sampled_from(NUMBERS), min_size=1, max_size=2, unique=True),
    operator=st.sampled_from(["+ 0.3 *", "* 1.5 +", "- 2.0 *"]),
    seed=st.integers(0, 20),
    holes=st.booleans(),
)
def test_generated_terms(parts, operator, seed, holes):
    data = frame(seed, holes)
    names = {"lagged": lagged, "other": frame(seed + 1).sort_index()}
    aligned = names | {"other": names["other"].loc[data.index]}
    term = f" {operator} ".join(f"({part})" for part in parts)
    found = ENTRIES["tobit"](data, f"age + I({term})", context=names)
    expected = ENTRIES["tobit"](data.assign(made=in_pandas(term, data, aligned)), "age + made")
    same(found, expected, rtol=1e-7)
    assert found.augment().isna().equals(expected.augment().isna())


def test_in_every_kind_of_formula(build):
    data = frame(holes=True, n=1200)
    made = data.assign(one=data.b.shift(1), two=(data.fips == "06") & data.p)
    found = build(data, "b.shift(1) + I((fips == '06') & p)")
    same_design(found, build(made, "one + two"), names=False)


def test_names_levels_outcomes_and_options():
    data = frame()
    made = data.assign(month=data.born.dt.month, dy=data.y.diff(), both=data.p & data.q)
    found = br.fit(
        "y.diff() ~ x + I(x * (p & q)) | bunch(x) + C(born.dt.month)", data, delta_by="I(p & q)"
    )
    expected = br.fit("dy ~ x + x:both | bunch(x) + C(month)", made, delta_by="both")
    same(found, expected, terms=slice(4))
    same(found.marginal_effects(), expected.marginal_effects(), rtol=1e-6)
    assert {"I(x * (p & q))", "C(born.dt.month)[T.2]"} <= set(found.params.index)


@pytest.mark.parametrize("term", ["I(fips == '06')", "I(b.round() > 0)", "standardised(b)"])
def test_a_missing_input_still_loses_its_row(term):
    data = frame().astype({"fips": object})
    data.iloc[5, data.columns.get_indexer(["fips", "b"])] = np.nan
    context = {"standardised": lambda v: (v - v.to_numpy().mean()) / v.to_numpy().std()}
    same(*(ENTRIES["ols"](d, term, context=context) for d in (data, data.dropna())))


@pytest.mark.parametrize("left", ["y - b", "-y", "(y - b)", "y - b - k"])
def test_a_minus_on_the_left_is_refused(left):
    with pytest.raises(br.BunchregError, match=r"write I\(y - y0\)"):
        br.fit(f"{left} ~ x", frame())


@pytest.mark.expects("idle-subtraction")
def test_a_minus_that_removes_nothing_warns():
    assert warns(br.fit("y ~ x | age - b", frame()), "I(a - b)")
    assert not br.fit("y ~ x | age * b - age:b", frame()).warnings


def test_codes_stay_codes(build):
    data = frame(n=1200)
    data["code"] = [f"{int(i) // 2}.5" + "0" * (int(i) % 2) for i in data.id]
    found, expected = (build(data, cluster=name).clusters for name in ("code", "id"))
    assert len(set(found)) == len(set(zip(found, expected, strict=True))) == 200
    found = build(data, "fips + version")
    same_design(found, build(data, "C(fips) + C(version)"), names=False)
    assert sum(column.name.startswith(("fips", "version")) for column in found.columns) == 5


def test_statas_missing_values(build):
    data = frame(n=1200)
    gone = np.arange(1200) % 50 == 0
    marked = data.assign(
        age=pd.Categorical(data.age.astype(object).mask(gone, ".a")),
        x=data.x.astype(object).mask(gone, pd.io.stata.StataMissingValue(102)),
        region=data.region.mask(gone, ".z"),
    )
    same_design(build(marked, "age + region"), build(data[~gone], "age + region"))


@pytest.mark.expects("rounded-treatment")
@pytest.mark.expects("jump-left")  # its own ψ is made up
def test_frames_with_no_index():
    polars = pytest.importorskip("polars")
    data = frame().drop(columns=["fips", "version", "region"])
    theirs = polars.DataFrame(data.to_dict("list"))
    same(*(ENTRIES["ols"](d, "born.dt.year + I(p & q) + b.shift(2)") for d in (theirs, data)))
    for unindexed in (theirs, theirs.to_arrow(), {name: data[name].to_numpy() for name in data}):
        for options in ({"weights": data.w}, {"controls": "own.b", "context": {"own": data}}):
            with pytest.raises(br.BunchregError, match="index of its own"):
                ENTRIES["ols"](unindexed, **options)
    collected = []
    lazy = theirs.lazy().map_batches(lambda batch: collected.append(1) or batch)
    br.correct("y ~ x | bunch(x) + age", lazy, expectation=lambda d: -1 - d.female)
    assert len(collected) == 1


def test_lists_are_found_through_libraries_and_lambdas(births):
    controls, formula = ["male"], "bwt ~ cigs | bunch(cigs) + controls"

    def helper(data):
        return br.fit(formula, data)

    fits = [
        births.pipe((br.fit, "data"), formula),
        births.pipe(helper),
        *births.groupby("white").apply(lambda part: [br.fit(formula, part)]).explode(),
        *(br.fit(formula, births) for _ in range(1)),
    ]
    assert all(fit.params.index[2:-1].tolist() == controls for fit in fits)


@pytest.mark.expects("variable-not-column")
@pytest.mark.parametrize(
    ("name", "column", "warned"),
    [
        ("educ", "Educ", True),
        ("incme", "income", True),
        ("age2", "age1", False),
        ("lwage", "wage", False),
    ],
)
def test_a_stray_variable_is_pointed_out(name, column, warned, monkeypatch):
    data = frame().rename(columns={"b": column})
    monkeypatch.setitem(globals(), name, np.arange(400.0))
    fit = br.fit(f"y ~ x | {name}", data)
    assert warns(fit, f"Did you mean the column {column!r}") == warned
    assert f"Not in the data: {name}" in words(fit)
    assert not br.fit(f"y ~ x | {name}", data, context={name: np.arange(400.0)}).warnings


@pytest.mark.filterwarnings("ignore:The design matrix")
@pytest.mark.parametrize(
    "term", ["cr(b, df=4)", "cc(b, df=4)", "cr(b, df=3):female + female", "cr(x, df=3)"]
)
def test_splines_that_span_a_constant(term):
    import statsmodels.formula.api as smf

    fit = br.fit(f"y ~ age + {term}", frame())
    assert not fit.warnings
    assert fit.params["age"] == pytest.approx(
        smf.ols(f"y ~ age + {term}", frame()).fit().params["age"]
    )
