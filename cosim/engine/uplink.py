"""From the scheduler's decisions to the controller's estimates."""

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage, as_stage
from cosim.engine.plant_loop import PlantLoop
from cosim.engine.terminals import Terminals, Totals
from cosim.errors import InputError, blamed_on
from cosim.protocols.link import Link, LinkView
from cosim.protocols.scheduler import COLLIDES, SENDS, SILENT, Scheduler, SchedulerView


def start_scheduler(scheduler: Scheduler, view: SchedulerView) -> Stage:
    """The decisions. Those of a scheduler in plain Python are checked in every slot."""
    with blamed_on(scheduler.title):
        pick = scheduler.start(view)
    if isinstance(pick, Stage):
        return Stage(pick.run, pick.output.view(np.uint8))
    given, decision = view.zeros(), view.zeros(np.uint8)
    produce, budget = as_stage(pick, given, scheduler.title), view.fleet.link.subchannels

    def decide() -> None:
        sends = produce() == SENDS
        if not (sends | (given == SILENT) | ((given == COLLIDES) & scheduler.contention)).all():
            raise InputError(f"{scheduler.title} returned values other than 0 and 1; return a mask")
        if (most := sends.sum(axis=1).max()) > budget:
            problem = f"picked {most} terminals in slot {view.slot}, over its budget of {budget}"
            raise InputError(f"{scheduler.title} {problem}; pick at most view.subchannels")
        decision[:] = given

    return Stage(decide, decision)


def start_link(link: Link, view: LinkView) -> Stage:
    with blamed_on(link.title):
        return as_stage(link.start(view), view.zeros(bool), link.title)


@kernel
def _transmit(
    decision: Array, active: Array, good: Array, through: Array, attempts: Array, deliveries: Array
) -> None:
    for i in range(through.size):
        arrives = active[i] & good[i] & (decision[i] == SENDS)
        through[i] = arrives
        attempts[i] += active[i] & (decision[i] != SILENT)
        deliveries[i] += arrives


@kernel
def _count_collisions(decision: Array, active: Array, collisions: Array) -> None:
    for i in range(collisions.size):
        collisions[i] += active[i] & (decision[i] == COLLIDES)


def bind_transmission(decision: Array, good: Array, terminals: Terminals, totals: Totals) -> Call:
    """Mark in `terminals.delivered` whose packet gets through."""
    counts = (totals.of(name, dtype=np.int32) for name in ("update_rate", "delivery_rate"))
    return bind(
        _transmit, *map(flat, (decision, terminals.active, good, terminals.delivered)), *counts
    )


def bind_collision_count(decision: Array, terminals: Terminals, totals: Totals) -> Call:
    total = totals.of("collision_rate", dtype=np.int32)
    return bind(_count_collisions, flat(decision), flat(terminals.active), total)


@kernel
def _receive(
    sample: Array, arrived: Array, estimate: Array, age: Array, age_total: Array, lag: Array
) -> None:
    for d in range(len(estimate)):
        for i in range(age.size):
            fresh, old = sample[d, i], estimate[d, i]
            estimate[d, i] = fresh if arrived[i] else old
    for i in range(age.size):
        age_total[i] += age[i]
        age[i] = 1.0 if arrived[i] else age[i] + 1.0
    for i in range(lag.size):
        age[i] += lag[i] * arrived[i]


def bind_reception(loop: PlantLoop, sample: Array, arrived: Array, lag: Array) -> Call:
    """Adopt the samples that arrived, `lag` slots after they were taken, and age the others."""
    ages = (loop.terminals.age, loop.total("age"))
    return bind(_receive, sample.T, arrived, loop.estimate.T, *ages, lag)


def bind_instant_reception(loop: PlantLoop) -> Call:
    return bind_reception(loop, loop.measurement, loop.terminals.delivered, zeros(0, dtype=int))


class DelayLine:
    """Packets in flight, and the actions through which a late sample is rolled forward."""

    _NONE = np.iinfo(np.int64).max

    def __init__(self, loop: PlantLoop, delays: Array, longest: int) -> None:
        self.loop, self.delays = loop, flat(delays[:, loop.span])
        self.length, batch = longest + 1, len(loop.state)
        self.samples = zeros(*loop.state.shape, self.length)
        self.actions = zeros(*loop.action.shape, self.length)
        self.arriving = np.full((self.length, batch), self._NONE)
        """For each of the coming slots, the delay of the newest packet that arrives in it."""
        self.rolled, self.action = zeros(*loop.state.shape), zeros(*loop.action.shape)
        self.newer, self.lag = zeros(batch, dtype=bool), zeros(batch, dtype=np.int64)
        self.predict = loop.plant.predictor.bind_step(loop.plant, self.rolled, self.action)
        self.adopt = bind_reception(loop, self.rolled, self.newer, self.lag)

    def receive(self) -> None:
        loop, now = self.loop, self.loop.clock.slot % self.length
        self.samples[..., now], self.actions[..., now - 1] = loop.measurement, loop.action
        sent = np.flatnonzero(loop.terminals.delivered)
        self.arriving[(now + self.delays[sent]) % self.length, sent] = self.delays[sent]

        self.lag[:], self.arriving[now] = self.arriving[now], self._NONE
        loop.terminals.delivered[:] = self.lag != self._NONE
        # The age also shuts out packets from before a restart.
        np.less(self.lag, loop.terminals.age, out=self.newer)
        self.lag[~self.newer] = 0

        self.rolled[:] = loop.estimate
        for lag in range(self.lag.max(), -1, -1):
            np.copyto(self.rolled, self.samples[..., now - lag], where=(self.lag == lag)[:, None])
            if lag:
                self.action[:] = self.actions[..., now - lag]
                self.predict()
        self.adopt()
