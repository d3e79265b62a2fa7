"""The matching of terminals to sub-channels with the greatest total weight.

This is the Hungarian method (Kuhn, 1955) with shortest augmenting paths. Its K rows are the
sub-channels. Its columns are the N terminals, at the cost c = -weight, and K dummies at the cost 0,
which leave a sub-channel idle. It keeps a price u for each row and v for each column, with::

    c[row, column] - u[row] - v[column] ≥ 0,    and = 0 for each matched pair

These *reduced costs* prove that the rows added so far are matched at the least cost. To add a row,
Dijkstra's search over them finds the shortest path from it to a free column. The prices move by the
distances, and each row on the path passes to the next column. All this takes O(K² (N + K)) steps.

The prices are sums of weights, in which a huge weight drowns the small ones. A replication in which
that may have happened is matched again without round-off, by `exact_matching.py`. SciPy's solver
cannot be called from a kernel, but the tests compare this one with it.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.exact_matching import UNASSIGNED, ExactSearch, exact_search, match_exactly
from cosim.compute.kernels import bind, kernel
from cosim.compute.native import either
from cosim.compute.stages import Call

__all__ = ["UNASSIGNED", "bind_matching"]

_HEAVIEST = 1e290  # Sums of weights must stay finite, also in a run that diverges.
_WIDEST_MATCHED, _WIDEST = 1e6, 1e14
"""The largest ratios, among matched weights and among all, that are left to doubles."""


class _Search(NamedTuple):
    """The state of one replication. After the dummies comes one more column, where paths start."""

    row_price: Array
    column_price: Array
    row_of: Array
    """The row that is matched to each column, or UNASSIGNED."""
    distance: Array
    """How much farther each unvisited column is than the one that was visited last."""
    came_from: Array
    """The column before each one, on the shortest path to it so far."""
    visited: Array
    path: Array
    """The visited columns, in order."""


@kernel
def _relax(costs: Array, row_price: float, here: int, search: _Search) -> None:
    """Shorten the paths that go on from the row of column `here`. No branch, so it vectorizes."""
    for column in range(costs.size):
        reduced = costs[column] - row_price - search.column_price[column]
        is_shorter = (reduced < search.distance[column]) & ~search.visited[column]
        search.distance[column] = either(is_shorter, reduced, search.distance[column])
        search.came_from[column] = either(is_shorter, here, search.came_from[column])


@kernel
def _add_row(costs: Array, new_row: int, search: _Search) -> None:
    """Extend the best matching by one row, along the shortest augmenting path."""
    row_price, column_price, row_of, distance, came_from, visited, path = search
    here = start = costs.shape[1]
    for column in range(start):
        distance[column], visited[column] = np.inf, False
    row_of[start], length = new_row, 0
    while row_of[here] != UNASSIGNED:
        visited[here], distance[here], path[length] = True, np.inf, here
        length += 1
        _relax(costs[row_of[here]], row_price[row_of[here]], here, search)
        step = np.inf
        for column in range(start):
            here, step = either(distance[column] < step, column, here), min(step, distance[column])
        for k in range(length):
            row_price[row_of[path[k]]] += step
            column_price[path[k]] -= step
        for column in range(start if row_of[here] != UNASSIGNED else 0):
            distance[column] -= step
    while here != start:
        row_of[here] = row_of[came_from[here]]
        here = came_from[here]


@kernel
def _needs_exactness(costs: Array, row_of: Array, lightest: float) -> bool:
    """Whether round-off may have swayed a matching. `lightest` is the least positive weight."""
    heaviest, lightest_matched, weighty_rows = 0.0, np.inf, 0
    for column in range(costs.shape[1]):
        weight = 0.0 if row_of[column] == UNASSIGNED else -costs[row_of[column], column]
        if weight > 0:
            heaviest, lightest_matched = max(heaviest, weight), min(lightest_matched, weight)
            weighty_rows += 1
    if weighty_rows < costs.shape[0]:  # An idle row may have missed any weight.
        lightest_matched = lightest
    return heaviest >= min(_HEAVIEST, _WIDEST_MATCHED * lightest_matched, _WIDEST * lightest)


@kernel
def _match(
    weights: Array, costs: Array, search: _Search, exact: ExactSearch, subchannel: Array
) -> None:
    rows, terminals, replications = weights.shape
    for r in range(replications):
        for column in range(search.row_of.size):
            search.column_price[column], search.row_of[column] = 0.0, UNASSIGNED
        lightest = np.inf
        for row in range(rows):
            for n in range(terminals):
                weight = weights[row, n, r]
                costs[row, n] = either(weight >= 0, -min(weight, _HEAVIEST), np.inf)
                if weight < lightest and weight > 0:
                    lightest = weight
            search.row_price[row] = 0.0
            _add_row(costs, row, search)
        if _needs_exactness(costs, search.row_of, lightest):
            match_exactly(weights[:, :, r], exact, search.row_of)
        for n in range(terminals):
            subchannel[n, r] = search.row_of[n]


def bind_matching(weights: Array, subchannel: Array) -> Call:
    """Return the call that writes the best matching of each replication.

    Parameters
    ----------
    weights : ndarray, (replications, terminals, sub-channels)
        A pair whose weight is negative or NaN is never matched. As many infinite weights are
        matched as can be. However large some weights are, the others are matched at their best.
    subchannel : ndarray, (replications, terminals)
        Gets each terminal's sub-channel, or UNASSIGNED.

    Examples
    --------
    The heaviest pair, of weight 5, is passed over, since 4 + 4 is more than 5 + 1.

    >>> import numpy as np
    >>> weights = np.array([[[5.0, 4.0], [4.0, 1.0]]], order="F")
    >>> subchannel = np.zeros((1, 2), np.int32, order="F")
    >>> bind_matching(weights, subchannel)()
    >>> subchannel.tolist()
    [[1, 0]]
    """
    _, terminals, rows = weights.shape
    columns = terminals + rows + 1
    search = _Search(
        row_price=zeros(rows),
        column_price=zeros(columns),
        row_of=zeros(columns, dtype=np.int64),
        distance=zeros(columns),
        came_from=zeros(columns, dtype=np.int64),
        visited=zeros(columns, dtype=bool),
        path=zeros(rows + 1, dtype=np.int64),
    )
    costs, exact = zeros(columns - 1, rows).T, exact_search(rows, columns)
    return bind(_match, weights.T, costs, search, exact, subchannel.T)
