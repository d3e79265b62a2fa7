"""Slotted ALOHA on K sub-channels."""

from collections.abc import Callable

import numpy as np

from channels.schedulers.blind import decay_at_chance
from channels.schedulers.claims import seated_in_order
from cosim.compute.arrays import Array
from cosim.compute.kernels import bind, kernel
from cosim.compute.matching import UNASSIGNED
from cosim.compute.native import either
from cosim.compute.stages import Call, Stage, chain
from cosim.inputs.parameters import Share
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import COLLIDES, SENDS, Scheduler, Turns
from cosim.protocols.scheduler_view import SchedulerView


@kernel
def _choose(uniform: Array, active: Array, chance: float, budget: Array, choice: Array) -> None:
    """Given that it is below the chance, the draw is uniform again, and picks a sub-channel."""
    for n in range(len(uniform)):
        for r in range(budget.size):
            draw, free = uniform[n, r], np.int32(budget[r])
            sends = active[n, r] & (draw < chance) & (free > 0)
            choice[n, r] = either(sends, np.int32(draw / chance * free), np.int32(UNASSIGNED))


@kernel
def _collide(choice: Array, users: Array, decision: Array) -> None:
    """`users` has a first row for those who do not send, so that nothing branches."""
    for k in range(len(users)):
        for r in range(users.shape[1]):
            users[k, r] = 0
    for n in range(len(choice)):
        for r in range(choice.shape[1]):
            users[choice[n, r] + 1, r] += 1
    for n in range(len(choice)):
        for r in range(choice.shape[1]):
            outcome = SENDS if users[choice[n, r] + 1, r] == 1 else COLLIDES
            decision[n, r] = outcome * (choice[n, r] != UNASSIGNED)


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
        chance = self._chance(fleet) if fleet.retires else self._chance_alone(fleet)
        return decay_at_chance(fleet, chance)

    def turns_of(self, fleet: Fleet) -> Callable[[int], Turns] | None:
        if fleet.always_ready or fleet.terminals == 1:
            return lambda _: Turns((self._chance_alone(fleet),))
        return None

    def start(self, view: SchedulerView) -> Call:
        uniform, choice, decision = view.zeros(), view.zeros(np.int32), view.zeros(np.uint8)
        users = np.zeros((view.fleet.link.subchannels + 1, view.replications), np.int32)
        chance = self._chance(view.fleet)
        decide = chain(
            view.stream.uniform(uniform),
            bind(_choose, uniform.T, view.active.T, chance, view.budget, choice.T),
            bind(_collide, choice.T, users, decision.T),
        )
        if not view.fleet.assigns_subchannels:
            return Stage(decide, decision)
        return seated_in_order(view, Stage(decide, decision), choice)
