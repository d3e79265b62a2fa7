"""Which samples wait at a terminal. One stays until it is acknowledged or replaced."""

from typing import Annotated, NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.native import either
from cosim.compute.products import bind_copy_where
from cosim.compute.sparse import BEFORE_FIRST, list_true, new_places, next_true
from cosim.compute.stages import chain
from cosim.errors import InputError
from cosim.inputs.parameters import whole
from cosim.packets.cells import NO_CELL, Cells, layers, new_cells, no_cells, release, take
from cosim.packets.flight import NO_PACKET, NO_STAMP, Flight, Stamp, first_due, no_stamps
from cosim.packets.picks import Picks, add, clear, new_picks, positions
from cosim.packets.stores import new_store
from cosim.protocols.plant import Plant, sampler_of
from cosim.protocols.traffic import Offer, Queue, QueueInputs

MAX_CAPACITY = 10_000


@kernel
def _keep_newest(
    now: Array, fresh: Array, believed: Array, newest: Array, stamp: Array, length: Array
) -> None:
    slot = Stamp(now[0])
    for i in range(stamp.size):
        taken = either(fresh[i], slot, newest[i])
        waits = taken > believed[i]
        newest[i], stamp[i], length[i] = taken, taken if waits else NO_STAMP, waits


class Newest(Queue):
    """A new sample replaces the one that waits.

    A sample's stamp is the slot in which it was taken. The terminal has something to send while::

        stamp of its newest sample > stamp of the sample that it believes the controller to hold

    Examples
    --------
    This is the default queue:

    >>> from plants.scalar import Wiener
    >>> Wiener(sampling={"kind": "periodic", "period": 5}).queue.kind
    'newest'
    """

    def start(self, inputs: QueueInputs) -> Offer:
        newest, stamp = no_stamps(2, inputs.fresh.size)
        known = (inputs.flight.now, inputs.fresh, inputs.believed_stamp)
        keep = bind(_keep_newest, *known, newest, stamp, inputs.length)
        if inputs.on_demand:
            return Offer(inputs.measurement, stamp, keep)
        sample = inputs.measurement.copy(order="F")
        replace = bind_copy_where(inputs.fresh, inputs.measurement, sample)
        return Offer(sample, stamp, chain(replace, keep), step=inputs.prediction.bind_step(sample))


class _Line(NamedTuple):
    """For each terminal, a linked list of cells from the oldest sample to the newest."""

    cells: Cells
    stamp: Array
    """(cells, terminals): the slot in which each sample was taken."""
    behind: Array
    """(cells, terminals): the cell of the next newer sample, or NO_CELL."""
    on_its_way: Array
    """(cells, terminals): whether it is taken to be delivered until its fate is known."""
    oldest: Array
    newest: Array
    offered: Array
    """(terminals,): the cell of the oldest sample that is not on its way."""
    length: Array
    places: Array
    """Scratch space for a list of terminals."""


@kernel
def _append(line: _Line, i: int, stamp: int) -> int:
    cell = take(line.cells, i)
    line.stamp[cell, i], line.behind[cell, i], line.on_its_way[cell, i] = stamp, NO_CELL, False
    if line.length[i]:
        line.behind[line.newest[i], i] = cell
    else:
        line.oldest[i] = cell
    line.newest[i] = cell
    line.length[i] += 1
    return cell


@kernel
def _join(
    now: Array, fresh: Array, active: Array, line: _Line, joined: Picks, drops: Array
) -> None:
    clear(joined, 0)
    for k in range(list_true(fresh, line.places)):
        i = line.places[k]
        if active[i] and line.length[i] < len(line.stamp):
            add(joined, _append(line, i, now[0]), i)
        else:
            drops[i] += active[i]


@kernel
def _find_next(
    line: _Line, waits: Array, offered: Picks, stamp: Array, length_total: Array
) -> None:
    clear(offered, 0)
    for i in range(stamp.size):
        waits[i], stamp[i] = line.length[i] > 0, NO_STAMP
        length_total[i] += line.length[i]
    for k in range(list_true(waits, line.places)):
        i = line.places[k]
        cell = line.oldest[i]
        while cell != NO_CELL and line.on_its_way[cell, i]:
            cell = line.behind[cell, i]
        if cell != NO_CELL:
            line.offered[i], stamp[i] = cell, line.stamp[cell, i]
            add(offered, cell, i)


@kernel
def _leave(line: _Line, i: int, ahead: int, cell: int) -> None:
    if ahead == NO_CELL:
        line.oldest[i] = line.behind[cell, i]
    else:
        line.behind[ahead, i] = line.behind[cell, i]
    if line.newest[i] == cell:
        line.newest[i] = ahead
    line.length[i] -= 1
    release(line.cells, cell, i)


@kernel
def _settle(flight: Flight, assumes_delivery: bool, line: _Line) -> None:
    for packet in positions(flight.packets):
        i = flight.packets.terminal[packet]
        line.on_its_way[line.offered[i], i] = assumes_delivery
    packet = first_due(flight.settlements, flight.now[0])
    while packet != NO_PACKET:
        i = flight.packets.terminal[packet]
        stamp, ahead, cell = flight.stamp[packet], NO_CELL, line.oldest[i]
        while cell != NO_CELL and line.stamp[cell, i] < stamp:
            ahead, cell = cell, line.behind[cell, i]
        if cell != NO_CELL and line.stamp[cell, i] == stamp:
            line.on_its_way[cell, i] = False
            if flight.confirmed[packet]:
                _leave(line, i, ahead, cell)
        packet = flight.settlements.following[packet]


@kernel
def _flush(finished: Array, line: _Line) -> None:
    i, rest = next_true(finished, BEFORE_FIRST, 0)
    while i < finished.size:
        while line.length[i]:
            _leave(line, i, NO_CELL, line.oldest[i])
        i, rest = next_true(finished, i, rest)


class Fifo(Queue):
    """Samples leave in the order in which they arose. One that finds the queue full is dropped.

    The number n of samples in a terminal's queue moves in each slot as::

        n <- min(n + arrivals, capacity)    before the scheduler picks
        n <- n − confirmed deliveries       once the sender learns of them

    A lost sample is sent again. Without a `capacity`, the queue is stable only if samples arise
    more slowly than they are delivered. Kaul, Yates and Gruteser (2012) study the age behind such a
    queue.

    Examples
    --------
    >>> from plants.queues import Fifo
    >>> from plants.scalar import Wiener
    >>> source = Wiener(sampling={"kind": "bernoulli", "probability": 0.2}, queue=Fifo(capacity=8))
    >>> source.queue.depth()
    8
    """

    keeps_order = True

    capacity: Annotated[int, whole(1, MAX_CAPACITY)] | None = None
    """The most samples, with those not yet acknowledged; a queue that never fills if left out."""

    @property
    def unlimited(self) -> bool:  # type: ignore[override]
        return self.capacity is None

    def depth(self) -> int:
        return self.capacity or MAX_CAPACITY

    def check(self, plant: Plant) -> None:
        if sampler_of(plant).on_demand:
            problem = 'fifo has no meaning with sampling = "on-demand", under which nothing waits'
            raise InputError(f"{problem}; use periodic or bernoulli sampling")

    def start(self, inputs: QueueInputs) -> Offer:
        batch, flight = inputs.fresh.size, inputs.flight
        shape = (self.depth(), batch)
        line = _Line(
            cells=new_cells(*shape),
            stamp=layers(*shape, dtype=Stamp),
            behind=layers(*shape, dtype=np.int32),
            on_its_way=layers(*shape, dtype=bool),
            oldest=no_cells(batch),
            newest=no_cells(batch),
            offered=no_cells(batch),
            length=inputs.length,
            places=new_places(batch),
        )
        store = new_store(line.cells, inputs.prediction)
        joined, offered, waits = new_picks(batch), new_picks(batch), np.zeros(batch, bool)
        sample, stamp = inputs.measurement.copy(order="F"), no_stamps(batch)
        drops = inputs.total("drop_rate")
        prepare = chain(
            bind(_join, flight.now, inputs.fresh, inputs.active, line, joined, drops),
            store.bind_put(joined, inputs.measurement),
            bind(_find_next, line, waits, offered, stamp, inputs.total("queue_length")),
            store.bind_get(offered, sample),
        )
        settle = bind(_settle, flight, inputs.assumes_delivery, line)
        flush = bind(_flush, inputs.finished, line)
        return Offer(sample, stamp, prepare, settle, store.step, flush)
