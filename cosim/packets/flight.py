"""Packets, from their sending until they have arrived and their sender has settled them.

To *settle* a packet is to conclude that it arrived, and so is *confirmed*, or that it is lost.

A packet's content is in a cell of its terminal. Its number is its place in a log, which has a row
for each slot of a round trip and is filled in the order of sending. Two timetables list, for each
coming slot, the packets that arrive and those whose fate the sender settles. So a slot does the
same work whatever the delay.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.sparse import list_true, new_places
from cosim.compute.stages import Call
from cosim.packets.cells import Cells, hold, layers, new_cells, release, take
from cosim.packets.picks import Picks, add, clear, new_picks

NO_PACKET = -1
Stamp = np.int32
"""The slot in which a packet's content was made. 32 bits fit the longest run, and vectorize."""
NO_STAMP = -(2**31)


def no_stamps(*shape: int) -> Array:
    return np.full(shape, NO_STAMP, Stamp)


class Fates(NamedTuple):
    """What becomes of the packet that each terminal sends in this slot."""

    through: Array
    """Sent, and going to arrive."""
    failed: Array
    """Sent, but lost or collided."""
    delay: Array
    """The slots until it arrives."""
    confirmed: Array
    """Whether the sender will conclude that it arrived."""
    settled_after: Array
    """The slots until the sender settles it."""


class Timetable(NamedTuple):
    """A linked list of packets for each coming slot."""

    first: Array
    """The first packet of slot t, or NO_PACKET, at t modulo the length."""
    following: Array
    """For each packet, the next one of its slot, or NO_PACKET."""


class Flight(NamedTuple):
    """The packets of one plant entry. `stamp` and `confirmed` have an element for each packet."""

    now: Array
    cells: Cells
    packets: Picks
    """The whole log. Its span is the packets that were sent in this slot."""
    stamp: Array
    confirmed: Array
    arrivals: Timetable
    settlements: Timetable


def new_flight(now: Array, batch: int, longest_round_trip: int) -> Flight:
    slots = longest_round_trip + 1

    def timetable() -> Timetable:
        return Timetable(np.full(slots, NO_PACKET, np.int32), layers(slots * batch, dtype=np.int32))

    return Flight(
        now=now,
        cells=new_cells(slots + 1, batch),  # A belief keeps one past its round trip.
        packets=new_picks(slots * batch),
        stamp=layers(slots * batch, dtype=Stamp),
        confirmed=layers(slots * batch, dtype=bool),
        arrivals=timetable(),
        settlements=timetable(),
    )


@kernel
def first_due(table: Timetable, slot: int) -> int:
    """A packet that is due, or NO_PACKET. `table.following` leads from each to the next."""
    return table.first[slot % len(table.first)]


@kernel
def _post(table: Timetable, today: int, wait: int, packet: int) -> None:
    """List a packet for `wait` slots after the present one, whose row is `today`."""
    row = today + wait
    row -= len(table.first) * (row >= len(table.first))
    table.following[packet], table.first[row] = table.first[row], packet


@kernel
def _launch(fates: Fates, stamp: Array, sends: Array, senders: Array, flight: Flight) -> None:
    today = flight.now[0] % len(flight.arrivals.first)
    clear(flight.packets, today * stamp.size)
    for i in range(stamp.size):
        sends[i] = fates.through[i] | fates.failed[i]
    for k in range(list_true(sends, senders)):
        i = senders[k]
        cell = take(flight.cells, i)
        packet = add(flight.packets, cell, i)
        flight.stamp[packet], flight.confirmed[packet] = stamp[i], fates.confirmed[i]
        _post(flight.settlements, today, fates.settled_after[i], packet)
        if fates.through[i]:
            hold(flight.cells, cell, i)
            _post(flight.arrivals, today, fates.delay[i], packet)


def bind_launch(flight: Flight, fates: Fates, stamp: Array) -> Call:
    """Return the call that logs this slot's packets, and enters them in the timetables.

    Each gets a cell, which is held until it is settled and, if it gets through, until it arrives.
    """
    return bind(
        _launch, fates, stamp, zeros(stamp.size, dtype=bool), new_places(stamp.size), flight
    )


@kernel
def _clear(table: Timetable, flight: Flight) -> None:
    packet = first_due(table, flight.now[0])
    while packet != NO_PACKET:
        release(flight.cells, flight.packets.cell[packet], flight.packets.terminal[packet])
        packet = table.following[packet]
    table.first[flight.now[0] % len(table.first)] = NO_PACKET


@kernel
def _land(flight: Flight) -> None:
    _clear(flight.arrivals, flight)
    _clear(flight.settlements, flight)


def bind_landing(flight: Flight) -> Call:
    """Forget what was due in this slot, after every part has read it."""
    return bind(_land, flight)
