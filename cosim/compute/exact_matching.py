"""The heaviest matching without round-off, for weights that differ too much in size for doubles.

It is the method of `cosim.compute.matching`, in the arithmetic of `long_integers.py`, and several
times slower.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel
from cosim.compute.long_integers import MOST_DIGITS, add, convert, is_less, scale_for

UNASSIGNED = -1
_UNREACHED, _REACHED, _VISITED = 0, 1, 2


class ExactSearch(NamedTuple):
    """Rows are sub-channels. Columns are the terminals, a dummy for each row, and the start.

    Each price and each distance is a long integer, with its digits along the last axis.
    """

    row_price: Array
    column_price: Array
    distance: Array
    trial: Array
    """Room for one long integer."""
    came_from: Array
    progress: Array
    """For each column, whether the search has reached it, or has also visited it."""


def exact_search(rows: int, columns: int) -> ExactSearch:
    return ExactSearch(
        row_price=np.zeros((rows, MOST_DIGITS), np.int64),
        column_price=np.zeros((columns, MOST_DIGITS), np.int64),
        distance=np.zeros((columns, MOST_DIGITS), np.int64),
        trial=np.zeros(MOST_DIGITS, np.int64),
        came_from=np.zeros(columns, np.int64),
        progress=np.zeros(columns, np.int64),
    )


@kernel
def _visit(
    weights: Array, row: int, here: int, scale: tuple[int, int, int], search: ExactSearch
) -> int:
    """Shorten the paths that go on from column `here` by its row, and return the nearest column."""
    row_price, column_price, distance, trial, came_from, progress = search
    digits, nearest = scale[2], UNASSIGNED
    progress[here] = _VISITED
    for column in range(progress.size - 1):
        if progress[column] == _VISITED:
            continue
        weight = weights[row, column] if column < weights.shape[1] else 0.0
        if weight >= 0:
            convert(weight, scale, trial)
            add(distance[here], -1, trial, digits, trial)
            add(trial, -1, row_price[row], digits, trial)
            add(trial, -1, column_price[column], digits, trial)
            if progress[column] == _UNREACHED or is_less(trial, distance[column], digits):
                add(trial, 0, trial, digits, distance[column])
                came_from[column], progress[column] = here, _REACHED
        if progress[column] == _REACHED and (
            nearest == UNASSIGNED or is_less(distance[column], distance[nearest], digits)
        ):
            nearest = column
    return nearest


@kernel
def match_exactly(weights: Array, search: ExactSearch, row_of: Array) -> None:
    """Fill each column's row from weights (rows, terminals).

    As many infinite weights are matched as can be, and then the greatest sum of finite ones.
    """
    row_price, column_price, distance, trial, came_from, progress = search
    least, greatest = np.inf, 0.0
    for row in range(weights.shape[0]):
        for n in range(weights.shape[1]):
            if 0 < weights[row, n] < np.inf:
                least, greatest = min(least, weights[row, n]), max(greatest, weights[row, n])
    scale = scale_for(least, greatest)
    digits, start = scale[2], row_of.size - 1
    for column in range(row_of.size):
        row_of[column] = UNASSIGNED
        convert(0.0, scale, column_price[column])
    for row in range(weights.shape[0]):
        for column in range(row_of.size):
            progress[column] = _UNREACHED
        convert(0.0, scale, row_price[row])
        convert(0.0, scale, distance[start])
        here, row_of[start] = start, row
        while row_of[here] != UNASSIGNED:
            here = _visit(weights, row_of[here], here, scale, search)
        for column in range(row_of.size):
            if progress[column] == _VISITED:
                add(distance[here], -1, distance[column], digits, trial)
                add(row_price[row_of[column]], 1, trial, digits, row_price[row_of[column]])
                add(column_price[column], -1, trial, digits, column_price[column])
        while here != start:
            row_of[here] = row_of[came_from[here]]
            here = came_from[here]
