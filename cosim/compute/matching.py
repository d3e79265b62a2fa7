"""The matching of terminals to sub-channels with the greatest total weight, by shortest paths.

SciPy's solver cannot be called from a kernel; the tests hold this one to it.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call

UNASSIGNED = -1
_HEAVIEST = 1e290  # sums of weights must stay finite, also in a run that diverges


class _Search(NamedTuple):
    """Rows are sub-channels. Columns are the terminals, then one "nobody" for each row."""

    row_price: Array
    column_price: Array
    row_of: Array
    distance: Array
    came_from: Array
    visited: Array


@kernel
def _add_row(weights: Array, r: int, new_row: int, search: _Search) -> None:
    row_price, column_price, row_of, distance, came_from, visited = search
    terminals, start = weights.shape[1], row_of.size - 1
    for column in range(row_of.size):
        distance[column], visited[column] = np.inf, False
    here, row_of[start] = start, new_row
    while row_of[here] != UNASSIGNED:
        visited[here], row, step, nearest = True, row_of[here], np.inf, start
        for column in range(start):
            if visited[column]:
                continue
            weight = weights[row, column, r] if column < terminals else 0.0
            reduced = -min(weight, _HEAVIEST) - row_price[row] - column_price[column]
            if weight >= 0 and reduced < distance[column]:
                distance[column], came_from[column] = reduced, here
            if distance[column] < step:
                step, nearest = distance[column], column
        for column in range(row_of.size):
            if visited[column]:
                row_price[row_of[column]] += step
                column_price[column] -= step
            else:
                distance[column] -= step
        here = nearest
    while here != start:
        row_of[here] = row_of[came_from[here]]
        here = came_from[here]


@kernel
def _match(weights: Array, search: _Search, subchannel: Array) -> None:
    rows, terminals, replications = weights.shape
    for r in range(replications):
        for column in range(search.row_of.size):
            search.column_price[column], search.row_of[column] = 0.0, UNASSIGNED
        for row in range(rows):
            search.row_price[row] = 0.0
            _add_row(weights, r, row, search)
        for n in range(terminals):
            subchannel[n, r] = search.row_of[n]


def bind_matching(weights: Array, subchannel: Array) -> Call:
    """Fill (replications, terminals) from weights (replications, terminals, sub-channels).

    A pair whose weight is negative or NaN is never matched.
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
    )
    return bind(_match, weights.T, search, subchannel.T)
