"""Values that follow the clock. They are worked out a stretch at a time, for kernels to read."""

from collections.abc import Callable

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import SLOTS_PER_TABLE, Call, Clock

_AHEAD = 320
"""How far past the present slot a plan can reach."""


@kernel
def _add_row(now: Array, first: Array, table: Array, source: Array, out: Array) -> None:
    row = table[min(max(now[0] - first[0], 0), len(table) - 1)]
    for d in range(len(out)):
        value = row[d]
        for i in range(out.shape[1]):
            out[d, i] = source[d, i] + value


def bind_signal(clock: Clock, over: Callable[[range], Array], source: Array, out: Array) -> Call:
    """out = source + the clock's row, both (batch, size). `over` gives a row for each slot."""
    first, table = np.zeros(1, np.int64), np.zeros((SLOTS_PER_TABLE + _AHEAD, out.shape[1]))

    def load(slot: int) -> None:
        first[0], table[:] = slot, over(range(slot, slot + len(table)))

    clock.at_each_table(load)
    return bind(_add_row, clock.now, first, table, source.T, out.T)
