"""Reading a solved table at each terminal's error and weight level."""

import numpy as np

from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call
from cosim.protocols.scheduler import SchedulerView


@kernel
def _interpolate(
    squares: Array, tables: Array, table_of: Array, error: Array, level: Array, out: Array
) -> None:
    for i in range(out.size):
        cell, width = 0, squares.size - 1
        while width > 1:
            half = width // 2
            cell += half * (squares[cell + half] <= error[i])
            width -= half
        row = tables[table_of[i], level[i]]
        along = (error[i] - squares[cell]) / (squares[cell + 1] - squares[cell])
        out[i] = row[cell] + along * (row[cell + 1] - row[cell])


def bind_lookup(
    view: SchedulerView,
    terminals: slice,
    squares: Array,
    tables: Array,
    table_of: Array,
    out: Array,
) -> Call:
    """`tables` is (tables, levels, nodes), and `table_of` picks one for each of the terminals."""
    arrays = (flat(array[:, terminals]) for array in (view.squared_error, view.level, out))
    chosen = np.repeat(table_of, view.replications).astype(np.int32)
    return bind(_interpolate, squares, np.ascontiguousarray(tables), chosen, *arrays)
