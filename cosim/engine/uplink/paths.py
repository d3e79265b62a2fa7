"""The way of one plant entry's samples, put together from the parts that the scenario needs."""

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.products import bind_copy, bind_copy_where
from cosim.compute.stages import Call, View, chain, nothing
from cosim.engine.plant_loop import PlantLoop
from cosim.engine.uplink.belief import Belief
from cosim.engine.uplink.filters import Filters
from cosim.engine.uplink.payload import Payload, stamps_only
from cosim.engine.uplink.receiver import Receiver, bind_direct_reception
from cosim.engine.uplink.retransmission import until_acknowledged
from cosim.packets.flight import NO_STAMP, Fates, Stamp, bind_landing, bind_launch, new_flight
from cosim.packets.stores import new_store
from cosim.protocols.plant import EpisodicPlant, queue_of, raw_outputs_of, sampler_of
from cosim.protocols.signalling import Signalling
from cosim.protocols.traffic import Offer, QueueInputs


class Path:
    """The paper's: a sample is taken, sent, received and acknowledged within one slot."""

    def __init__(self, loop: PlantLoop, after: bool) -> None:
        self.loop = loop
        self.mending, self.believed = loop.measurement, loop.estimate
        """The `measurement` and `estimate` of the scheduler's LoopView."""
        self.prepare: Call = nothing
        self.carry = bind_direct_reception(loop, after)
        self.step = loop.prediction.bind_step(loop.estimate)
        self.restart: Call = nothing

    def believed_age(self) -> Array:
        """Before the scheduling."""
        return self.loop.terminals.age

    def stamps(self) -> tuple[Array, Array]:
        """After it: those of the packets that were offered, and of the newest that arrived."""
        now = np.full(len(self.believed), self.loop.clock.slot)
        return now, now

    def mended(self) -> Array:
        """After it: who now believes that its controller has the packet that it offered."""
        return self.loop.terminals.acknowledged


@kernel
def _assess(
    now: Array,
    offered: Array,
    believed: Array,
    active: Array,
    free_from: Array,
    ready: Array,
    mends: Array,
    known_age: Array,
) -> None:
    slot = Stamp(now[0])
    for i in range(ready.size):
        is_active, own, known = active[i], offered[i], believed[i]
        is_newer = is_active & (own > known)
        ready[i], mends[i] = is_active & (own != NO_STAMP) & (free_from[i] <= slot), is_newer
        known_age[i] = np.int32(own - known if is_newer else 0)


class PacketPath(Path):
    """Sampler, queue, flight, receiver and belief."""

    def __init__(
        self,
        loop: PlantLoop,
        after: bool,
        signalling: Signalling,
        fates: Fates,
        free_from: Array,
        counts_attempts: bool,
    ) -> None:
        self.loop, terminals, batch = loop, loop.terminals, len(loop.state)
        self._flight = flight = new_flight(loop.clock.now, batch, signalling.round_trip)
        is_raw = raw_outputs_of(loop.plant) is not None
        payload = Payload(loop.measurement, loop.estimate, loop.prediction)
        payload = stamps_only(batch) if is_raw else payload
        store = new_store(flight.cells, payload.prediction)
        self._belief = belief = Belief(loop, payload, flight, store, signalling)
        self._receiver = Receiver(loop, payload, flight, store, after)
        sample, offer = self._start_queue(payload, signalling)
        if counts_attempts:
            offer = until_acknowledged(offer, loop, payload, flight)
        self._offer = offer

        mends, stamps = zeros(batch, dtype=bool), (flight.now, offer.stamp, belief.stamp)
        known = (terminals.ready, mends, terminals.known_age)
        assess = bind(_assess, *stamps, terminals.active, free_from, *known)
        self.mending, self.believed = offer.sample, belief.estimate
        show: Call = nothing
        refine: Call = nothing
        predict = payload.prediction.bind_step(payload.estimate)
        if is_raw:
            filters = Filters(loop, flight, offer.stamp, signalling.assumes_delivery)
            self.mending, self.believed = filters.mending, filters.believed
            show, refine, predict = filters.prepare, filters.update, filters.step
        elif offer.sample is not loop.measurement:  # it may be missing, or older than the belief
            self.mending = belief.estimate.copy(order="F")
            keep = bind_copy(belief.estimate, self.mending)
            show = chain(keep, bind_copy_where(mends, offer.sample, self.mending))

        self.prepare = chain(sample, offer.prepare, assess, show)
        self.carry = chain(
            bind_launch(flight, fates, offer.stamp),
            store.bind_put(flight.packets, offer.sample),
            self._receiver.receive,
            belief.update,
            refine,
            offer.settle,
            bind_landing(flight),
        )
        self.step = chain(predict, offer.step, belief.step, store.step)
        restarts = isinstance(loop.plant, EpisodicPlant)
        self.restart = chain(offer.restart, belief.restart) if restarts else nothing

    def _start_queue(self, payload: Payload, signalling: Signalling) -> tuple[Call, Offer]:
        loop, plant = self.loop, self.loop.plant
        sampler = sampler_of(plant)
        fresh = zeros(len(loop.state) // plant.count, plant.count, dtype=bool)
        sample = sampler.start(plant, View(loop.clock, loop.stream.child("samples")), fresh)
        inputs = QueueInputs(
            measurement=payload.measurement,
            on_demand=sampler.on_demand,
            fresh=flat(sample.output),
            active=loop.terminals.active,
            finished=loop.finished,
            believed_stamp=self._belief.stamp,
            assumes_delivery=signalling.assumes_delivery,
            flight=self._flight,
            prediction=payload.prediction,
            total=loop.total,
        )
        return sample.run, queue_of(plant).start(inputs)

    def believed_age(self) -> Array:
        return self.loop.clock.slot - self._belief.stamp

    def stamps(self) -> tuple[Array, Array]:
        return self._offer.stamp, self._receiver.newest

    def mended(self) -> Array:
        return self._belief.stamp == self._offer.stamp
