"""The one slot loop. It advances a block: replications of all terminals under one scheduler."""

from dataclasses import fields
from typing import Any

import numpy as np

from cosim.compute.arrays import read_only
from cosim.compute.stages import Call, Clock, Stage, chain, nothing
from cosim.compute.streams import Stream
from cosim.engine import meters, uplink
from cosim.engine.downlink import Actuator
from cosim.engine.episodes import Episodes, Retirement
from cosim.engine.plant_loop import PlantLoop
from cosim.engine.terminals import Terminals, Totals
from cosim.protocols.link import LinkView
from cosim.protocols.plant import EpisodicPlant
from cosim.protocols.scheduler import LoopView, Scheduler, SchedulerView
from cosim.scenario.points import Point

BEFORE_SCHEDULING, BEFORE_CONTROL, END_OF_SLOT = range(3)


class Block:
    def __init__(self, point: Point, scheduler: Scheduler, index: int, replications: int) -> None:
        self.point, self.scheduler = point, scheduler
        self.fleet = point.fleet.stretched(scheduler.slot_length())
        self.shape = (replications, self.fleet.terminals)
        self.clock, self.stream = Clock(), Stream(point.scenario.seed).child(index)
        self.terminals = Terminals.create(*self.shape)
        self.totals, self.episode_totals = Totals(*self.shape), Totals(*self.shape)
        self.loops = [
            PlantLoop(
                plant, span, self.terminals, self.totals, self.clock, self.stream.child(entry)
            )
            for entry, (plant, span) in enumerate(
                zip(self.fleet.plants, self.fleet.slices, strict=True)
            )
        ]
        measured = range(point.warmup, point.warmup + point.scenario.slots)
        self.episodes = [
            Episodes(loop, loop.plant, measured, self.episode_totals)
            for loop in self.loops
            if isinstance(loop.plant, EpisodicPlant)
        ]
        self.view = self._scheduler_view()
        self.decision = uplink.start_scheduler(scheduler, self.view)
        self._until_pause = self._bind_slot()
        self._slot, self._paused_at = chain(*self._until_pause), END_OF_SLOT

    def _bind_slot(self) -> tuple[Call, Call, Call]:
        """A slot, cut at the pauses in which a trace is recorded or an outside agent acts."""
        loops, (count_idle, wake) = self.loops, self._bind_retirement()
        # 1. The terminal learns the next weight and its error. Metrics are taken.
        weigh = chain(count_idle, *(loop.advance_context for loop in loops))
        observe = chain(*map(meters.bind_observation, loops))
        # 2. The scheduler picks who transmits.
        schedule = self.decision.run
        # 3. The link delivers or drops.
        deliver = chain(self._bind_uplink(), *map(meters.bind_aoii_reset, loops))
        # 4. The controller acts on its estimate.
        control = chain(*(loop.control for loop in loops), self._bind_downlink())
        charge = chain(*map(meters.bind_control_cost, loops))
        # 5. The plant steps with noise, and the predictor without. Finished episodes restart.
        step = chain(*(loop.step for loop in loops))
        restart = chain(*(episodes.finish for episodes in self.episodes), wake)
        return (
            chain(weigh, observe),
            chain(schedule, deliver),
            chain(control, charge, step, restart, self.clock.bind_tick()),
        )

    def play(self, slots: int) -> None:
        """Whole slots, from the end of one."""
        with np.errstate(all="ignore"):  # divergence is reported with the results
            for _ in range(slots):
                self._slot()

    def play_until(self, pause: int) -> None:
        with np.errstate(all="ignore"):
            while True:
                self._paused_at = (self._paused_at + 1) % len(self._until_pause)
                self._until_pause[self._paused_at]()
                if self._paused_at == pause:
                    return

    @property
    def measured(self) -> set[str]:
        """The names of all totals; those that are metrics are listed in `cosim.metrics`."""
        return {*self.totals.sums, *self.episode_totals.sums}

    def _scheduler_view(self) -> SchedulerView:
        loops = []
        for loop in self.loops:
            shape = (self.shape[0], loop.plant.count, loop.plant.states)
            vectors = (
                read_only(a.reshape(shape, order="F")) for a in (loop.measurement, loop.estimate)
            )
            loops.append(LoopView(loop.plant, loop.span, *vectors))
        live: dict[str, Any] = {
            f.name: read_only(getattr(self.terminals, f.name)) for f in fields(self.terminals)
        }
        stream = self.stream.child("scheduler")
        return SchedulerView(self.clock, stream, *self.shape, self.fleet, loops, **live)

    def _link_view(self, purpose: str) -> LinkView:
        return LinkView(self.clock, self.stream.child(purpose), *self.shape)

    def _bind_uplink(self) -> Call:
        link, view, decision = self.fleet.link, self._link_view("link"), self.decision.output
        ideal = self.scheduler.ideal
        good = Stage(nothing, ~view.zeros(bool)) if ideal else uplink.start_link(link, view)
        calls = [
            good.run,
            uplink.bind_transmission(decision, good.output, self.terminals, self.totals),
        ]
        if self.scheduler.contention:
            calls.append(uplink.bind_collision_count(decision, self.terminals, self.totals))
        if ideal or not link.longest_delay():
            return chain(*calls, *map(uplink.bind_instant_reception, self.loops))
        delays = link.start_delays(view)
        lines = [uplink.DelayLine(loop, delays.output, link.longest_delay()) for loop in self.loops]
        return chain(*calls, delays.run, *(line.receive for line in lines))

    def _bind_downlink(self) -> Call:
        link = self.point.scenario.downlink
        if link is None:
            return nothing
        good = uplink.start_link(link, self._link_view("downlink"))
        actuators = [Actuator(loop, good.output) for loop in self.loops if loop.plant.actions]
        return chain(good.run, *(actuator.apply for actuator in actuators))

    def _bind_retirement(self) -> tuple[Call, Call]:
        if not any(episodes.retires for episodes in self.episodes):
            return nothing, nothing
        retirement = Retirement(self.episodes, self.terminals, self.totals)
        return retirement.count_idle, retirement.wake
