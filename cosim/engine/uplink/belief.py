"""What a terminal believes that its controller holds."""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.native import either
from cosim.compute.sparse import BEFORE_FIRST, next_true
from cosim.compute.stages import chain
from cosim.engine.plant_loop import PlantLoop
from cosim.engine.uplink.payload import Payload
from cosim.packets.cells import NO_CELL, Cells, hold, layers, no_cells, release, take
from cosim.packets.flight import NO_PACKET, NO_STAMP, Flight, Stamp, first_due
from cosim.packets.picks import Picks, add, clear, entries, new_picks
from cosim.packets.stores import SampleStore
from cosim.protocols.signalling import Signalling


class _Grounds(NamedTuple):
    """The belief rests on the newest packet that is sure, or is counted while in flight."""

    cell: Array
    stamp: Array
    sure_cell: Array
    sure_stamp: Array
    counted: Array
    """For each cell, the stamp of its packet while that is counted; else NO_STAMP."""
    changed: Picks


@kernel
def _rest_on(grounds: _Grounds, i: int, cell: int, stamp: int) -> None:
    if grounds.cell[i] != cell:
        add(grounds.changed, cell, i)
    grounds.cell[i], grounds.stamp[i] = cell, stamp


@kernel
def _count_sent(flight: Flight, grounds: _Grounds) -> None:
    for packet in entries(flight.packets):
        cell, i = flight.packets.cell[packet], flight.packets.terminal[packet]
        stamp = grounds.counted[cell, i] = flight.stamp[packet]
        if stamp > grounds.stamp[i]:
            _rest_on(grounds, i, cell, stamp)


@kernel
def _fall_back(cells: Cells, grounds: _Grounds, i: int) -> None:
    best, stamp = grounds.sure_cell[i], grounds.sure_stamp[i]
    for cell in range(cells.ever_used[i]):
        counted = grounds.counted[cell, i]
        best, stamp = either(counted > stamp, np.int32(cell), best), max(counted, stamp)
    _rest_on(grounds, i, best, stamp)


@kernel
def _learn(
    flight: Flight,
    signalling: tuple[bool, bool],
    grounds: _Grounds,
    acknowledged: Array,
    lost: Array,
) -> None:
    assumes_delivery, hears = signalling
    clear(grounds.changed, 0)
    if assumes_delivery:
        _count_sent(flight, grounds)
    for i in range(lost.size):
        acknowledged[i] = lost[i] = False
    packet = first_due(flight.settlements, flight.now[0])
    while packet != NO_PACKET:
        cell, i = flight.packets.cell[packet], flight.packets.terminal[packet]
        stamp, confirmed = flight.stamp[packet], flight.confirmed[packet]
        grounds.counted[cell, i] = NO_STAMP
        acknowledged[i] |= confirmed and hears != 0
        lost[i] |= not confirmed
        if confirmed and stamp > grounds.sure_stamp[i]:
            hold(flight.cells, cell, i)
            release(flight.cells, grounds.sure_cell[i], i)
            grounds.sure_cell[i], grounds.sure_stamp[i] = cell, stamp
            if stamp >= grounds.stamp[i]:
                _rest_on(grounds, i, cell, stamp)
        elif grounds.cell[i] == cell:
            _fall_back(flight.cells, grounds, i)
        packet = flight.settlements.following[packet]


@kernel
def _begin_anew(slot: Array, finished: Array, cells: Cells, grounds: _Grounds) -> None:
    clear(grounds.changed, 0)
    i, rest = next_true(finished, BEFORE_FIRST, 0)
    while i < finished.size:
        if grounds.sure_cell[i] == NO_CELL:
            grounds.sure_cell[i] = take(cells, i)
            grounds.counted[grounds.sure_cell[i], i] = NO_STAMP
        grounds.cell[i] = grounds.sure_cell[i]
        grounds.stamp[i] = grounds.sure_stamp[i] = slot[0]
        add(grounds.changed, grounds.cell[i], i)
        i, rest = next_true(finished, i, rest)


class Belief:
    def __init__(
        self,
        loop: PlantLoop,
        payload: Payload,
        flight: Flight,
        store: SampleStore,
        signalling: Signalling,
    ) -> None:
        batch, terminals = loop.terminals.age.size, loop.terminals
        grounds = _Grounds(
            cell=no_cells(batch),
            stamp=np.zeros(batch, Stamp),
            sure_cell=no_cells(batch),
            sure_stamp=np.zeros(batch, Stamp),
            counted=layers(*flight.cells.holders.shape, dtype=Stamp),
            changed=new_picks(flight.cells.holders.size),
        )
        self.stamp, self.estimate = grounds.stamp, payload.estimate.copy(order="F")
        adopt = store.bind_get(grounds.changed, self.estimate)
        habits = (signalling.assumes_delivery, signalling.hears)
        learn = bind(_learn, flight, habits, grounds, terminals.acknowledged, terminals.lost)
        self.update = chain(learn, adopt)
        self.step = payload.prediction.bind_step(self.estimate)
        # A start or a restart is an acknowledged delivery in the slot before.
        share = chain(store.bind_put(grounds.changed, payload.estimate), adopt)
        self.restart = chain(
            bind(_begin_anew, flight.now, loop.finished, flight.cells, grounds), share
        )
        chain(
            bind(_begin_anew, flight.now - 1, np.ones(batch, bool), flight.cells, grounds), share
        )()
