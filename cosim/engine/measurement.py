"""Playing a block, or a strand of one, from its first slot to its last."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.stages import is_compiled
from cosim.engine.block import Block
from cosim.engine.extremes import Extremes
from cosim.engine.recorder import record

Report = Callable[[int], None]
"""Hears of terminal-steps as they are done, and may raise to stop."""
_ELEMENTS_BETWEEN_REPORTS = 2**22
_PYTHON_SLOTS_BETWEEN_REPORTS = 256
_ROUND_OFF_LIMIT = 1e12


@dataclass
class Measurement:
    """Sums and states have a row for each replication."""

    applies: dict[str, Array]
    """For each sum, which terminals add to it."""
    halves: list[tuple[int, dict[str, Array]]] = field(default_factory=list)
    """The slots and the sums of each half of the run."""
    episodes: dict[str, Array] = field(default_factory=dict)
    settling: list[dict[str, Array]] = field(default_factory=list)
    """The scheduler's state in the first and in the last measured slot."""
    extremes: dict[str, Array] = field(default_factory=dict)
    traces: list[dict[str, Array]] = field(default_factory=list)
    overflowed: bool = False


def measure(block: Block, recorded: int, report: Report) -> Measurement:
    slots, elements = block.point.scenario.slots, math.prod(block.shape)
    found = Measurement(block.totals.applies | block.episode_totals.applies)
    stride = max(_ELEMENTS_BETWEEN_REPORTS // elements, 1)
    if not is_compiled(block.slot):
        stride = min(math.ceil(stride / 4), _PYTHON_SLOTS_BETWEEN_REPORTS)

    def play(count: int, recorded: int = 0) -> None:
        for first in range(0, count, stride):
            size = min(stride, count - first)
            if (kept := min(size, recorded - first)) > 0:
                found.traces.append(record(block, kept))
            block.play(size - max(kept, 0))
            report(size * elements)

    play(block.point.warmup)
    found.settling.append(_settling_state(block))
    extremes = Extremes(block)
    block.end_slots_with(extremes.note)
    for half, count in enumerate((slots // 2, slots - slots // 2)):
        for total in block.totals.sums.values():
            total[:] = 0
        extremes.begin(count)
        play(count, recorded - half * (slots // 2))
        sums = {name: total.copy(order="F") for name, total in block.totals.sums.items()}
        found.halves.append((count, sums))
        found.overflowed |= _overflowed(block)
    found.settling.append(_settling_state(block))
    found.extremes = extremes.found()
    while any(episodes.any_unfinished() for episodes in block.episodes):
        block.play(4)
        report(0)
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
        noise = math.sqrt(block.fleet.error_variance[loop.span.start])
        limit = _ROUND_OFF_LIMIT * noise if noise and loop.plant.disturbances else 1e150
        if not (np.abs(loop.state) / loop.plant.scale() < limit).all():
            return True
    return False
