import numpy as np
import pytest

from channels.schedulers.knockout import highest, new_knockout, play_matches, withdraw_highest
from cosim.compute.kernels import bind, kernel


@kernel
def _rank(tree, bids, holders):
    play_matches(tree)
    for round_ in range(len(bids)):
        for r in range(tree.replications):
            bids[round_, r] = highest(tree, r)
            if bids[round_, r] > 0:
                holders[round_, r] = withdraw_highest(tree, r)


@pytest.mark.parametrize("replications", [1, 3, 16])
@pytest.mark.parametrize("terminals", [1, 2, 5, 8, 33])
def test_bids_leave_in_the_order_of_a_sort(replications, terminals):
    rng, shape = np.random.default_rng(0), (terminals, replications)
    tree, entered = new_knockout(replications, terminals)
    for _ in range(3):
        entered[:] = given = rng.integers(6, size=entered.size)  # with ties, and with none
        bids, holders = np.zeros(shape), np.full(shape, -1)
        bind(_rank, tree, bids, holders)()
        np.testing.assert_array_equal(bids, np.sort(given.reshape(shape), axis=0)[::-1])
        np.testing.assert_array_equal(given[holders[bids > 0]], bids[bids > 0])
        np.testing.assert_array_equal(np.sort(holders[bids > 0]), np.flatnonzero(given))
        np.testing.assert_array_equal(holders[bids > 0] % replications, np.nonzero(bids)[1])
