"""The controller's end of the uplink, which adopts any sample that is newer than what it has.

With s the newest stamp among the packets that arrive in slot t, the age follows::

    age after the deliveries = min(age, t - s)
    age in the next slot     = that + 1

The array of ages holds the next slot's as soon as the deliveries are done. The metric takes the age
before or after them, as `after` says.
"""

from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.products import bind_copy_where
from cosim.compute.stages import Call, chain
from cosim.engine.plant_loop import PlantLoop
from cosim.engine.uplink.payload import Payload
from cosim.packets.flight import NO_PACKET, NO_STAMP, Flight, first_due, no_stamps
from cosim.packets.picks import Picks, add, clear, new_picks
from cosim.packets.stores import SampleStore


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
        bind(_age_or_renew, terminals.arrived, after, terminals.age, loop.traffic_total("age")),
    )


@kernel
def _collect(flight: Flight, age: Array, arrived: Array, newest: Array, adopted: Picks) -> None:
    """Mark who had an arrival, find its newest stamp, and list the packets to adopt."""
    for i in range(age.size):
        arrived[i], newest[i] = False, NO_STAMP
    clear(adopted, 0)
    now = flight.now[0]
    packet = first_due(flight.arrivals, now)
    while packet != NO_PACKET:
        i, stamp = flight.packets.terminal[packet], flight.stamp[packet]
        arrived[i] = True
        if stamp > newest[i]:
            newest[i] = stamp
            if now - stamp < age[i]:  # This also shuts out packets from before a restart.
                add(adopted, flight.packets.cell[packet], i)
        packet = flight.arrivals.following[packet]


@kernel
def _age(now: Array, newest: Array, after: bool, age: Array, total: Array) -> None:
    slot = float(now[0])
    for i in range(age.size):
        left = min(age[i], slot - newest[i])
        total[i] += left if after else age[i]
        age[i] = left + 1


class Receiver:
    """For packets that may be late or out of order. `receive` is the call for each slot."""

    def __init__(
        self, loop: PlantLoop, payload: Payload, flight: Flight, store: SampleStore, after: bool
    ) -> None:
        terminals, adopted = loop.terminals, new_picks(flight.stamp.size)
        self.newest = no_stamps(terminals.age.size)
        """The stamp of the newest packet that arrived in this slot."""
        self.receive = chain(
            bind(_collect, flight, terminals.age, terminals.arrived, self.newest, adopted),
            store.bind_get(adopted, payload.estimate),
            bind(_age, flight.now, self.newest, after, terminals.age, loop.traffic_total("age")),
        )
