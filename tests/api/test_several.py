"""Several outcomes and subgroups in one call."""

import numpy as np
import pytest
from support.designs import words
from support.entry_points import ENTRIES, clean, same

import bunchreg as br

DATA = clean().assign(other=lambda d: d.y / 2 + d.z**2 + d.index % 11)


@pytest.mark.expects(
    "curvature-could-explain",
    "heaped-selection",
    "hidden-shape",
    "no-clear-jump",
    "odd-first-dose",
    "rounded-treatment",
    "ties-matter",
)
@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.many_cases
def test_each_fit_equals_its_own_call(entry):
    data = DATA.assign(other=DATA.other.mask(DATA.index % 40 == 0))
    fit = ENTRIES[entry]
    fits = fit(data, "age", y="y + other", split="female", weights=data.w.to_numpy(), reps=3)
    assert list(fits) == [f"{y}, female = {sex}" for y in ("y", "other") for sex in (0, 1)]
    for y, sex in (("y", 0), ("other", 1)):
        alone = fit(data[data.female == sex], "age", y=y, weights="w", reps=3)
        found = fits[f"{y}, female = {sex}"]
        same(found, alone)
        assert found.glance().equals(alone.glance())
    assert fits.tidy()["model"].unique().tolist() == list(fits) == fits.glance()["model"].tolist()
    assert "female = 1" in repr(fits) and br.etable(fits).to_frame().shape[1] == 4


@pytest.mark.expects("first-step-misfit", "gap-at-point")
@pytest.mark.parametrize("entry", ["tobit", "selection"])
@pytest.mark.expects("jump-left")  # log(y) is not linear in the confounder
def test_outcomes_with_the_same_rows_share_a_first_step(entry, monkeypatch):
    from bunchreg.estimators.selection import control
    from bunchreg.numerics.censored import CensoredModel

    owner, name = (
        (CensoredModel, "objective") if entry == "tobit" else (control, "distribution_regression")
    )
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(1) or original(*args))
    exact = DATA.assign(x=np.sqrt(DATA.x) * np.log(DATA.age))  # so that no step is tried
    ENTRIES[entry](exact, vcov="none")
    alone = len(calls)
    fits = ENTRIES[entry](exact, y="y + other + log(y)", vcov="none")
    assert len(calls) == 2 * alone and list(fits) == ["y", "other", "log(y)"]


def test_lists_odd_names_and_the_dot():
    data = DATA[["y", "other", "x", "age", "female"]].rename(columns={"other": "my score"})
    fits = br.fit(
        "scores ~ x | .", data, context={"scores": ["y", "log(`my score`)"]}, split="female"
    )
    assert fits[2].params.index.tolist() == ["x", "age", "Intercept"]
    same(fits["log(my score), female = 0"], br.fit("log(other) ~ x | age", DATA[DATA.female == 0]))


def test_a_subgroup_that_cannot_be_fitted_is_named_and_loses_no_other():
    group = np.where(DATA.index % 50 == 0, None, np.where((DATA.x > 0) & (DATA.age < 25), "b", "a"))
    with pytest.warns(
        br.BunchregWarning, match="group = b could not be fitted. No rows have x = 0"
    ):
        fits = ENTRIES["tobit"](DATA.assign(group=group), split="group")
    assert list(fits) == ["group = a"] and list(fits.failures) == ["group = b"]
    assert "24 rows with a missing group" in words(fits) and "Subgroup: group = a" in words(fits[0])
    with pytest.raises(KeyError, match="could not be fitted"):
        fits["group = b"]
    with pytest.raises(br.BunchregError, match="Did you mean 'age'"):
        ENTRIES["tobit"](DATA, "agee", split="female")
    with pytest.raises(br.BunchregError, match="the limit is 500"):
        ENTRIES["tobit"](DATA, split=DATA.index)
