"""The largest costs and ages in short stretches of a run, from which their tails are judged."""

import math
from typing import NamedTuple

import numpy as np

from cosim import metrics
from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.native import either
from cosim.compute.stages import chain
from cosim.compute.streams import MOST_STRANDS
from cosim.engine.block import Block
from cosim.engine.own_meters import SIZE
from cosim.features.analyses import SOUND_CONDITIONS
from cosim.protocols.plant import has_episodes

KEPT = 101
_LONGEST_STRETCH, _ELEMENTS_IN_A_STRETCH = 256, 2**20
_TYPICAL_ROWS, _TYPICAL_COLUMNS = 32, 64


class _Costs(NamedTuple):
    total: Array
    before: Array
    stretches: Array
    largest: Array
    """Rising."""
    typical: Array
    """For the first stretches, the cost of every `spacing`-th element."""
    spacing: int


class _Waits(NamedTuple):
    age: Array
    """Of one plant entry, flat, with the replications of a terminal side by side."""
    peak: Array
    """The largest of each so far in this stretch."""
    stretches: Array
    largest: Array
    """Rising."""
    replications: int


@kernel
def _keep(value: float, largest: Array) -> None:
    if value > largest[0]:
        place = 0
        while place + 1 < KEPT and largest[place + 1] < value:
            largest[place] = largest[place + 1]
            place += 1
        largest[place] = value


@kernel
def _note_waits(now: Array, first: Array, end: Array, length: int, waits: _Waits) -> None:
    """A replication counts once in a stretch, since one outage can hold up all its terminals."""
    age, peak = waits.age, waits.peak
    for i in range(age.size):
        peak[i] = either(age[i] > peak[i], age[i], peak[i])
    if (now[0] - first[0]) % length and now[0] != end[0]:
        return
    waits.stretches[0] += 1
    for r in range(waits.replications):
        longest = 0.0
        for i in range(r, peak.size, waits.replications):
            longest, peak[i] = max(longest, peak[i]), 0.0
        _keep(longest, waits.largest)


@kernel
def _note(now: Array, first: Array, end: Array, length: int, costs: _Costs) -> None:
    if (now[0] - first[0]) % length and now[0] != end[0]:
        return
    row, largest = costs.stretches[0], costs.largest
    costs.stretches[0] += 1
    for k in range(costs.typical.shape[1] if row < len(costs.typical) else 0):
        costs.typical[row, k] = costs.total[k * costs.spacing] - costs.before[k * costs.spacing]
    for i in range(costs.total.size):
        _keep(costs.total[i] - costs.before[i], largest)
        costs.before[i] = costs.total[i]


def _costs_of(total: Array, step: int) -> _Costs:
    """The typical elements all lie in a block's first strand, however many it has."""
    spacing = MOST_STRANDS * max(total.size * step // (MOST_STRANDS * _TYPICAL_COLUMNS), 1) // step
    typical = np.zeros((_TYPICAL_ROWS, math.ceil(total.size / spacing)))
    return _Costs(total, total.copy(), np.zeros(1, int), np.full(KEPT, -np.inf), typical, spacing)


def _waits_of(age: Array) -> _Waits:
    return _Waits(flat(age), np.zeros(age.size), np.zeros(1, int), np.full(KEPT, -np.inf), len(age))


class Extremes:
    def __init__(self, block: Block) -> None:
        self._kept: dict[str, _Costs] = {}
        self._waits: dict[str, _Waits] = {}
        self._now, (self._first, self._end) = block.clock.now, np.zeros((2, 1), np.int64)
        moments, step = (
            metrics.those(block.totals.sums, lambda m: m.is_moment),
            block.stream.strand.step,
        )
        for entry, loop in enumerate(block.loops):
            for name in (SIZE + own for own in block.point.metrics):
                if (total := block.totals.kept_for(name, loop.span)) is not None:
                    self._kept[f"{entry}/{name}"] = _costs_of(total, step)
            plant, system = loop.plant, loop.plant.linear_system()
            is_walk = system and not plant.actions and system.a.size == 1 and abs(system.a) <= 1
            is_light = is_walk and SOUND_CONDITIONS.covers(block.fleet, block.scheduler, entry)
            if is_light or plant.has_labelled_states or has_episodes(plant):
                continue
            if system:
                self._waits[f"{entry}/age"] = _waits_of(block.terminals.age[:, loop.span])
            for name in moments:
                if name != "uoi" and (total := block.totals.kept_for(name, loop.span)) is not None:
                    self._kept[f"{entry}/{name}"] = _costs_of(total, step)
        length = min(_LONGEST_STRETCH, _ELEMENTS_IN_A_STRETCH // (math.prod(block.shape) * step))
        timing = (self._now, self._first, self._end, max(length, 1))
        self.note = chain(
            *(bind(_note, *timing, costs) for costs in self._kept.values()),
            *(bind(_note_waits, *timing, waits) for waits in self._waits.values()),
        )
        """For the end of each slot."""

    def begin(self, slots: int) -> None:
        """The totals were cleared, and will now be summed over so many slots."""
        self._first[:], self._end[:] = self._now, self._now + slots
        for costs in self._kept.values():
            costs.before[:] = 0

    def found(self) -> dict[str, Array]:
        """The number of values, their median, and the largest. For ages the median is left 0."""
        found = {}
        for key, costs in self._kept.items():
            stretches = costs.stretches.item()
            with np.errstate(all="ignore"):
                median = np.median(costs.typical[:stretches])
            found[key] = np.array([stretches * costs.total.size, median, *costs.largest])
        for key, waits in self._waits.items():
            found[key] = np.array([waits.stretches.item() * waits.replications, 0, *waits.largest])
        return found


def merged(strands: list[Array]) -> Array:
    largest = np.sort(np.concatenate([found[2:] for found in strands]))[-KEPT:]
    return np.array([sum(found[0] for found in strands), strands[0][1], *largest])
