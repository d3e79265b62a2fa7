"""Playing a block, or a strand of one, from its first slot to its last."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.stages import chain, is_compiled
from cosim.engine.block import Block
from cosim.engine.error_clusters import bind_cluster_count
from cosim.engine.extremes import Extremes
from cosim.engine.histograms import Histogram, groups_of
from cosim.engine.metric_inputs import largest_sound_state
from cosim.engine.recorder import record
from cosim.engine.time_courses import bind_time_course

Outcome = TypeVar("Outcome")
Playing = Generator[int, None, Outcome]
"""It pauses now and then, with the number of terminal-steps that it has played since the last."""
Report = Callable[[int], None]
_ELEMENTS_BETWEEN_PAUSES, _FEWEST_BETWEEN_PAUSES = 2**22, 2**19
_PYTHON_SLOTS_BETWEEN_PAUSES = 256


@dataclass
class Measurement:
    """Sums and states have a row for each replication."""

    applies: dict[str, Array]
    """For each sum, which terminals add to it."""
    terminals: dict[str, Array]
    """For each sum, the terminal that each of its columns stands for."""
    halves: list[tuple[int, dict[str, Array]]] = field(default_factory=list)
    """The slots and the sums of each half of the run."""
    episodes: dict[str, Array] = field(default_factory=dict)
    settling: list[dict[str, Array]] = field(default_factory=list)
    """The scheduler's state in the first and in the last measured slot."""
    extremes: dict[str, Array] = field(default_factory=dict)
    traces: list[dict[str, Array]] = field(default_factory=list)
    histograms: dict[str, Array] = field(default_factory=dict)
    time_courses: dict[str, Array] = field(default_factory=dict)
    clusters: dict[int, Array] = field(default_factory=dict)
    overflowed: bool = False


def to_the_end(playing: Playing[Outcome], report: Report = lambda _: None) -> Outcome:
    while True:
        try:
            steps = next(playing)
        except StopIteration as end:
            return end.value
        report(steps)


def _slots_between_pauses(block: Block, pauses: int) -> int:
    """Alike for a block and its strands, so that those that take turns end together."""
    elements = math.prod(block.shape) * block.stream.strand.step
    even = max(
        (block.point.warmup + block.point.scenario.slots) * elements // pauses,
        _FEWEST_BETWEEN_PAUSES,
    )
    slots = math.ceil(min(even, _ELEMENTS_BETWEEN_PAUSES) / elements)
    if is_compiled(block.slot):
        return slots
    return min(math.ceil(slots / 4), _PYTHON_SLOTS_BETWEEN_PAUSES)


def measure(block: Block, recorded: int, pauses: int = 1) -> Playing[Measurement]:
    """It pauses at least so often, unless the run is very short."""
    slots, stride = block.point.scenario.slots, _slots_between_pauses(block, pauses)
    found = Measurement(
        block.totals.applies | block.episode_totals.applies,
        block.totals.terminals | block.episode_totals.terminals,
    )

    def play(count: int, recorded: int = 0) -> Playing[None]:
        for first in range(0, count, stride):
            size = min(stride, count - first)
            if (kept := min(size, recorded - first)) > 0:
                found.traces.append(record(block, kept))
            block.play(size - max(kept, 0))
            yield size * math.prod(block.shape)

    point, groups = block.point, groups_of(block.shape[0], block.stream.strand)
    yield from play(point.slots_over_time.start)
    for name in (name for name, metric in point.metrics.items() if metric.over_time):
        meters, span = block.own_meters[name], point.slots_over_time
        note, found.time_courses[name] = bind_time_course(meters, groups, block.clock, span)
        block.end_slots_with(note)
    yield from play(point.warmup - point.slots_over_time.start)
    histograms = {
        name: Histogram(block.own_meters[name], groups)
        for name, metric in point.metrics.items()
        if metric.quantile is not None
    }
    found.settling.append(_settling_state(block))
    extremes = Extremes(block)
    block.end_slots_with(chain(extremes.note, *(own.note for own in histograms.values())))
    for entry, loop in enumerate(block.loops):
        if loop.plant.linear_system() is None and loop.plant.kind not in ("cartpole", "markov"):
            note, found.clusters[entry] = bind_cluster_count(loop)
            block.end_slots_with(note)
    for half, count in enumerate((slots // 2, slots - slots // 2)):
        for total in block.totals.sums.values():
            total[:] = 0
        extremes.begin(count)
        yield from play(count, recorded - half * (slots // 2))
        sums = {name: total.copy(order="F") for name, total in block.totals.sums.items()}
        found.halves.append((count, sums))
        found.overflowed |= _overflowed(block)
        for histogram in histograms.values():
            histogram.end_half()
    found.histograms = {name: histogram.table() for name, histogram in histograms.items()}
    found.settling.append(_settling_state(block))
    found.extremes = extremes.found()
    found.clusters = {entry: counts.copy() for entry, counts in found.clusters.items()}
    while left := max((episodes.slots_left() for episodes in block.episodes), default=0):
        block.play(min(left, stride, max(slots // 32, 4)))  # they may all end sooner
        yield 0
    found.episodes = block.episode_totals.sums
    return found


def _settling_state(block: Block) -> dict[str, Array]:
    watched, replications = block.view.watched, block.shape[0]
    return {
        name: np.maximum(watched[name], floor).reshape(replications, -1)
        for name, floor in block.view.settling.items()
    }


def _overflowed(block: Block) -> bool:
    """Whether a state is so large that its noise, and so the error, is lost in round-off."""
    for loop in block.loops:
        limit = largest_sound_state(loop.plant, block.fleet.error_variance[loop.span.start])
        if not (np.abs(loop.state) / loop.plant.scale() < limit).all():
            return True
    return False
