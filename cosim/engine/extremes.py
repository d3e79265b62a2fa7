"""The largest costs of short stretches of a run, from which the weight of their tail is judged."""

import numpy as np

from cosim import metrics
from cosim.compute.arrays import Array, flat
from cosim.engine.block import Block
from cosim.protocols.plant import EpisodicPlant

KEPT = 101
_TYPICAL_ROWS, _TYPICAL_COLUMNS = 32, 64


class _Largest:
    def __init__(self, total: Array) -> None:
        self.total, self.before = total, total.copy()
        self.count, self.largest = 0, np.full(KEPT, -np.inf)
        self.typical: list[Array] = []

    def note(self) -> None:
        added = self.total - self.before
        self.before[:], self.count = self.total, self.count + added.size
        self.largest = np.sort(np.append(self.largest, added[added > self.largest[0]]))[-KEPT:]
        if len(self.typical) < _TYPICAL_ROWS:
            self.typical.append(added[:: max(added.size // _TYPICAL_COLUMNS, 1)].copy())


class Extremes:
    def __init__(self, block: Block) -> None:
        self._kept: dict[str, _Largest] = {}
        moments = metrics.those(block.totals.sums, lambda metric: metric.is_moment)
        for entry, loop in enumerate(block.loops):
            plant, system = loop.plant, loop.plant.linear_system()
            is_walk = system and not plant.actions and system.a.size == 1 and abs(system.a) <= 1
            if is_walk or plant.has_labelled_states or isinstance(plant, EpisodicPlant):
                continue
            for name in moments:
                if name != "uoi" and block.totals.applies[name][loop.span.start]:
                    total = flat(block.totals.sums[name][:, loop.span])
                    self._kept[f"{entry}/{name}"] = _Largest(total)

    def totals_were_cleared(self) -> None:
        for kept in self._kept.values():
            kept.before[:] = 0

    def note(self) -> None:
        """Call it after each stretch."""
        with np.errstate(all="ignore"):
            for kept in self._kept.values():
                kept.note()

    def summary(self) -> dict[str, Array]:
        """Columns of the number of stretches, their median, and the largest."""
        with np.errstate(all="ignore"):
            return {
                f"extremes/{key}": np.array(
                    [kept.count, np.median(np.concatenate(kept.typical)), *kept.largest]
                )[:, None]
                for key, kept in self._kept.items()
                if kept.count
            }
