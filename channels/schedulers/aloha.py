"""Slotted ALOHA on K sub-channels."""

from collections.abc import Callable

import numpy as np

from channels.schedulers.blind import decay_at_chance
from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.matching import UNASSIGNED
from cosim.compute.stages import Call, Stage, chain
from cosim.inputs.parameters import Share
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import (
    COLLIDES,
    SENDS,
    SILENT,
    Assignment,
    Scheduler,
    SchedulerView,
    Turns,
)


@kernel
def _collide(
    uniform: Array, active: Array, chance: float, budget: Array, users: Array, decision: Array
) -> None:
    terminals, replications = uniform.shape
    for r in range(replications):
        free = budget[r]
        for subchannel in range(free):
            users[subchannel] = 0
        # Given that it is below the chance, the draw is uniform again, and picks the sub-channel.
        for n in range(terminals):
            if active[n, r] and uniform[n, r] < chance and free:
                users[int(uniform[n, r] / chance * free)] += 1
        for n in range(terminals):
            decision[n, r] = SILENT
            if active[n, r] and uniform[n, r] < chance and free:
                alone = users[int(uniform[n, r] / chance * free)] == 1
                decision[n, r] = SENDS if alone else COLLIDES


@kernel
def _name_choices(
    uniform: Array, chance: float, budget: Array, free_list: Array, subchannel: Array
) -> None:
    for n in range(len(uniform)):
        for r in range(budget.size):
            subchannel[n, r] = UNASSIGNED
            if uniform[n, r] < chance and budget[r]:
                subchannel[n, r] = free_list[r, int(uniform[n, r] / chance * budget[r])]


class Aloha(Scheduler):
    """Each terminal transmits at random on a random free sub-channel; two on one collide."""

    contention, reads_errors = True, False

    probability: Share | None = None
    """Of transmitting in a slot; K/N, which gives the most deliveries, if left out."""

    def _chance(self, fleet: Fleet) -> float:
        return self.probability or fleet.subchannels / fleet.terminals

    def _chance_alone(self, fleet: Fleet) -> float:
        """Exact if all terminals are always ready, and otherwise the most that it can be."""
        chance, rivals = self._chance(fleet), (fleet.terminals - 1) * fleet.always_ready
        return chance * (1 - chance / fleet.link.subchannels) ** rivals

    def outage_decay(self, fleet: Fleet) -> Array:
        return decay_at_chance(fleet, self._chance_alone(fleet))

    def turns_of(self, fleet: Fleet) -> Callable[[int], Turns] | None:
        if fleet.always_ready or fleet.terminals == 1:
            return lambda _: Turns((self._chance_alone(fleet),))
        return None

    def start(self, view: SchedulerView) -> Call:
        uniform, decision = view.zeros(), view.zeros(np.uint8)
        users = zeros(view.fleet.link.subchannels, dtype=np.int32)
        chance = self._chance(view.fleet)
        collide = bind(_collide, uniform.T, view.active.T, chance, view.budget, users, decision.T)
        decide = chain(view.stream.uniform(uniform), collide)
        if not view.fleet.assigns_subchannels:
            return Stage(decide, decision)
        chosen = view.zeros(np.int32)
        name = bind(_name_choices, uniform.T, chance, view.budget, view.free_list, chosen.T)
        return Assignment(chain(decide, name), decision, chosen)
