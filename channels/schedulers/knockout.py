"""The highest bid of each replication, kept while bids are withdrawn one by one.

The bids are the leaves of a binary tree, in which each node holds the higher of its two children (a
tournament tree). Withdrawing the highest of N bids then replays only log2 N matches.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import kernel
from cosim.compute.native import either


class Knockout(NamedTuple):
    """The trees of all replications, in flat tables with the roots first and the leaves last.

    A level of h nodes lies at the positions from h to 2h. Its node h + i holds the winner of the
    nodes 2h + i and 3h + i. So replication r has its root at `replications + r`.
    """

    bids: Array
    holders: Array
    """Whose bid it is, as a position in a flat (replications, terminals) array."""
    replications: int


def new_knockout(replications: int, terminals: int) -> tuple[Knockout, Array]:
    """Return the knockout tree, and the flat array that the caller fills with each terminal's bid.

    A terminal that bids 0 does not take part.
    """
    leaves = replications << (terminals - 1).bit_length()
    tree = Knockout(zeros(2 * leaves), zeros(2 * leaves, dtype=np.int32), replications)
    tree.holders[leaves:] = np.arange(leaves)
    return tree, tree.bids[leaves : leaves + replications * terminals]


@kernel
def play_matches(tree: Knockout) -> None:
    """Fill every level from the leaves up, once the bids have been entered."""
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
    """Set the highest bid of replication r to 0, replay its matches, and return its holder."""
    size, best = tree.bids.size // 2, tree.holders[tree.replications + r]
    node, bid, holder = np.int64(best), 0.0, best
    tree.bids[size + node] = bid
    while size > tree.replications:
        half = size // 2
        rival = either(node < half, node + half, node - half)
        other = tree.bids[size + rival]
        bid, holder = max(bid, other), either(other > bid, tree.holders[size + rival], holder)
        size, node = half, min(node, rival)
        tree.bids[size + node], tree.holders[size + node] = bid, holder
    return best
