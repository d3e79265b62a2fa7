"""The highest bid of each replication, kept while bids are withdrawn one by one."""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import kernel
from cosim.compute.native import either


class Knockout(NamedTuple):
    """Flat tables that begin with the finals, and have the bids as their second half.

    The stage at [h, 2h) is played between the two halves of that at [2h, 4h).
    """

    bids: Array
    holders: Array
    """Whose bid it is, as a position in a flat (replications, terminals) array."""
    replications: int


def new_knockout(replications: int, terminals: int) -> tuple[Knockout, Array]:
    """And the flat array in which to enter bids. One of 0 is none."""
    seats = replications << (terminals - 1).bit_length()
    tree = Knockout(zeros(2 * seats), zeros(2 * seats, dtype=np.int32), replications)
    tree.holders[seats:] = np.arange(seats)
    return tree, tree.bids[seats : seats + replications * terminals]


@kernel
def play_matches(tree: Knockout) -> None:
    size = tree.bids.size // 4
    while size >= tree.replications:
        bids, holders = tree.bids[size:], tree.holders[size:]
        for i in range(size):
            bids[i] = max(bids[size + i], bids[2 * size + i])
        for i in range(size):
            is_second = bids[2 * size + i] > bids[size + i]
            holders[i] = either(is_second, holders[2 * size + i], holders[size + i])
        size //= 2


@kernel
def highest(tree: Knockout, r: int) -> float:
    return tree.bids[tree.replications + r]


@kernel
def withdraw_highest(tree: Knockout, r: int) -> int:
    """Returns its holder."""
    size, best = tree.bids.size // 2, tree.holders[tree.replications + r]
    seat, bid, holder = np.int64(best), 0.0, best
    tree.bids[size + seat] = bid
    while size > tree.replications:
        half = size // 2
        rival = either(seat < half, seat + half, seat - half)
        other = tree.bids[size + rival]
        bid, holder = max(bid, other), either(other > bid, tree.holders[size + rival], holder)
        size, seat = half, min(seat, rival)
        tree.bids[size + seat], tree.holders[size + seat] = bid, holder
    return best
