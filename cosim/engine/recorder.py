"""A slot-by-slot trace of the first replication of a block."""

import numpy as np

from cosim.compute.arrays import Array
from cosim.engine.block import BEFORE_CONTROL, BEFORE_SCHEDULING, END_OF_SLOT, Block
from cosim.protocols.scheduler import SILENT


def record(block: Block, slots: int) -> dict[str, Array]:
    """Play some slots. Each column is (slots, terminals), NaN where a plant has no such value."""
    replications, terminals = block.shape
    columns: dict[str, Array] = {}

    def keep(name: str, row: int, values: Array | float, span: slice = slice(None)) -> None:
        if name not in columns:
            columns[name] = np.full((slots, terminals), np.nan)
        columns[name][row, span] = values

    for row in range(slots):
        block.play_until(BEFORE_SCHEDULING)
        keep("slot", row, block.clock.slot)
        for loop in block.loops:
            for name in ("state", "estimate", "weight"):
                for d, values in enumerate(getattr(loop, name)[::replications].T):
                    keep(f"{name}_{d}", row, values, loop.span)
        keep("age", row, block.terminals.age[0])
        for name, array in block.view.watched.items():
            keep(f"scheduler_{name}", row, array[0])
        block.play_until(BEFORE_CONTROL)
        keep("transmitted", row, (block.decision.output[0] != SILENT) & block.terminals.active[0])
        keep("delivered", row, block.terminals.delivered[0])
        block.play_until(END_OF_SLOT)
        for episodes in block.episodes:
            keep("failed", row, episodes.failures()[::replications], episodes.loop.span)
    return columns
