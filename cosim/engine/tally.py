"""Adding up the blocks of one scheduler at one point."""

import numpy as np

from cosim.compute.arrays import Array
from cosim.engine.summary import Summary


class Tally:
    """Blocks are added in the order of their numbers, so round-off does not depend on timing."""

    def __init__(self) -> None:
        self.overflowed = False
        self.terminals: dict[str, Array] = {}
        self.trace: dict[str, Array] = {}
        self._pieces: dict[tuple[str, str], list[Array]] = {}
        self._waiting: dict[int, Summary] = {}
        self._next_block = 0

    def add(self, block: int, summary: Summary) -> None:
        self._waiting[block] = summary
        while self._next_block in self._waiting:
            for key, values in self._waiting.pop(self._next_block).items():
                section, _, name = key.partition("/")
                if section == "overflowed":
                    self.overflowed |= bool(values.any())
                elif section == "terminals":
                    with np.errstate(all="ignore"):
                        self.terminals[name] = self.terminals.get(name, 0) + values
                elif section == "trace":
                    self.trace[name] = values
                else:
                    self._pieces.setdefault((section, name), []).append(values)
            self._next_block += 1

    def joined(self, section: str) -> dict[str, Array]:
        """The `replications`, `drift` or `extremes` arrays of all blocks, side by side."""
        chosen = {name: parts for (at, name), parts in self._pieces.items() if at == section}
        return {name: np.concatenate(parts, axis=-1) for name, parts in chosen.items()}
