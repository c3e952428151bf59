"""The sums over pairs, against a double loop."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from support.pair_sums import differences, direct, kernel

from bunchreg.numerics.concordance import KERNELS, MatchedPairs, ranks


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(2, 400),
    levels=st.tuples(*[st.sampled_from([1, 2, 3, 9, 10**6])] * 3),
    indices=st.integers(0, 3),
    groups=st.integers(1, 3),
    width=st.sampled_from([0.01, 1, 4, 300]),
    order=st.sampled_from([2, 4, 6]),
)
@pytest.mark.thorough
def test_fast_sums_equal_a_double_loop(seed, n, levels, indices, groups, width, order):
    rng = np.random.default_rng(seed)
    a, b, group = (
        rng.integers(0, levels[0], n),
        rng.integers(0, levels[1], n),
        rng.integers(0, groups, n),
    )
    positions = [1000 + width * rng.integers(0, levels[2], n) / levels[2] for _ in range(indices)]
    weights = np.append(1, rng.exponential(size=n - 1) * (rng.random(n - 1) < 0.8))
    weight = np.outer(weights, weights) * (differences(group) == 0)
    for position in positions:
        weight *= kernel(differences(position), order)
    pairs = MatchedPairs(ranks(a), group, positions, weights, order)
    np.testing.assert_allclose(
        [pairs.concordance(b), pairs.total()], direct(a, b, weight), rtol=1e-10, atol=1e-10
    )


@pytest.mark.parametrize("order", KERNELS)
def test_kernels_have_their_order(order):
    moments = [
        integrate.quad(
            lambda u, p=p: u**p * np.polynomial.polynomial.polyval(u, KERNELS[order]), -1, 1
        )[0]
        for p in range(1, order + 1)
    ]
    assert np.abs(moments[:-1]).max() < 1e-12 < abs(moments[-1])
