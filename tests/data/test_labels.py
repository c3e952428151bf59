"""A label keeps its identity, and a row's prediction does not depend on the other rows."""

import datetime
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.designs import warns, words
from support.entry_points import ENTRIES, clean, same

import bunchreg as br


def frame(n=600):
    data, rng = clean(n), np.random.default_rng(1)
    kind = rng.integers(0, 3, n)
    data = data.assign(
        b=rng.normal(size=n),
        k=rng.integers(0, 9, n),
        p=rng.random(n) < 0.5,
        version=np.array(["3.1", "3.10", "3.2"])[kind],
        fips=rng.choice(["06", "36", "01"], n),
        mixed=np.array(["1", "2", "x3", "y4"])[rng.choice(4, n, p=[0.1, 0.1, 0.4, 0.4])],
        rooms=rng.choice([1, 1.5, 2], n),
        town=np.array(["Sète", "Nîmes", "Pau"])[kind],
        grade=pd.Categorical(rng.choice(list("lmh"), n), list("lmh"), ordered=True),
        day=pd.Timestamp("2001-03-01") + pd.to_timedelta(200 * rng.integers(0, 5, n), "D"),
    )
    data.loc[::41, "b"] = np.nan
    return data.assign(y=data.y + 90 * kind + 20 * data.k).set_axis(rng.permutation(n) + 5)


DATA = frame()
ROW_BY_ROW = [
    *("version", "fe(version)", "C(fips)", "mixed", "fe(mixed)", "C(rooms)", "fe(rooms:region)"),
    *("fe(region:day)", "fe(day)", "C(day)", "town", "grade", "C(k // 3)", "C(day.dt.year)"),
    *("day.dt.month", "I((day - day.min()).dt.days)", "I(day > '2002-01-01')", "I(fips == '06')"),
    *("region.map({'east': 0, 'north': 1, 'south': 5})", "I(town == 'Sète')", "I(grade > 'l')"),
    *("grade.cat.codes", "I(p & (k % 2 == 0))", "b.fillna(b.mean())", "I(age > age.median())"),
    *("I((b - b.mean()) / b.std())", "I(b > np.median(b))", "age.clip(upper=age.quantile(0.9))"),
    *("C(pd.cut(age, [0, 30, 45, 99]))", "center(b)", "bs(age, df=4)", "C(version.str.len())"),
    *("np.where(p, b, 0)", "C(k.astype(str))", "I(x * (age > age.mean()))", "halved(age)"),
]
ACROSS_ROWS = [
    *("b.shift(1)", "age.rank()", "C(pd.qcut(age, 3))", "C(pd.cut(age, 3))", "above_median(age)"),
    *("age.groupby(team).transform('mean')", "winsorised(k)", "age.cumsum()", "pd.get_dummies(p)"),
]
FUNCTIONS = {
    "pd": pd,
    "halved": lambda values: values // 2,
    "above_median": lambda values: 1 * (values > values.median()),
    "winsorised": lambda values: values.clip(upper=values.quantile(0.8)),
}


def as_nfd(text):
    return unicodedata.normalize("NFD", text)


RETYPED = {
    "as it was": lambda d: d,
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object),
    "floats and dates": lambda d: d.assign(k=d.k * 1.0, p=d.p * 1, day=d.day.dt.date),
    "categories": lambda d: d.astype(dict.fromkeys(["version", "fips", "region", "k"], "category")),
    "text": lambda d: d.astype(dict.fromkeys(["k", "rooms", "day", "grade", "age"], str)),
    "decomposed": lambda d: d.assign(town=d.town.map(as_nfd)),
    "polars": lambda d: pl.from_pandas(d.reset_index(drop=True)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("term", ROW_BY_ROW)
@settings(max_examples=4)
@given(
    rows=st.lists(st.integers(0, len(DATA) - 1), min_size=1, max_size=6),
    retyped=st.sampled_from(list(RETYPED)),
    method=st.sampled_from(["ols", "correction"]),
)
def test_any_rows_in_any_dtype_predict_their_fitted_values(term, rows, retyped, method):
    fit = fitted(term, method)
    found = fit.predict(RETYPED[retyped](DATA.iloc[rows].drop(columns="y")))
    np.testing.assert_allclose(found, fit.predict().iloc[rows], rtol=1e-6)


def fitted(term, method, known={}):  # noqa: B006
    if (term, method) not in known:
        formula = f"y ~ x | bunch(x, step=0) + {term}"
        known[term, method] = br.fit(formula, DATA, method, context=FUNCTIONS, vcov="none")
    return known[term, method]


@pytest.mark.thorough
@pytest.mark.parametrize("retyped", RETYPED)
def test_all_those_terms_on_the_whole_frame(retyped):
    for term in ROW_BY_ROW:
        fit = fitted(term, "ols")
        np.testing.assert_allclose(fit.predict(RETYPED[retyped](DATA)), fit.predict(), err_msg=term)


@pytest.mark.filterwarnings("ignore:Dropped as constant")
@pytest.mark.parametrize("term", ACROSS_ROWS)
def test_a_term_that_reads_other_rows_is_refused_by_name(term):
    with pytest.raises(br.BunchregError, match="depends on the other rows") as refusal:
        fitted(term, "ols").predict(DATA.tail(50))
    assert str(refusal.value).split()[0] in term


@pytest.mark.filterwarnings("ignore:Dropped as constant")
@pytest.mark.parametrize("term", ACROSS_ROWS)
def test_such_a_term_predicts_on_the_fitted_frame_alone(term):
    fit = fitted(term, "ols")
    pd.testing.assert_series_equal(fit.predict(DATA.copy()), fit.predict())
    with pytest.raises(br.BunchregError, match="depends on the other rows"):
        fit.predict(DATA.assign(x=1.0))


def test_new_rows_can_bring_a_terms_own_values():
    fit = br.fit("y ~ x | b.shift(1)", DATA)
    new = DATA.assign(**{"b.shift(1)": DATA.b.shift(1)}).tail(50)
    pd.testing.assert_series_equal(fit.predict(new), fit.predict().tail(50))


def test_a_term_that_reads_other_rows_only_where_there_is_a_gap():
    fit = br.fit("y ~ x | I((fips == '06') * 1 + b.ffill())", DATA.dropna())
    assert fit.predict(DATA.head(9)).isna().tolist() == DATA.head(9).b.isna().tolist()


def test_a_statistic_is_stored_for_counterfactuals():
    data, rest = clean(), " | select(x) + female | z"
    written, fixed = (
        br.selection(f"y ~ I(age > {cut}) + I((age - {centre})^2){rest}", data, vcov="none")
        for cut, centre in (("age.median()", "age.mean()"), (data.age.median(), data.age.mean()))
    )
    assert "I(age > age.median())" in written.params.index
    same(written.effect(25, 55), fixed.effect(25, 55), errors=False)


@pytest.mark.parametrize(
    ("term", "change", "problem"),
    [
        ("version", {"version": 3.1}, "could be any of the fit's levels '3.1', '3.10'"),
        ("version", {"version": "3.20"}, "has the level '3.20'"),
        ("I(fips == '06')", {"fips": 6}, "'fips' held text in the fit"),
        ("day.dt.year", {"day": 2001}, "'day' held dates in the fit"),
        ("grade.cat.codes", {"grade": "top"}, "has the level 'top'"),
    ],
)
def test_new_values_that_cannot_be_read_as_the_fit_read_its_own(term, change, problem):
    with pytest.raises(br.BunchregError, match=problem):
        fitted(term, "ols").predict(DATA.head(2).assign(**change))


IDENTIFIERS = {
    "decimal": lambda n: Decimal(10**17 + n),
    "long fraction": lambda n: Decimal(10**17) + Decimal(n) / 1000,
    "128 bits": lambda n: 2**100 + n,
    "negative": lambda n: -(2**62) - n,
    "bytes": lambda n: bytes([128 + n // 16, 128 + n % 16]),
    "two spellings": lambda n: f"Sète {n}",
    "dates of two types": lambda n: datetime.datetime(2020, 1, 1) + datetime.timedelta(n),
}


@pytest.mark.thorough
@pytest.mark.parametrize("kind", IDENTIFIERS)
@pytest.mark.parametrize("holder", ["object", "category", "polars"])
def test_identifiers_keep_their_identity(kind, holder):
    data = clean(600)[["y", "x", "id", "female"]]
    labels = [IDENTIFIERS[kind](int(n)) for n in data.id]
    if kind == "two spellings":
        labels[::2] = map(as_nfd, labels[::2])
    if kind == "dates of two types" and holder != "polars":
        labels[::2] = (label.date() for label in labels[::2])
    labels[7], data.loc[7, "id"] = None, np.nan
    if holder == "polars":
        own = pl.Series(labels, dtype=pl.Int128 if kind == "128 bits" else None)
        long = pl.from_pandas(data).with_columns(id=own)
    else:
        long = data.assign(id=pd.Series(labels, dtype=object).astype(holder))
    for term in ("fe(id)", "fe(female:id)", "C(id)"):
        found, expected = (br.fit(f"y ~ x | {term}", d, cluster="id") for d in (long, data))
        same(found, expected, terms=slice(1))
        np.testing.assert_allclose(found.predict(long[5:9]), expected.predict()[5:9])


@pytest.mark.parametrize("use", ["fe(label)", "fe(female:label)", "C(label):age", "cluster"])
@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda text: "nan", "holds numbers, but also 'nan' in 120 rows"),
        (lambda text: "#N/A", "holds numbers, but also '#N/A'"),
        (lambda text: text + ".0", "the same number, spelt differently"),
        (lambda text: text + "\u200b", "differ only by case or by a space"),
    ],
)
def test_slips_in_labels_get_a_warning_wherever_they_are_used(use, spoil, problem):
    data = clean().assign(label=lambda d: (d.index % 23).astype(str))
    formula, options = f"y ~ x | {use}", {}
    if use == "cluster":
        formula, options = "y ~ x", {"cluster": "label"}
    assert not br.fit(formula, data, **options).warnings
    data.loc[::10, "label"] = data.label[::10].map(spoil)
    with pytest.warns(br.BunchregWarning):
        assert warns(br.fit(formula, data, **options), problem)


class Stream:
    """Nothing but the Arrow protocol."""

    def __init__(self, table):
        self.__arrow_c_stream__ = table.__arrow_c_stream__


def test_any_arrow_stream():
    table, fit = pa.Table.from_pandas(clean()), ENTRIES["absorbed"]
    expected, reader = fit(clean(), "age + region"), table.to_reader(max_chunksize=100)
    for stream in (reader, Stream(table)):
        same(fit(stream, "age + region"), expected)
    np.testing.assert_allclose(expected.predict(table.to_reader()), expected.predict())
    with pytest.raises(br.BunchregError, match="can be read only once"):
        fit(reader)


SET_ASIDE = {
    "a singleton": ("fe(g)", {}),
    "a wholly bunched effect": ("fe(g:female)", {}),
    "a wholly bunched level": ("C(g)", {}),
    "a wholly bunched dummy": ("stuck", {}),
    "a wholly bunched cell": ("age", {"cells": "stuck"}),
    "a level of dropped rows": ("b + C(g // 10)", {}),
    "zero weights": ("C(g)", {"weights": "some"}),
}


@pytest.mark.filterwarnings("ignore:All rows with")
@pytest.mark.parametrize("case", SET_ASIDE)
def test_the_fitted_frame_predicts_as_the_fit_does(case):
    data = clean().assign(b=lambda d: d.z.mask(d.index == 1), some=lambda d: 1 * (d.index % 9 > 0))
    stuck = data.index.isin(data.index[data.x == 0][20:30])
    data = data.assign(g=np.where(stuck, 8, data.team), stuck=1 * stuck)
    data.loc[1, "g"] = 99 if "singleton" in case or "dropped" in case else 0
    term, options = SET_ASIDE[case]
    fit = br.fit(f"y ~ x | bunch(x) + {term}", data, vcov="none", **options)
    assert fit.predict().isna().any() and ("Set aside" in words(fit) or "dropped" in case)
    pd.testing.assert_series_equal(fit.predict(data), fit.predict(), rtol=1e-6)
    # A row of a group that was set aside has no prediction, whatever its dose.
    moved = fit.predict(data.assign(x=data.x.mask(stuck, 3)))
    pd.testing.assert_series_equal(moved[~stuck], fit.predict()[~stuck], rtol=1e-6)
    assert moved[stuck].isna().all() or "dropped" in case


def with_levels(levels):
    data = clean()
    return br.fit("y ~ x | place", data.assign(place=np.resize([*levels, "West"], len(data))))


@pytest.mark.parametrize(
    "levels",
    [
        *(["East", slip] for slip in ("East.", ".East", "east,", "East ;", "'East'", "(East)")),
        *(["N", "N."], ["McLean", "McLean?"], ["U.S", "U.S."], ["東京", "東京。"]),
    ],
)
def test_stray_punctuation_gets_a_warning(levels):
    with pytest.warns(br.BunchregWarning, match="differ only by punctuation") as heard:
        with_levels(levels)
    assert all(repr(level) in str(heard[0].message) for level in levels)


def test_punctuation_that_means_something_gets_none():
    grades = ["A", "A+", "A-", "A*", "A'", "BBB", "BBB-", "C", "C++", "C#", "?", "!"]
    ranges = ["<5", ">5", "5", ".5", "5+", "5%", "1", "1.", "(5, inf)", "[5, inf]"]
    assert not with_levels([*grades, *ranges]).warnings
