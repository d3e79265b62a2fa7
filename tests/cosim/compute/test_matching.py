from fractions import Fraction
from itertools import product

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


def worth(weights, taken):
    """The number of infinite weights, then the exact sum of the others."""
    chosen = [weights[n, link] for n, link in enumerate(taken) if link != UNASSIGNED]
    return chosen.count(np.inf), sum(Fraction(weight) for weight in chosen if weight != np.inf)


def every_matching(weights):
    for taken in product(*([UNASSIGNED, *np.flatnonzero(row >= 0)] for row in weights)):
        links = [link for link in taken if link != UNASSIGNED]
        if len(set(links)) == len(links):
            yield taken


@pytest.mark.parametrize(
    "scales",
    [
        [np.inf, 1, 1],
        [np.inf, 0],
        [1e18, 1, 1],
        [1e300, 1e18, 1, 1e-12],
        [np.inf, 4e307, 1e295, 1, 2e-308, 5e-324, 0],
        [1e-290, 1e-310],
    ],
    ids=str,
)
def test_weights_of_any_sizes_are_matched_as_by_brute_force_in_fractions(scales):
    rng = np.random.default_rng(0)
    for terminals, links, has_ties in product((2, 5), (2, 3, 4), (False, True)):
        shape = (8, terminals, links)
        values = rng.integers(1, 4, shape) if has_ties else rng.uniform(1, 3, shape)
        # In half of the replications a terminal has one scale on all sub-channels.
        values = values * np.concatenate(
            [rng.choice(scales, (4, terminals, n)) * np.ones(links) for n in (1, links)]
        )
        values[rng.random(shape) < 0.2] = rng.choice([-1, -np.inf, np.nan])
        for weights, taken in zip(values, matched(values), strict=True):
            allowed = list(every_matching(weights))
            assert tuple(taken) in allowed
            assert worth(weights, taken) == max(worth(weights, other) for other in allowed)


@pytest.mark.parametrize("huge", [1e12, 1e18, 1e300, np.inf])
def test_a_large_fleet_is_matched_at_its_best_beside_a_huge_weight(huge):
    values = np.random.default_rng(0).random((20, 40, 12))
    values[:, 7, 3] = huge
    for weights, taken in zip(values, matched(values), strict=True):
        others = np.delete(np.delete(weights, 7, axis=0), 3, axis=1)
        best = others[linear_sum_assignment(others, maximize=True)].sum()
        assert taken[7] == 3
        taken[7] = UNASSIGNED
        assert float(worth(weights, taken)[1]) == pytest.approx(best, rel=1e-12)
