"""Any text gives a fit with finite estimates, or a BunchregError."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.designs import ANY_WARNING
from support.entry_points import clean

import bunchreg as br

DATA = clean(150)
VALID = [
    "y ~ x | bunch(x, at=0) + age + C(region)",
    "log(y) ~ x + I(x^2) + x:female | bunch(x, at=0, side='above') + female",
    "y ~ age | select(x, at=0) + female | z",
    "y ~ x | endog(x) + (age + female)**2 | z",
    "y ~ x + bs(age, df=4) + `w` - 1 | . - id - region",
    "y ~ x | bunch(x) + bunch(x, at=3) + controls",
]
PIECES = [
    *"~|+-*/:^()[]{},.='\"`\\#%<>&@!;0129 \n\x00é",
    *[
        "**",
        "%in%",
        "x",
        "y",
        "age",
        "region",
        "z",
        "controls",
        "np",
        "C(",
        "I(",
        "Q(",
        "poly(",
        "bs(",
        "log(",
        "center(",
        "scale(",
    ],
    *[
        "bunch(",
        "select(",
        "endog(",
        "at=",
        "side=",
        "None",
        "lambda",
        " if ",
        " for ",
        " in ",
        "1e400",
        "9**9**9",
        "contr.sum",
        ".mean()",
    ],
]
atoms = st.sampled_from(["x", "age", "female", "region", "z", "w", "y", "0", "1", ".", "controls"])
terms = st.recursive(
    atoms,
    lambda inner: st.one_of(
        st.tuples(
            inner, st.sampled_from(["+", "-", ":", "*", "/", " %in% ", "^", ">", "=="]), inner
        ).map("".join),
        st.tuples(
            st.sampled_from(
                [
                    "",
                    "I",
                    "C",
                    "log",
                    "center",
                    "scale",
                    "bs",
                    "cr",
                    "poly",
                    "factor",
                    "sum",
                    "exp",
                    "hashed",
                ]
            ),
            inner,
        ).map(lambda call: f"{call[0]}({call[1]})"),
    ),
    max_leaves=5,
)


@st.composite
def mutated(draw):
    text = draw(st.sampled_from(VALID))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = (
            text[:start]
            + draw(st.sampled_from(["", *PIECES]))
            + text[start + draw(st.integers(0, 4)) :]
        )
    return text


generated = st.builds(
    "{} ~ x + {} | {}{}{}".format,
    st.just("y") | terms,
    terms,
    st.sampled_from(["", "bunch(x) + ", "endog(x) + ", "select(w, at=1) + "]),
    terms,
    st.sampled_from(["", "", " | z"]),
)


@ANY_WARNING  # generated inputs earn many kinds
@settings(max_examples=1500)
@given(st.one_of(mutated(), generated, st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
@example("y ~ x + I(age^9^9^9)")
@example("y ~ x + " + "-" * 5000 + "age")
@example("y ~ x + I(" + "age + " * 5000 + "1)")
@example("y ~ x + " + ":".join(["age"] * 5000))
@example("y ~ x + loop")
@pytest.mark.thorough
def test_only_a_fit_or_a_clear_error(formula):
    try:
        fit = br.fit(
            formula,
            DATA,
            vcov="none",
            context={"controls": ["age", "female"], "loop": ["loop", "loop"]},
        )
    except br.BunchregError as error:
        assert str(error) and "_column_" not in str(error) and "\x1b" not in str(error)
    else:
        fits = fit.values() if isinstance(fit, br.Results) else [fit]
        assert all(np.isfinite(one.params).all() for one in fits) and repr(fit)
