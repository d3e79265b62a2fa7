"""Packets from their sending until they have arrived and their sender has drawn its conclusion.

A packet is a cell of its terminal. Two timetables list, for each coming slot, the packets that
arrive and those whose fate the sender settles. So a slot costs the same whatever the delay.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.sparse import BEFORE_FIRST, next_chosen
from cosim.compute.stages import Call
from cosim.packets.cells import NO_CELL, Cells, hold, new_cells, no_cells, release, take

Stamp = np.int32
"""The slot in which a packet's content was made. The longest run fits, and vectors hold many."""
NO_STAMP = -(2**31)


def no_stamps(*shape: int) -> Array:
    return np.full(shape, NO_STAMP, Stamp)


class Fates(NamedTuple):
    """What becomes of the packet that each terminal sends in this slot."""

    through: Array
    failed: Array
    """Sent, but lost or collided."""
    delay: Array
    confirmed: Array
    """Whether the sender will conclude that it arrived."""
    settled_after: Array


class Timetable(NamedTuple):
    """A linked list for each coming slot. An entry is (cell, terminal)."""

    first: Array
    following: Array


class Flight(NamedTuple):
    now: Array
    cells: Cells
    stamp: Array
    confirmed: Array
    arrivals: Timetable
    settlements: Timetable
    launched: Array
    """The cell of the packet that each terminal sent in this slot."""


def new_flight(now: Array, batch: int, longest_round_trip: int) -> Flight:
    # One packet for each slot of the round trip, and one that the sender keeps after it.
    shape = (longest_round_trip + 2, batch)

    def timetable() -> Timetable:
        first = np.full((longest_round_trip + 1, 2), NO_CELL, np.int32)
        return Timetable(first, np.zeros((*shape, 2), np.int32))

    return Flight(
        now=now,
        cells=new_cells(*shape),
        stamp=np.zeros(shape, Stamp),
        confirmed=np.zeros(shape, bool),
        arrivals=timetable(),
        settlements=timetable(),
        launched=no_cells(batch),
    )


@kernel
def first_due(table: Timetable, slot: int) -> tuple[int, int]:
    """The cell and terminal of a packet that is due; the cell is NO_CELL at the list's end."""
    row = slot % len(table.first)
    return table.first[row, 0], table.first[row, 1]


@kernel
def next_due(table: Timetable, cell: int, i: int) -> tuple[int, int]:
    return table.following[cell, i, 0], table.following[cell, i, 1]


@kernel
def _post(table: Timetable, today: int, wait: int, cell: int, i: int) -> None:
    row = today + wait
    row -= len(table.first) * (row >= len(table.first))
    table.following[cell, i, 0], table.following[cell, i, 1] = (
        table.first[row, 0],
        table.first[row, 1],
    )
    table.first[row, 0], table.first[row, 1] = cell, i


@kernel
def _launch(fates: Fates, stamp: Array, flight: Flight) -> None:
    today = flight.now[0] % len(flight.arrivals.first)
    for i in range(stamp.size):
        flight.launched[i] = NO_CELL + (fates.through[i] | fates.failed[i])
    i, rest = next_chosen(flight.launched, BEFORE_FIRST, 0)
    while i < stamp.size:
        cell = flight.launched[i] = take(flight.cells, i)
        flight.stamp[cell, i], flight.confirmed[cell, i] = stamp[i], fates.confirmed[i]
        _post(flight.settlements, today, fates.settled_after[i], cell, i)
        if fates.through[i]:
            hold(flight.cells, cell, i)
            _post(flight.arrivals, today, fates.delay[i], cell, i)
        i, rest = next_chosen(flight.launched, i, rest)


def bind_launch(flight: Flight, fates: Fates, stamp: Array) -> Call:
    return bind(_launch, fates, stamp, flight)


@kernel
def _clear(table: Timetable, slot: int, cells: Cells) -> None:
    cell, i = first_due(table, slot)
    while cell != NO_CELL:
        release(cells, cell, i)
        cell, i = next_due(table, cell, i)
    table.first[slot % len(table.first), 0] = NO_CELL


@kernel
def _land(flight: Flight) -> None:
    _clear(flight.arrivals, flight.now[0], flight.cells)
    _clear(flight.settlements, flight.now[0], flight.cells)


def bind_landing(flight: Flight) -> Call:
    """Forget what was due in this slot, after every part has read it."""
    return bind(_land, flight)
