"""How often a user's metric took each value, in memory that does not grow with the slots.

A whole number below 2^17 in size has a bin of its own. Any other value's bin is its sign, its
exponent and seven bits of its mantissa, so a bin is at most 1/128 of its values wide. Each bin also
keeps its least and its largest value, so one that holds a single value is exact at any scale.

Replications are counted in GROUPS groups. These are independent, and so give the intervals.
"""

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.native import either
from cosim.compute.stages import Call, chain
from cosim.compute.streams import Strand
from cosim.engine.own_meters import Meter

GROUPS = 16
"""A multiple of the number of strands, so that no group spans two."""
_DROPPED_BITS, _SCALED_BINS, _WHOLE_LIMIT = 45, 2**19, 2**17
_ZERO, _NOT_COUNTED = _SCALED_BINS + _WHOLE_LIMIT, _SCALED_BINS + 2 * _WHOLE_LIMIT
BIN, LEAST, LARGEST, FIRST_COUNT = range(4)
"""The columns of a table, which has a row for each bin. Its counts are by half, then by group."""


@kernel
def _find_cells(values: Array, bits: Array, counted: Array, groups: Array, cells: Array) -> None:
    """Find each value's cell in the flat table of counts: its bin times GROUPS, plus its group."""
    for i in range(values.size):
        whole = np.int32(either(abs(values[i]) < _WHOLE_LIMIT, values[i], 0.0))
        scaled = np.int32(np.uint64(bits[i]) >> np.uint64(_DROPPED_BITS))
        own = np.int32(whole + _ZERO)
        found = either(whole == values[i], own, scaled)
        cells[i] = either(counted[i], found, np.int32(_NOT_COUNTED)) * GROUPS + groups[i]


@kernel
def _count(values: Array, cells: Array, counts: Array, ends: Array, seen: Array) -> None:
    """The ends of a bin that has not been seen are 0, which lies in no bin but its own."""
    for i in range(values.size):
        cell, value = np.uint64(cells[i]), values[i]
        counts[cell] += 1
        at = np.int64(cell // np.uint64(GROUPS))
        if not ends[2 * at] <= value <= ends[2 * at + 1]:
            least, largest = (ends[2 * at], ends[2 * at + 1]) if seen[at] else (value, value)
            ends[2 * at], ends[2 * at + 1] = min(value, least), max(value, largest)
            seen[at] = True


def groups_of(replications: int, strand: Strand) -> Array:
    """The group of each replication of a strand."""
    return ((strand.first + strand.step * np.arange(replications)) % GROUPS).astype(np.uint8)


class Histogram:
    """That of one metric in one block. `note` is the call for the end of each slot."""

    def __init__(self, meters: list[Meter], groups: Array) -> None:
        # The system gives memory only to the few pages that are written.
        self._counts = np.zeros((_NOT_COUNTED + 1, GROUPS), np.int64)
        self._ends, self._seen = np.zeros((_NOT_COUNTED + 1, 2)), np.zeros(_NOT_COUNTED + 1, bool)
        self._seen[_ZERO] = True
        self._halves: list[Array] = []
        self.note = chain(*(self._bind(meter, groups) for meter in meters))

    def _bind(self, meter: Meter, groups: Array) -> Call:
        values, cells = meter.values, zeros(meter.values.size, dtype=np.uint32)
        groups = np.tile(groups, values.size // groups.size)
        return chain(
            bind(_find_cells, values, values.view(np.int64), meter.counted, groups, cells),
            bind(_count, values, cells, self._counts.ravel(), self._ends.ravel(), self._seen),
        )

    def end_half(self) -> None:
        """Put aside the counts of the half of the run that has just ended."""
        seen = np.flatnonzero(self._seen[:-1])
        counts = np.zeros((len(seen), 2, GROUPS))
        counts[:, len(self._halves)], self._counts[seen] = self._counts[seen], 0
        # A NaN comes from a divergence, and so counts as infinite.
        ends = np.where(np.isnan(self._ends[seen]), np.inf, self._ends[seen])
        table = np.column_stack([seen, ends, counts.reshape(-1, 2 * GROUPS)])
        self._halves.append(table[counts.any(axis=(1, 2))])

    def table(self) -> Array:
        return merged_tables(self._halves)


def merged_tables(tables: list[Array]) -> Array:
    """Counts are whole, so the order of the tables changes no bit."""
    rows = np.concatenate(tables)
    rows = rows[np.argsort(rows[:, BIN], kind="stable")]
    firsts = np.unique(rows[:, BIN], return_index=True)[1]
    if not len(firsts):
        return rows
    ends = (
        np.minimum.reduceat(rows[:, LEAST], firsts),
        np.maximum.reduceat(rows[:, LARGEST], firsts),
    )
    return np.column_stack(
        [rows[firsts, BIN], *ends, np.add.reduceat(rows[:, FIRST_COUNT:], firsts)]
    )


def counts_in(table: Array) -> Array:
    """A table's counts, as (bins, 2 halves, GROUPS)."""
    return table[:, FIRST_COUNT:].reshape(-1, 2, GROUPS)


def after_replications(table: Array, earlier: int) -> Array:
    """A block's table, with its groups numbered as if so many replications had come before."""
    counts = np.roll(counts_in(table), earlier, axis=-1)
    return np.column_stack([table[:, :FIRST_COUNT], counts.reshape(-1, 2 * GROUPS)])
