"""One block from its first slot to its summary: the unit that workers run and studies store."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.stages import Call, nothing
from cosim.engine.block import Block
from cosim.engine.extremes import Extremes
from cosim.engine.recorder import record
from cosim.engine.terminals import Totals
from cosim.errors import Unsolved, located
from cosim.scenario.points import Point

BLOCK_ELEMENTS = 8192
"""Large enough that kernels outlast the Python between them, small enough to stay in cache."""
_PACKET_BLOCK_ELEMENTS = 2048  # packets keep more for each terminal, and visit it out of order
_BLOCK_VALUES = 2**23
_ELEMENTS_BETWEEN_REPORTS = 2**20
_ROUND_OFF_LIMIT = 1e12

Summary = dict[str, Array]
"""What is kept of a block, by key:

- `replications/METRIC`: (2 halves of the run, total and exposure, replications)
- `terminals/METRIC`: (total and exposure, terminals)
- `drift/NAME`: a scheduler's state, (first and last measured slot, replications)
- `extremes/ENTRY/METRIC`: see `Extremes.summary`
- `trace/COLUMN`: (slots, terminals)
- `overflowed`: whether a state outgrew floating point

A metric is its total over its exposure: the slots or the episodes that it was summed over.
"""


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


def simulate(job: Job, report: Callable[[int], None] = lambda _: None) -> Summary:
    """Run a block. `report` hears of terminal-steps as they are done, and may raise to stop."""
    scenario = job.point.scenario
    with located(file=scenario._file):
        try:
            block = Block(
                job.point, scenario.schedulers[job.scheduler], job.block, job.replications
            )
        except Unsolved:
            report(job.terminal_steps)
            return {}
        with closing(block):
            return measure(block, scenario.record if job.block == 0 else 0, report)


def measure(block: Block, recorded: int, report: Callable[[int], None]) -> Summary:
    slots, elements = block.point.scenario.slots, math.prod(block.shape)
    summary: Summary = {"overflowed": np.zeros(1, bool)}
    traces: list[dict[str, Array]] = []
    stride = max(1, min(256, _ELEMENTS_BETWEEN_REPORTS // elements))

    def play(count: int, recorded: int = 0, after_each: Call = nothing) -> None:
        for first in range(0, count, stride):
            size = min(stride, count - first)
            if (kept := min(size, recorded - first)) > 0:
                traces.append(record(block, kept))
            block.play(size - max(kept, 0))
            after_each()
            report(size * elements)

    play(block.point.warmup)
    before, extremes = _settling_state(block), Extremes(block)
    for half, count in enumerate((slots // 2, slots - slots // 2)):
        for total in block.totals.sums.values():
            total[:] = 0
        extremes.totals_were_cleared()
        play(count, recorded - half * (slots // 2), extremes.note)
        exposure = count - block.totals.sums.get("idle", np.zeros(block.shape))
        _add(summary, half, block.totals, exposure)
        summary["overflowed"] |= _overflowed(block)
    summary |= extremes.summary()
    for name, state in _settling_state(block).items():
        summary[f"drift/{name}"] = np.stack([before[name], state])

    while any(episodes.any_unfinished() for episodes in block.episodes):
        block.play(4)
        report(0)
    if block.episodes:
        _add(summary, 1, block.episode_totals, block.episode_totals.sums["episodes"])
    for column in traces[0] if traces else ():
        summary[f"trace/{column}"] = np.concatenate([trace[column] for trace in traces])
    return summary


def _add(summary: Summary, half: int, totals: Totals, exposure: Array) -> None:
    replications, terminals = totals.shape
    for name, total in totals.sums.items():
        if name in ("idle", "episodes"):
            continue
        by_replication = summary.setdefault(f"replications/{name}", np.zeros((2, 2, replications)))
        by_terminal = summary.setdefault(f"terminals/{name}", np.zeros((2, terminals)))
        for row, values in enumerate((total, exposure * totals.applies[name])):
            with np.errstate(all="ignore"):
                by_replication[half, row] = values.sum(axis=1, dtype=float)
                by_terminal[row] += values.sum(axis=0, dtype=float)


def _settling_state(block: Block) -> dict[str, Array]:
    watched, replications = block.view.watched, block.shape[0]
    return {
        name: np.maximum(watched[name], floor).reshape(replications, -1).mean(axis=1)
        for name, floor in block.view.settling.items()
    }


def _overflowed(block: Block) -> bool:
    """Whether a state is so large that its noise, and so the error, is lost in round-off."""
    for loop in block.loops:
        noise = math.sqrt(block.fleet.error_variance[loop.span.start])
        limit = _ROUND_OFF_LIMIT * noise if noise and loop.plant.disturbances else 1e150
        if not (np.abs(loop.state) / loop.plant.scale() < limit).all():
            return True
    return False
