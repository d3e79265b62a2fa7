"""The K largest priorities in each replication, in time linear in the number of terminals.

Ties go to the lower terminal number. A priority of -inf or NaN is never picked.
"""

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call
from cosim.compute.wide import DOUBLES, if_above, load, store

_FEW_PICKS = 8


@kernel
def _by_repeated_maximum(priority: Array, k: int, budget: Array, leader: Array, out: Array) -> None:
    """K passes, each across several replications at once."""
    terminals, replications = priority.shape
    for i in range(out.size):
        out[i] = False
    for pick in range(k):
        for start in range(0, replications, DOUBLES):
            first = min(start, replications - DOUBLES)  # the last few overlap those before
            value = load(priority, first)
            best, holder = if_above(value, -np.inf, value, -np.inf), if_above(value, -np.inf, 0, -1)
            for n in range(1, terminals):
                value = load(priority, n * replications + first)
                best, holder = if_above(value, best, value, best), if_above(value, best, n, holder)
            store(leader, first, holder)
        for r in range(replications):
            if leader[r] >= 0 and pick < budget[r]:
                out[int(leader[r]) * replications + r] = True
                priority[int(leader[r]), r] = -np.inf


@kernel
def _kth_largest(values: Array, size: int, k: int) -> tuple[float, int]:
    """The k-th largest value, and how many equal to it belong to the top k. Reorders `values`."""
    low, high = 0, size
    while True:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        above = _move_up(values, low, high, pivot, False)
        if k <= above:
            high = above
            continue
        level = _move_up(values, above, high, pivot, True)
        if k <= level:
            return pivot, k - above
        low = level


@kernel
def _move_up(values: Array, low: int, high: int, pivot: float, or_equal: bool) -> int:
    """Partition without branches: values above the pivot go first. Returns where they end."""
    end = low
    for i in range(low, high):
        value = values[i]
        values[i] = values[end]
        values[end] = value
        end += value >= pivot if or_equal else value > pivot
    return end


@kernel
def _collect(priority: Array, r: int, floor: float, holders: Array) -> int:
    found = 0
    for n in range(len(priority)):
        holders[found] = n
        found += priority[n, r] > floor
    return found


@kernel
def _by_selection(
    priority: Array,
    most: int,
    budget: Array,
    floors: Array,
    values: Array,
    holders: Array,
    out: Array,
) -> None:
    """Quickselect among the few priorities near or above the last slot's cut."""
    for i in range(out.size):
        out[i] = False
    replications = priority.shape[1]
    for r in range(replications):
        k, found = min(budget[r], most), _collect(priority, r, floors[r], holders)
        if found < k:
            found = _collect(priority, r, -np.inf, holders)
        if found == 0 or k == 0:
            continue
        for i in range(found):
            values[i] = priority[holders[i], r]
        cut, ties = _kth_largest(values, found, min(k, found))
        floors[r] = cut - 0.4 * abs(cut)
        for i in range(found):
            value = priority[holders[i], r]
            tied = (value == cut) & (ties > 0)
            ties -= tied
            out[holders[i] * replications + r] = (value > cut) | tied


def bind_top_k(priority: Array, k: int, budget: Array, out: Array) -> Call:
    """Mark in `out` the top k of each row, or only the top `budget[row]` if that is fewer.

    `priority` is overwritten.
    """
    replications, terminals = priority.shape
    k = min(k, terminals)
    if k <= _FEW_PICKS and replications >= DOUBLES:
        return bind(_by_repeated_maximum, priority.T, k, budget, zeros(replications), flat(out))
    floors, holders = np.full(replications, -np.inf), zeros(terminals, dtype=np.uint32)
    return bind(_by_selection, priority.T, k, budget, floors, zeros(terminals), holders, flat(out))
