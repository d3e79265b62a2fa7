"""Ending, counting and restarting episodes."""

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.sparse import next_true
from cosim.compute.stages import chain
from cosim.engine.plant_loop import PlantLoop
from cosim.engine.terminals import START_AGE, Terminals, Totals
from cosim.protocols.plant import EpisodicPlant


@kernel
def _find_finished(
    failed: Array, active: Array, longest: int, length: Array, finished: Array
) -> None:
    for i in range(length.size):
        length[i] += active[i]
        finished[i] = active[i] & (failed[i] | (length[i] >= longest))


@kernel
def _tally(
    finished: Array,
    played: Array,
    first: int,
    end: int,
    length: Array,
    earned: Array,
    episodes: Array,
    steps: Array,
    returns: Array,
) -> None:
    played[0] += 1
    i = next_true(finished, 0)
    while i < finished.size:
        counts = first <= played[0] - length[i] < end
        episodes[i] += counts
        steps[i] += counts * length[i]
        length[i] = 0
        if earned.size:
            returns[i] += earned[i] if counts else 0.0
            earned[i] = 0.0
        i = next_true(finished, i + 1)


@kernel
def _synchronize(finished: Array, state: Array, estimate: Array, age: Array) -> None:
    i = next_true(finished, 0)
    while i < finished.size:
        age[i] = START_AGE
        for d in range(len(state)):
            estimate[d, i] = state[d, i]
        i = next_true(finished, i + 1)


@kernel
def _clear(finished: Array, count: Array) -> None:
    for i in range(count.size):
        count[i] *= not finished[i]


class Episodes:
    """The episodes of one plant entry. One counts if it begins in the measured slots."""

    def __init__(
        self, loop: PlantLoop, plant: EpisodicPlant, measured: range, totals: Totals
    ) -> None:
        self.loop, self.measured, self.retires = loop, measured, plant.on_failure == "retire"
        run, active, finished = loop.run, loop.terminals.active, loop.finished
        self.length, played = zeros(finished.size, dtype=np.int32), zeros(1, dtype=np.int64)
        counts = [totals.of(name, loop.span) for name in ("episodes", "steps_survived")]
        earned, returns, earn = zeros(0), zeros(0), []
        if (reward := run.reward) is not None:
            earned, returns = zeros(finished.size), totals.of("episode_return", loop.span)
            earn = [lambda: np.add(earned, reward, out=earned, where=active)]
        wrong_for = [loop.terminals.wrong_for, loop.terminals.known_wrong_for]
        wrong_for *= plant.aoii_tolerance is not None
        ended = run.failed if run.ended is None else run.ended
        window = (played, measured.start, measured.stop)
        self.finish = chain(
            *earn,
            bind(_find_finished, ended, active, plant.longest_episode, self.length, finished),
            bind(_tally, finished, *window, self.length, earned, *counts, returns),
            run.restart,
            *([self._park] if self.retires else []),
            bind(_synchronize, finished, loop.state.T, loop.estimate.T, loop.terminals.age),
            *(bind(_clear, finished, count) for count in wrong_for),
        )
        self._parked = loop.state.copy(order="F")
        self.stepped = active.copy()
        """Which plants were active in the last step."""

    def _park(self) -> None:
        """Hold a retired plant at its next starting state."""
        loop, active = self.loop, self.loop.terminals.active
        self.stepped[:] = active
        np.copyto(self._parked, loop.state, where=loop.finished[:, None])
        active[loop.finished] = False
        np.logical_not(active, out=loop.finished)
        np.copyto(loop.state, self._parked, where=loop.finished[:, None])

    def failures(self) -> Array:
        """Which episodes ended in failure in the last step."""
        return self.stepped & self.loop.run.failed

    def any_unfinished(self) -> bool:
        began = self.loop.clock.slot - self.length.astype(np.int64)
        return bool(((began >= self.measured.start) & (began < self.measured.stop)).any())


class Retirement:
    """Wakes the retired plants of a replication when the last of them is done."""

    def __init__(self, episodes: list[Episodes], terminals: Terminals, totals: Totals) -> None:
        self.terminals, self.retiring = terminals, np.zeros(totals.shape[1], bool)
        for entry in episodes:
            self.retiring[entry.loop.span] = entry.retires
        self.idle_slots = totals.of("idle").reshape(totals.shape, order="F")

    def count_idle(self) -> None:
        idle = ~self.terminals.active
        self.idle_slots += idle
        self.terminals.age[idle] = 0

    def wake(self) -> None:
        active = self.terminals.active
        active[~(active & self.retiring).any(axis=1)] = True
