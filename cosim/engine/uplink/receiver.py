"""The controller's side: it adopts a sample that is newer than what it has."""

from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.products import bind_copy_where
from cosim.compute.stages import Call, chain
from cosim.engine.plant_loop import PlantLoop
from cosim.engine.uplink.payload import Payload
from cosim.packets.cells import NO_CELL, no_cells
from cosim.packets.flight import NO_STAMP, Flight, first_due, next_due, no_stamps
from cosim.packets.stores import Store


@kernel
def _age_or_renew(arrived: Array, after: bool, age: Array, total: Array) -> None:
    for i in range(age.size):
        left = 0.0 if arrived[i] else age[i]
        total[i] += left if after else age[i]
        age[i] = left + 1


def bind_direct_reception(loop: PlantLoop, after: bool) -> Call:
    """For samples that arrive in the slot in which they are taken."""
    terminals = loop.terminals
    return chain(
        bind_copy_where(terminals.arrived, loop.measurement, loop.estimate),
        bind(_age_or_renew, terminals.arrived, after, terminals.age, loop.total("age")),
    )


@kernel
def _collect(flight: Flight, age: Array, arrived: Array, newest: Array, adopted: Array) -> None:
    for i in range(age.size):
        arrived[i], newest[i], adopted[i] = False, NO_STAMP, NO_CELL
    now = flight.now[0]
    cell, i = first_due(flight.arrivals, now)
    while cell != NO_CELL:
        arrived[i] = True
        if flight.stamp[cell, i] > newest[i]:
            newest[i] = flight.stamp[cell, i]
            # The age also shuts out packets from before a restart.
            adopted[i] = cell if now - newest[i] < age[i] else NO_CELL
        cell, i = next_due(flight.arrivals, cell, i)


@kernel
def _age(now: Array, newest: Array, after: bool, age: Array, total: Array) -> None:
    slot = float(now[0])
    for i in range(age.size):
        left = min(age[i], slot - newest[i])
        total[i] += left if after else age[i]
        age[i] = left + 1


class Receiver:
    def __init__(
        self, loop: PlantLoop, payload: Payload, flight: Flight, store: Store, after: bool
    ) -> None:
        terminals, adopted = loop.terminals, no_cells(len(loop.state))
        self.newest = no_stamps(len(loop.state))
        """The stamp of the newest packet that arrived in this slot."""
        self.receive = chain(
            bind(_collect, flight, terminals.age, terminals.arrived, self.newest, adopted),
            store.bind_get(adopted, payload.estimate),
            bind(_age, flight.now, self.newest, after, terminals.age, loop.total("age")),
        )
