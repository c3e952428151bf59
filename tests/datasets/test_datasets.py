"""The real data sets and the simulators."""

import numpy as np
import pytest

import bunchreg as br


def test_births_have_the_published_moments():
    data = br.datasets.simulate("births", 200_000)
    smokers = data.cigs[data.cigs > 0]
    found = [
        len(smokers) / len(data),
        smokers.mean(),
        data.bwt.mean(),
        data.bwt.std(),
        data.bwt[data.cigs == 0].mean(),
    ]
    np.testing.assert_allclose(found, [0.1969, 12.93, 3366.17, 590.25, 3428], rtol=0.03)


@pytest.mark.parametrize("name", ["television", "births", "selection", "sign"])
def test_each_simulator_carries_its_truth(name):
    data = br.datasets.simulate(name, 20_000, 1)
    fit = br.fit(
        data.attrs["formula"], data, reps=15, **({"thresholds": 30} if name == "selection" else {})
    )
    result = fit.derivative() if name == "selection" else fit
    assert (
        abs(result.params.iloc[0] - data.attrs["truth"]["effect"]) < 3.5 * result.std_errors.iloc[0]
    )
    assert "simulated" in fit.summary()
    assert data.equals(br.datasets.simulate(name, 20_000, 1))


@pytest.mark.parametrize(
    ("name", "column", "share"),
    [
        ("births", "cigs", 0.85),
        ("television", "tvhours", 0.05),
        ("fertility", "weeks", 0.41),
        ("wages", "hours", 0.43),
        ("wages_cps", "hours", 0.42),
    ],
)
def test_each_data_set_is_bunched(name, column, share):
    assert (br.datasets.load(name)[column].dropna() == 0).mean() == pytest.approx(share, abs=0.01)
