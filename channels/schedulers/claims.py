"""Which sub-channel each winner of a contention takes."""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.matching import UNASSIGNED
from cosim.compute.stages import Stage, chain
from cosim.compute.ties import Ties, shuffle
from cosim.protocols.link import success_of
from cosim.protocols.scheduler_view import Assignment, SchedulerView

_ONLY_IN_A_TIE = 1e-9


@kernel
def _take_in_order(free_list: Array, choice: Array) -> None:
    for n in range(len(choice)):
        for r in range(choice.shape[1]):
            if choice[n, r] != UNASSIGNED:
                choice[n, r] = free_list[r, choice[n, r]]


def assigned_in_order(view: SchedulerView, decisions: Stage, choice: Array) -> Assignment:
    """Give each sender the free sub-channel whose rank among the free ones is its `choice`.

    `choice` is (replications, terminals), and is overwritten with the sub-channels' numbers.
    """
    assign = bind(_take_in_order, view.free_list, choice.T)
    return Assignment(chain(decisions.run, assign), decisions.output, choice)


class _Claims(NamedTuple):
    worth: Array
    """(ranks, sub-channels): the summed chances of the terminals of each rank."""
    taken_by_rank: Array
    is_free: Array
    order: Array


@kernel
def _take_the_best(
    chances: Array, usual: Array, free: Array, ties: Ties, claims: _Claims, rank: Array
) -> None:
    worth, taken_by_rank, is_free, order = claims
    for r in range(len(free)):
        ranks = 0
        for k in range(order.size):
            is_free[k] = free[r, k]
            for place in range(len(worth)):
                worth[place, k] = -_ONLY_IN_A_TIE * usual[k]
        for n in range(len(rank)):
            ranks = max(ranks, rank[n, r] + 1)
            for k in range(order.size if rank[n, r] != UNASSIGNED else 0):
                worth[rank[n, r], k] += chances[k, n, r]
        shuffle(ties, r, order)
        for place in range(ranks):
            best, most = 0, -np.inf
            for k in order:
                if is_free[k] and worth[place, k] > most:
                    best, most = k, worth[place, k]
            taken_by_rank[place], is_free[best] = best, False
        for n in range(len(rank)):
            if rank[n, r] != UNASSIGNED:
                rank[n, r] = taken_by_rank[rank[n, r]]


def assigned_by_rank(view: SchedulerView, decisions: Stage, rank: Array) -> Assignment:
    """In the order of winning, each takes the free sub-channel on which its chance is best.

    `rank` is 0 for the first winner, and is replaced by the sub-channels. Terminals of one rank
    have collided, and share one. Of two that are equally good for it, a winner leaves to the later
    ones that which is better in the long run.
    """
    if not (parts := view.fleet.link.subchannel_links()):
        return assigned_in_order(view, decisions, rank)
    count = len(parts)
    usual = np.array([success_of(part, view.terminals).mean() for part in parts])
    lists = (zeros(count, dtype=kind) for kind in (np.int32, bool, np.int32))
    claims = _Claims(np.zeros((count, count)), *lists)
    known = (view.subchannel_success.T, usual, view.free, view.ties)
    assign = bind(_take_the_best, *known, claims, rank.T)
    return Assignment(chain(decisions.run, assign), decisions.output, rank)
