"""`describe`, against means and against the exogeneity test."""

import numpy as np
import pandas as pd
import pytest
from support.designs import bunched
from support.entry_points import clean

import bunchreg as br
from bunchreg.numerics.sparse import SparseMatrix


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "id", "bandwidth": 6}])
def test_describe_is_means_and_the_test_without_controls(options):
    data = clean().assign(north=lambda d: d.region == "north")
    found = br.describe("y ~ x | bunch(x) + age + north + fe(team)", data, **options)
    frame, at = found.tidy().set_index("term"), data.x == 0
    assert list(frame) == ["mean_bunched", "mean_other", "jump", "std_error", "p_value"]
    assert frame.index.tolist() == ["y", "age", "north"] and len(found.plot()) == 4
    weights = data.w if options else np.ones(len(data))
    for name, row in frame.iterrows():
        means = [np.average(data[name][rows], weights=weights[rows]) for rows in (at, ~at)]
        test = br.exogeneity_test(f"{name} ~ x | bunch(x)", data, **options).tidy().iloc[0]
        assert row.tolist()[:4] == pytest.approx([*means, test.estimate, test.std_error])


def test_describe_takes_odd_controls():
    data = bunched().assign(far=lambda d: d.x.rank() > 1990, rare=lambda d: d.index == 3)
    data["far"] &= data.z > 0
    frame = br.describe("y ~ x | bunch(x) + rare + far", data).tidy()
    assert np.isfinite(frame.jump).all()
    assert len(br.describe("y ~ x | bunch(x)", data, split="g").tidy()) == 2


@pytest.mark.expects("few-clusters")
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": ["id", "team"]}], ids=str)
@pytest.mark.thorough
def test_sparse_dummies_have_the_jumps_and_covariance_of_dense_ones(options):
    data = clean().assign(county=lambda d: np.random.default_rng(0).integers(70, size=len(d)))
    dummies = pd.get_dummies(data.county, prefix="d", drop_first=True, dtype=float)
    sparse = br.describe("y ~ x | bunch(x) + C(county)", data, **options)
    dense = br.describe(f"y ~ x | bunch(x) + {' + '.join(dummies)}", data.join(dummies), **options)
    assert isinstance(sparse._design.stored, SparseMatrix)
    np.testing.assert_allclose(sparse.params, dense.params, atol=1e-10)
    np.testing.assert_allclose(sparse.cov, dense.cov, atol=1e-10)


def test_the_covariance_of_two_jumps_gives_the_error_of_their_sum():
    data, options = clean(), {"bandwidth": 6, "weights": "w"}
    cov = br.describe("y ~ x | bunch(x) + age", data, **options).cov
    total = br.exogeneity_test("I(y + age) ~ x | bunch(x)", data, checks=False, **options)
    assert np.sqrt(cov.to_numpy().sum()) == pytest.approx(total.std_errors.iloc[0])
