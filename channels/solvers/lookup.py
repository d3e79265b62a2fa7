"""Reading a solved table at each terminal's error and weight level.

A search among the nodes would branch unpredictably. But the leading bits of a positive number
rise with it, so a table on those bits gives the cell, or the one before it.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, chain
from cosim.protocols.scheduler_view import SchedulerView


class _Cells(NamedTuple):
    shift: int
    first_key: int
    by_key: Array
    ends: Array
    """Where each cell ends; the last never does."""


def _cells(squares: Array) -> _Cells:
    inner = squares[1:-1] if len(squares) > 2 else squares[1:]
    # The coarsest keys that keep all nodes apart.
    shift = next(s for s in range(52, -1, -1) if np.diff(inner.view(np.int64) >> s).all())
    keys = inner.view(np.int64) >> shift
    by_key = np.searchsorted(keys, np.arange(keys[0], keys[-1] + 1)).astype(np.int32)
    return _Cells(shift, int(keys[0]), by_key, np.append(squares[1:-1], np.inf))


@kernel
def _find_lines(cells: _Cells, first_row: Array, error: Array, level: Array, line: Array) -> None:
    """In three loops, of which the compiler can vectorize two."""
    last_key = cells.by_key.size - 1
    for i in range(line.size):
        key = int(np.float64(error[i]).view(np.int64) >> cells.shift) - cells.first_key
        line[i] = min(max(key, 0), last_key)
    for i in range(line.size):
        cell = cells.by_key[line[i]]
        line[i] = cell + (error[i] > cells.ends[cell])
    for i in range(line.size):
        line[i] += (first_row[i] + level[i]) * cells.ends.size


@kernel
def _interpolate(lines: Array, line: Array, error: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = lines[2 * line[i]] + lines[2 * line[i] + 1] * error[i]


def bind_lookup(
    view: SchedulerView,
    terminals: slice,
    squares: Array,
    tables: Array,
    table_of: Array,
    out: Array,
) -> Call:
    """`tables` is (tables, levels, nodes), and `table_of` picks one for each of the terminals."""
    error, level, out = (
        flat(array[:, terminals]) for array in (view.squared_error, view.level, out)
    )
    first_row = np.repeat(table_of * tables.shape[1], view.replications).astype(np.int32)
    slopes = np.diff(tables) / np.diff(squares)
    lines = np.stack([tables[..., :-1] - slopes * squares[:-1], slopes], axis=-1)
    line = np.zeros(out.size, np.int32)
    find = bind(_find_lines, _cells(squares), first_row, error, level, line)
    return chain(find, bind(_interpolate, lines.ravel(), line, error, out))
