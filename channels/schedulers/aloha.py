"""Slotted ALOHA on K sub-channels."""

import numpy as np

from channels.schedulers.blind import decay_at_chance
from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage, chain
from cosim.inputs.parameters import Share
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import COLLIDES, SENDS, SILENT, Scheduler, SchedulerView


@kernel
def _collide(uniform: Array, active: Array, chance: float, users: Array, decision: Array) -> None:
    terminals, replications = uniform.shape
    for r in range(replications):
        for subchannel in range(users.size):
            users[subchannel] = 0
        # Given that it is below the chance, the draw is uniform again, and picks the sub-channel.
        for n in range(terminals):
            if active[n, r] and uniform[n, r] < chance:
                users[int(uniform[n, r] / chance * users.size)] += 1
        for n in range(terminals):
            decision[n, r] = SILENT
            if active[n, r] and uniform[n, r] < chance:
                alone = users[int(uniform[n, r] / chance * users.size)] == 1
                decision[n, r] = SENDS if alone else COLLIDES


class Aloha(Scheduler):
    """Each terminal transmits at random on a random sub-channel; two on one collide."""

    contention, reads_errors = True, False

    probability: Share | None = None
    """Of transmitting in a slot; K/N, which gives the most deliveries, if left out."""

    def _chance(self, fleet: Fleet) -> float:
        return self.probability or fleet.subchannels / fleet.terminals

    def outage_decay(self, fleet: Fleet) -> Array:
        chance = self._chance(fleet)
        alone = (1 - chance / fleet.link.subchannels) ** (fleet.terminals - 1)
        return decay_at_chance(fleet, chance * alone)

    def start(self, view: SchedulerView) -> Call:
        uniform, decision = view.zeros(), view.zeros(np.uint8)
        users = zeros(view.fleet.link.subchannels, dtype=np.int32)
        chance = self._chance(view.fleet)
        collide = bind(_collide, uniform.T, view.active.T, chance, users, decision.T)
        return Stage(chain(view.stream.uniform(uniform), collide), decision)
