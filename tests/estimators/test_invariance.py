"""Changes of presentation that must change no conclusion."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.designs import ANY_WARNING
from support.entry_points import ENTRIES, clean, same

# Only numbers are compared here, so no check is run.
UNCHECKED = [
    replace(e, options={**e.options, "checks": False, "reps": 3}) for e in ENTRIES.values()
]
pytestmark = pytest.mark.parametrize("fit", UNCHECKED, ids=ENTRIES)
few = settings(max_examples=6)
seeds = st.integers(0, 1000)
scales = st.sampled_from([1e-4, 0.37, 3.0, 2.5e5])
shifts = st.sampled_from([-1000.0, 0.25, 2020.0])
ESTIMATE = {"errors": False, "terms": slice(1), "rtol": 1e-6}


def per_dose(fit, scale):
    """The factor on the first estimate when the treatment is multiplied by `scale`."""
    if fit.method in ("exogeneity", "selection", "heckman"):
        return 1.0
    return np.sign(scale) if fit.method == "sign" else 1 / scale


@ANY_WARNING  # generated inputs earn many kinds
@settings(max_examples=2)
@given(seed=seeds, scale=scales, top=shifts)
def test_every_change_at_once(fit, seed, scale, top):
    """The tests below make each change alone, which tells them apart when this one fails."""
    data = clean(600, seed)
    changed = data.assign(x=top - scale * data.x, age=scale * (data.age + top), y=data.y + top)
    changed = changed.loc[data.index.repeat(data.w)].sample(frac=1, random_state=seed)
    found = fit(changed, point=f"at={top}", vcov="none")
    same(found, fit(data, weights="w", vcov="none"), per_dose(fit, -scale), **ESTIMATE)


@ANY_WARNING  # generated inputs earn many kinds
@few
@given(seed=seeds)
@pytest.mark.thorough
def test_shuffling_rows(fit, seed):
    data = clean(seed=seed)
    result, expected = (
        fit(data.sample(frac=1, random_state=seed), cluster="id"),
        fit(data, cluster="id"),
    )
    same(result, expected, rtol=1e-6)


@ANY_WARNING  # generated inputs earn many kinds
@few
@given(seed=seeds, scale=scales, shift=shifts, column=st.sampled_from(["y", "x", "age", "female"]))
@pytest.mark.thorough
def test_rescaling_and_shifting(fit, seed, scale, shift, column):
    data = clean(seed=seed)
    changed = data.assign(**{column: scale * (data[column] + shift)})
    factor = {"y": 1 if fit.method == "sign" else scale, "x": per_dose(fit, scale)}.get(column, 1)
    point = f"at={scale * shift!r}" if column == "x" else "at=0"
    same(fit(changed, point=point, vcov="none"), fit(data, vcov="none"), factor, **ESTIMATE)


@ANY_WARNING  # generated inputs earn many kinds
@few
@given(seed=seeds, top=shifts)
@pytest.mark.thorough
def test_flipping_the_side(fit, seed, top):
    data = clean(seed=seed)
    flipped = fit(data.assign(x=top - data.x), point=f"at={top}", vcov="none")
    same(flipped, fit(data, vcov="none"), per_dose(fit, -1.0), **ESTIMATE)


@ANY_WARNING  # generated inputs earn many kinds
@few
@given(
    seed=seeds,
    names=st.lists(
        st.from_regex(r"[A-Za-yøß][a-y0-9 ._]{0,6}", fullmatch=True).filter(
            lambda name: name not in ("w", "id", "region", "team")
        ),
        min_size=4,
        max_size=4,
        unique=True,
    ),
)
@pytest.mark.thorough
def test_renaming_columns(fit, seed, names):
    data, quoted = clean(seed=seed), [f"`{name}`" for name in names]
    renamed = data.rename(columns=dict(zip(["y", "x", "age", "female"], names, strict=True)))
    same(fit(renamed, " + ".join(quoted[2:]), quoted[0], quoted[1]), fit(data))


@ANY_WARNING  # generated inputs earn many kinds
@few
@given(seed=seeds)
@pytest.mark.thorough
def test_weights_for_repeated_rows(fit, seed):
    data = clean(seed=seed)
    same(
        fit(data, weights="w", vcov="none"),
        fit(data.loc[data.index.repeat(data.w)], vcov="none"),
        **ESTIMATE,
    )
