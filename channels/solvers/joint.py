"""The joint problem of a few terminals, by relative value iteration on the product of their nodes.

A state holds each terminal's weight level l and node n, before the slot's deliveries. With c the
sum of the terminals' costs, the Bellman operator is::

    F(l, m)    = c(l, m) + E[V(l', n') | l, m]
    (TV)(l, n) = min over the sets of K terminals of E[F(l, m)]

m is what the deliveries leave of n: a terminal that is served goes to node 0 with its chance of
success. The optimal mean cost lies between the least and the largest element of TV − V, so the
iteration stops when those agree. Each step moves V only part of the way to TV, which is the
aperiodicity transformation (Puterman, 1994, section 8.5).

Arrays have one axis for each terminal's weight level, and then one for each terminal's node.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.compute.arrays import Array
from cosim.errors import Unsolved

_TOLERANCE = 2e-5
_MOST_ITERATIONS = 4000
_STEP = 0.7  # With a whole step, the values would cycle with a periodic schedule.


@dataclass(frozen=True, eq=False)
class Member:
    """One terminal. A node is an age or an error, and a delivery leaves it at node 0."""

    success: float
    cost: Array
    """(levels, nodes), for the node that the deliveries leave."""
    drift: Array
    """Row i takes a function of the next slot's node to its mean from node i."""
    level_moves: Array
    """The transition matrix of the weight levels."""
    trusted: int
    """Convergence is judged on so many nodes; the rest only extend the function."""


@dataclass(frozen=True, eq=False)
class Solution:
    mean: float
    """The optimal cost per terminal and slot."""
    choices: list[tuple[int, ...]]
    """The sets of terminals that can be served."""
    values: Array
    """(choices, levels..., nodes...): the cost to go of each."""


def _along(matrix: Array, values: Array, axis: int) -> Array:
    """Apply a matrix along one axis. Terminals move independently, so E is one such for each."""
    if axis == values.ndim - 1:
        return (values.reshape(-1, len(matrix)) @ matrix.T).reshape(values.shape)
    stacked = values.reshape(-1, len(matrix), math.prod(values.shape[axis + 1 :]))
    return (matrix @ stacked).reshape(values.shape)


def _served(values: Array, members: Sequence[Member], choice: tuple[int, ...]) -> Array:
    """E[F(l, m)] for every state, if the terminals in `choice` transmit."""
    for n in choice:
        p, fresh = members[n].success, values.take([0], axis=len(members) + n)
        values = (1 - p) * values
        values += p * fresh
    return values


def solve_jointly(members: Sequence[Member], subchannels: int) -> Solution:
    """Return the optimal scheduler and its cost, or raise Unsolved if it does not converge."""
    count = len(members)
    choices = list(itertools.combinations(range(count), subchannels))
    cost = np.zeros([m.cost.shape[axis] for axis in (0, 1) for m in members])
    for n, member in enumerate(members):
        cost += np.expand_dims(member.cost, [a for a in range(2 * count) if a % count != n])
    values = cost.copy()
    trusted = (slice(None),) * count + tuple(slice(member.trusted) for member in members)
    moves = [
        (matrix, axis)
        for n, member in enumerate(members)
        for matrix, axis in ((member.level_moves, n), (member.drift, count + n))
        if len(matrix) > 1
    ]
    for _ in range(_MOST_ITERATIONS):
        ahead = values
        for matrix, axis in moves:
            ahead = _along(matrix, ahead, axis)
        ahead = ahead + cost
        change = _served(ahead, members, choices[0])
        for choice in choices[1:]:
            np.minimum(change, _served(ahead, members, choice), out=change)
        change -= values
        low, high = change[trusted].min(), change[trusted].max()
        if high - low <= _TOLERANCE * high:
            by_choice = np.array([_served(ahead, members, choice) for choice in choices])
            return Solution(float(change.flat[0]) / count, choices, by_choice)
        if not math.isfinite(high - low):
            break
        values += _STEP * (change - change.flat[0])
    raise Unsolved("did not converge")
