import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from cosim.compute.arrays import zeros
from cosim.compute.matching import UNASSIGNED, bind_matching


def matched(values):
    weights, subchannel = zeros(*values.shape), zeros(*values.shape[:2], dtype=np.int32)
    weights[:] = values
    bind_matching(weights, subchannel)()
    return subchannel


@settings(max_examples=100)
@given(st.integers(1, 30), st.integers(1, 8), st.sampled_from([2, 10**9]), st.integers(0, 1000))
def test_the_total_is_that_of_scipys_matching(terminals, links, distinct, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(distinct, size=(3, terminals, links)) * 10.0 ** rng.integers(-20, 20)
    values[rng.random(values.shape) < 0.3] = rng.choice([-1e-30, -np.inf, np.nan])
    for weights, taken in zip(values, matched(values), strict=True):
        senders = np.flatnonzero(taken != UNASSIGNED)
        allowed = np.where(weights >= 0, weights, 0)
        best = allowed[linear_sum_assignment(allowed, maximize=True)].sum()
        assert len(set(taken[senders])) == len(senders)
        assert weights[senders, taken[senders]].sum() == pytest.approx(best, rel=1e-9, abs=0)


def test_infinite_weights_end_with_a_full_matching():
    assert sorted(matched(np.full((1, 4, 3), np.inf))[0]) == [UNASSIGNED, 0, 1, 2]
