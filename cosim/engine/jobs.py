"""A run cut into blocks, which studies store, and those into strands, which threads share."""

import math
from contextlib import closing
from dataclasses import dataclass

from cosim.compute.streams import MOST_STRANDS, WHOLE, Strand
from cosim.engine.block import Block
from cosim.engine.measurement import Measurement, Report, measure
from cosim.engine.summary import Summary, summarize
from cosim.errors import Unsolved, located
from cosim.scenario.identity import is_built_in
from cosim.scenario.points import Point

BLOCK_ELEMENTS = 8192
"""Large enough that kernels outlast the Python between them, small enough to stay in cache."""
_PACKET_BLOCK_ELEMENTS = 2048  # packets keep more for each terminal, and visit it out of order
_BLOCK_VALUES = 2**23
_FEWEST_STEPS_IN_A_STRAND = 500_000  # fewer would not repay the time to set it up


@dataclass(frozen=True)
class Job:
    point: Point
    scheduler: int
    block: int
    replications: int

    @property
    def terminal_steps(self) -> int:
        slots = self.point.warmup + self.point.scenario.slots
        return slots * self.replications * self.point.fleet.terminals


def block_sizes(point: Point, replications: int) -> list[int]:
    """Replications in each block. Results depend on this, so the number of workers must not."""
    elements = BLOCK_ELEMENTS if point.fleet.mirrors_controllers else _PACKET_BLOCK_ELEMENTS
    most = min(elements // point.fleet.terminals, _BLOCK_VALUES // point.values_per_replication)
    size = math.ceil(replications / math.ceil(replications / max(most, 1)))
    if size > 8:
        size = min(size + -size % 8, most - most % 8)  # whole SIMD vectors
    return [min(size, replications - first) for first in range(0, replications, size)]


def _is_all_ours(job: Job) -> bool:
    scenario = job.point.scenario
    parts = (
        scenario.plants,
        job.point.links,
        scenario.schedulers[job.scheduler],
        job.point.metrics,
    )
    return is_built_in(parts) and all(plant.has_equations for plant in scenario.plants)


def strands_of(job: Job, wanted: int) -> list[Strand]:
    """At least so many, if the block allows it. Only built-in components can be played apart."""
    step = 1
    while step < min(wanted, MOST_STRANDS) and job.replications % (4 * step) == 0:
        if job.terminal_steps < 2 * step * _FEWEST_STEPS_IN_A_STRAND:
            break
        step *= 2
    if step > 1 and _is_all_ours(job):
        return [Strand(first, step) for first in range(step)]
    return [WHOLE]


def play(job: Job, strand: Strand, report: Report = lambda _: None) -> Measurement | None:
    """None if the scheduler's solver has no answer."""
    scenario = job.point.scenario
    with located(file=scenario._file):
        try:
            scheduler = scenario.schedulers[job.scheduler]
            block = Block(job.point, scheduler, job.block, job.replications, strand)
        except Unsolved:
            report(job.terminal_steps // strand.step)
            return None
        with closing(block):
            return measure(block, scenario.record if job.block == strand.first == 0 else 0, report)


def summary_of(strands: list[Measurement | None]) -> Summary:
    played = [strand for strand in strands if strand is not None]
    return summarize(played) if played else {}


def simulate(job: Job) -> Summary:
    return summary_of([play(job, WHOLE)])
