"""What a terminal believes that its controller holds."""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.sparse import BEFORE_FIRST, next_chosen, next_true
from cosim.compute.stages import chain
from cosim.engine.plant_loop import PlantLoop
from cosim.engine.uplink.payload import Payload
from cosim.packets.cells import NO_CELL, hold, no_cells, release, take
from cosim.packets.flight import Flight, Stamp, first_due, next_due
from cosim.packets.stores import Store
from cosim.protocols.signalling import Signalling


class _Grounds(NamedTuple):
    """The belief rests on the newest packet that is sure, or is counted while in flight."""

    cell: Array
    stamp: Array
    sure_cell: Array
    sure_stamp: Array
    counted: Array
    changed_to: Array


@kernel
def _rest_on(grounds: _Grounds, i: int, cell: int, stamp: int) -> None:
    if grounds.cell[i] != cell:
        grounds.changed_to[i] = cell
    grounds.cell[i], grounds.stamp[i] = cell, stamp


@kernel
def _count_sent(flight: Flight, assumes_delivery: bool, grounds: _Grounds) -> None:
    for i in range(flight.launched.size):
        grounds.changed_to[i] = NO_CELL
    i, rest = next_chosen(flight.launched, BEFORE_FIRST, 0)
    while assumes_delivery and i < flight.launched.size:
        cell = flight.launched[i]
        grounds.counted[cell, i] = True
        if flight.stamp[cell, i] > grounds.stamp[i]:
            _rest_on(grounds, i, cell, flight.stamp[cell, i])
        i, rest = next_chosen(flight.launched, i, rest)


@kernel
def _fall_back(flight: Flight, grounds: _Grounds, i: int) -> None:
    _rest_on(grounds, i, grounds.sure_cell[i], grounds.sure_stamp[i])
    for cell in range(flight.cells.ever_used[i]):
        if grounds.counted[cell, i] and flight.stamp[cell, i] > grounds.stamp[i]:
            _rest_on(grounds, i, cell, flight.stamp[cell, i])


@kernel
def _learn(
    flight: Flight, hears: bool, grounds: _Grounds, acknowledged: Array, lost: Array
) -> None:
    for i in range(lost.size):
        acknowledged[i] = lost[i] = False
    cell, i = first_due(flight.settlements, flight.now[0])
    while cell != NO_CELL:
        stamp, confirmed = flight.stamp[cell, i], flight.confirmed[cell, i]
        grounds.counted[cell, i] = False
        acknowledged[i] |= confirmed and hears != 0
        lost[i] |= not confirmed
        if confirmed and stamp > grounds.sure_stamp[i]:
            hold(flight.cells, cell, i)
            release(flight.cells, grounds.sure_cell[i], i)
            grounds.sure_cell[i], grounds.sure_stamp[i] = cell, stamp
            if stamp >= grounds.stamp[i]:
                _rest_on(grounds, i, cell, stamp)
        elif grounds.cell[i] == cell:
            _fall_back(flight, grounds, i)
        cell, i = next_due(flight.settlements, cell, i)


@kernel
def _begin_anew(slot: Array, finished: Array, flight: Flight, grounds: _Grounds) -> None:
    for i in range(finished.size):
        grounds.changed_to[i] = NO_CELL
    i, rest = next_true(finished, BEFORE_FIRST, 0)
    while i < finished.size:
        if grounds.sure_cell[i] == NO_CELL:
            grounds.sure_cell[i] = take(flight.cells, i)
        grounds.cell[i] = grounds.changed_to[i] = grounds.sure_cell[i]
        grounds.stamp[i] = grounds.sure_stamp[i] = slot[0]
        i, rest = next_true(finished, i, rest)


class Belief:
    def __init__(
        self,
        loop: PlantLoop,
        payload: Payload,
        flight: Flight,
        store: Store,
        signalling: Signalling,
    ) -> None:
        batch, terminals = len(loop.state), loop.terminals
        grounds = _Grounds(
            cell=no_cells(batch),
            stamp=np.zeros(batch, Stamp),
            sure_cell=no_cells(batch),
            sure_stamp=np.zeros(batch, Stamp),
            counted=np.zeros(flight.stamp.shape, bool),
            changed_to=no_cells(batch),
        )
        self.stamp, self.estimate = grounds.stamp, payload.estimate.copy(order="F")
        adopt = store.bind_get(grounds.changed_to, self.estimate)
        self.update = chain(
            bind(_count_sent, flight, signalling.assumes_delivery, grounds),
            bind(_learn, flight, signalling.hears, grounds, terminals.acknowledged, terminals.lost),
            adopt,
        )
        self.step = payload.prediction.bind_step(self.estimate)
        # A start or a restart is an acknowledged delivery in the slot before.
        share = chain(store.bind_put(grounds.changed_to, payload.estimate), adopt)
        self.restart = chain(bind(_begin_anew, flight.now, loop.finished, flight, grounds), share)
        chain(bind(_begin_anew, flight.now - 1, ~loop.finished, flight, grounds), share)()
