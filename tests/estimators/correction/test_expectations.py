"""ψ under each distribution, against integration and against slow direct code."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support.designs import bunched

import bunchreg as br
from bunchreg.numerics import families
from bunchreg.numerics.bounded import fit_bounded

LAWS = {
    "tobit": (families.NORMAL, stats.norm),
    "logistic": (families.LOGISTIC, stats.logistic),
    "uniform": (families.UNIFORM, stats.uniform),
    "exponential": (families.EXPONENTIAL, stats.expon),
}


def mean_between(law, low, high):
    low, high = max(low, law.ppf(1e-30)), min(high, law.isf(1e-30))
    mass, moment = (
        integrate.quad(lambda x, p=p: x**p * law.pdf(x), low, high, epsabs=0, epsrel=1e-12)[0]
        for p in (0, 1)
    )
    return moment / mass


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(
    ("location", "scale"), [(-1.5, 3.0), (-0.1, 0.7), (-4.0, 5.0), (1.0, 2.0), (9.0, 2.0)]
)
@pytest.mark.many_cases
def test_psi_equals_numerical_integration(name, location, scale):
    family, law = LAWS[name]
    if name in ("uniform", "exponential"):
        location, scale = -abs(location), scale + abs(location)
    law = law(location, scale)
    assert family.psi(location, scale) == pytest.approx(mean_between(law, -np.inf, 0), rel=1e-8)
    found = family.from_moments(law.cdf(0), mean_between(law, 0, np.inf))
    assert found == pytest.approx((location, scale), rel=1e-8)


def test_where_the_printed_formulas_are_wrong():
    assert families.LOGISTIC.psi(1.0, 2.0) == pytest.approx(-2.51140, abs=1e-5)
    assert families.EXPONENTIAL.psi(-1.5, 3.0) == pytest.approx(-0.81224, abs=1e-5)


@pytest.mark.thorough
@pytest.mark.expects("no-cell-effects")
@pytest.mark.parametrize("name", LAWS)
def test_each_cell_is_at_its_maximum_likelihood(name):
    data = bunched(600, error="normal" if name == "tobit" else name)
    psi = br.correct("y ~ x | bunch(x)", data, expectation=name, cells="g", vcov="none").augment()[
        "expectation"
    ]
    for _, cell in data.groupby("g"):
        x, law = cell.x.to_numpy(), LAWS[name][1]

        def loss(p, x=x, law=law):
            with np.errstate(all="ignore"):
                return min(-np.where(x == 0, law.logcdf(0, *p), law.logpdf(x, *p)).sum(), 1e9)

        best = np.array([-2.0, 9.0])
        for _ in range(4):
            best = optimize.minimize(
                loss, best, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
            ).x
        assert psi[cell.index].mean() == pytest.approx(
            mean_between(law(*best), -np.inf, 0), rel=1e-4
        )


@pytest.mark.parametrize("name", ["uniform", "exponential"])
def test_two_index_models_reach_the_constrained_maximum(name):
    data = bunched(300, error=name)
    x, matrix = data.x.to_numpy(), np.column_stack([np.ones(300), data.z])

    def likelihood(theta):
        low, scale = theta.reshape(2, 2) @ matrix.T
        if name == "uniform":
            return np.log(np.abs(low[x == 0])).sum() - np.log(scale).sum()
        return np.where(
            x == 0, np.log(-np.expm1(-np.abs(low) / scale)), -np.log(scale) - (x - low) / scale
        ).sum()

    def slack(theta):
        low, scale = theta.reshape(2, 2) @ matrix.T
        return np.concatenate([x - low, low + scale - x if name == "uniform" else scale - 1e-3])

    start = np.array([-2.0, 0, 6, 0] if name == "uniform" else [-1.0, 0, 1.5, 0])
    direct = optimize.minimize(
        lambda t: -likelihood(t) / 300,
        start,
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        tol=1e-13,
    )
    ours = fit_bounded(LAWS[name][0], matrix, x, np.ones(300)).ravel()
    assert slack(ours).min() >= 0
    np.testing.assert_allclose(ours, direct.x, atol=2e-3)


@pytest.mark.expects("rounded-treatment")
@pytest.mark.parametrize("rounded", [False, True])
def test_symmetries_equal_their_definitions(rounded):
    data = bunched(999, mean=0.8).assign(x=lambda d: (3 * d.x).round() if rounded else d.x)
    x = np.sort(data.x.to_numpy())
    count = np.sum(x == 0)
    q = max(v for v in x if np.sum(x <= v) <= len(x) - count)
    expected = {
        ("tail_symmetry", "inclusive"): q - x[x >= q].mean(),
        ("tail_symmetry", "exact"): x[-count] - x[-count:].mean(),
        ("symmetry", "inclusive"): 2 * np.median(x) - x[x >= 2 * np.median(x)].mean(),
    }
    for (name, ties), psi in expected.items():
        fit = br.correct("y ~ x | bunch(x)", data, expectation=name, ties=ties, vcov="none")
        assert fit.glance()["mean_expectation"][0] == pytest.approx(psi, rel=1e-10)


@pytest.mark.expects("rounded-treatment")
def test_ties_that_matter_get_a_warning():
    data = bunched(3000, mean=0.8).assign(x=lambda d: (2 * d.x).round())
    with pytest.warns(br.BunchregWarning, match="Ties in x matter"):
        br.correct("y ~ x | bunch(x)", data, expectation="tail_symmetry", vcov="none")


@pytest.mark.expects("no-cell-effects", "symmetry-unidentified")
def test_symmetry_falls_back_on_the_cells_tobit():
    data = bunched(2000, mean=-0.8)
    with pytest.warns(br.BunchregWarning, match="not identified in cells 0, 1"):
        fit = br.correct("y ~ x | bunch(x)", data, expectation="symmetry", cells="g", vcov="none")
    np.testing.assert_allclose(fit.params, br.correct("y ~ x | bunch(x)", data, cells="g").params)
    assert fit.glance()["method"][0] == "Tobit by cell"
    mixed = br.correct(
        "y ~ x | bunch(x) + g", bunched(2000, mean=-0.15), expectation="symmetry", vcov="none"
    )
    assert mixed.glance()["method"][0] == "Symmetry and Tobit"


def test_kernel_equals_nadaraya_watson():
    data = bunched(500)
    x, z = data.x.to_numpy(), data.z.to_numpy()
    kernel = stats.norm.pdf((z[:, None] - z) / 0.4)
    share, mean = kernel @ (x == 0) / kernel.sum(axis=1), kernel @ x / (kernel @ (x > 0))
    fit = br.correct(
        "y ~ x | bunch(x) + z", data, expectation="uniform", smooth={"z": 0.4}, vcov="none"
    )
    np.testing.assert_allclose(
        fit.augment()["expectation"][x == 0], (-mean * share / (1 - share))[x == 0], rtol=1e-6
    )


def test_own_psi_as_array_or_function():
    data = bunched(500)
    tobit = br.correct("y ~ x | bunch(x) + z", data)
    psi = tobit.augment()["expectation"]
    for own in (psi, psi.to_numpy(), lambda frame: psi[frame.index]):
        fit = br.correct("y ~ x | bunch(x) + z", data, expectation=own)
        np.testing.assert_allclose(fit.params, tobit.params)
    assert "taken as known" in fit.summary()
    with pytest.raises(br.BunchregError, match="must be a number below 0"):
        br.correct("y ~ x | bunch(x) + z", data, expectation=-psi)
