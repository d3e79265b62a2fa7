"""The K largest priorities in each replication, in time linear in the number of terminals.

Ties go to the lower terminal number. A priority of -inf or NaN is never picked.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.sparse import BEFORE_FIRST, next_true
from cosim.compute.stages import Call
from cosim.compute.wide import DOUBLES, if_above, load, store

_FEW_PICKS = 16
_LARGEST = 1e300  # a band about a larger cut could overflow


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
        seventh = (high - low) // 7  # ages come in sorted runs, whose ends are poor pivots
        a, b, c = values[low + seventh], values[(low + high) // 2], values[high - 1 - 2 * seventh]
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


class _Scratch(NamedTuple):
    near: Array
    values: Array
    holders: Array


@kernel
def _sift(
    priority: Array, r: int, floor: float, ceiling: float, near: Array, out: Array
) -> tuple[int, int]:
    """Mark the priorities above a band, and those within it. Returns the count of each."""
    above = within = 0
    for n in range(len(priority)):
        is_above, is_high = priority[n, r] > ceiling, priority[n, r] > floor
        out[n, r], near[n] = is_above, is_high ^ is_above
        above += is_above
        within += is_high
    return above, within - above


@kernel
def _by_selection(
    priority: Array, most: int, budget: Array, bands: Array, scratch: _Scratch, out: Array
) -> None:
    """Quickselect among the few priorities in a band about the last slot's cut.

    The band is as wide as the cut has lately moved. One that misses the cut is opened on that side.
    """
    near, values, holders = scratch
    for r in range(priority.shape[1]):
        k, last, margin = min(budget[r], most), bands[r, 0], bands[r, 1]
        floor, ceiling = last - margin, last + margin
        while True:
            above, within = _sift(priority, r, floor, ceiling, near, out)
            if above > k:
                floor, ceiling = ceiling, np.inf
            elif above + within < k and floor > -np.inf:
                floor = -np.inf
            else:
                break
        if within == 0 or above == k:
            continue
        n, rest = next_true(near, BEFORE_FIRST, 0)
        for i in range(within):
            holders[i], values[i] = n, priority[n, r]
            n, rest = next_true(near, n, rest)
        cut, ties = _kth_largest(values, within, min(k - above, within))
        if abs(cut) < _LARGEST:
            margin = max(2 * abs(cut - last), 0.98 * margin, 1e-3 * abs(cut))
            bands[r, 0], bands[r, 1] = cut, min(margin, 0.4 * abs(cut))
        for i in range(within):
            value = priority[holders[i], r]
            tied = (value == cut) & (ties > 0)
            ties -= tied
            out[holders[i], r] = (value > cut) | tied


def bind_top_k(priority: Array, k: int, budget: Array, out: Array) -> Call:
    """Mark in `out` the top k of each row, or only the top `budget[row]` if that is fewer.

    `priority` is overwritten.
    """
    replications, terminals = priority.shape
    k = min(k, terminals)
    if k <= _FEW_PICKS and replications >= DOUBLES:
        return bind(_by_repeated_maximum, priority.T, k, budget, zeros(replications), flat(out))
    scratch = _Scratch(*(zeros(terminals, dtype=kind) for kind in (bool, float, np.uint32)))
    return bind(_by_selection, priority.T, k, budget, np.zeros((replications, 2)), scratch, out.T)
