"""The correction's figure shows the jump that the fit implies, beside the jump in the means."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bunchreg as br


def jumps(fit):
    """The means' jump and the fit's, each as the bunched rows' height above the other end."""
    ax = fit.plot()
    plt.close(ax.figure)
    starts = ("Jump of", "The fit's jump")
    lines = [next(one for one in ax.lines if one.get_label().startswith(s)) for s in starts]
    return [-np.diff(line.get_ydata())[0] for line in lines]


@pytest.mark.parametrize("side", [1, -1])
def test_without_controls_the_two_are_equal(births, side):
    data = births.assign(cigs=side * births.cigs + 5)
    seen, implied = jumps(br.fit("bwt ~ cigs | bunch(cigs, at=5)", data))
    smokers = births[births.cigs > 0]
    limit = np.polyfit(smokers.cigs, smokers.bwt, 1)[1]
    assert [seen, implied] == pytest.approx([births.bwt[births.cigs == 0].mean() - limit] * 2)


def test_with_controls_it_is_delta_times_psi(births):
    fit = br.fit("bwt ~ cigs | bunch(cigs) + faminc + male", births, expectation=-20)
    assert jumps(fit)[1] == pytest.approx(-20 * fit.params["bunch(cigs)"])
