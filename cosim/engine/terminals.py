"""The per-terminal arrays of a block, and the running totals behind the metrics."""

from dataclasses import dataclass, fields

import numpy as np

from cosim.compute.arrays import Array, flat, zeros

START_AGE = 1.0
"""A start or a restart counts like a delivery in the slot before."""


@dataclass(frozen=True)
class Terminals:
    """Each array is (replications, terminals), or flat for the part of one plant entry."""

    squared_error: Array
    urgency: Array
    age: Array
    aoii: Array
    level: Array
    active: Array
    delivered: Array

    @staticmethod
    def create(*shape: int) -> "Terminals":
        types = {"level": np.uint8, "active": bool, "delivered": bool}
        names = [field.name for field in fields(Terminals)]
        terminals = Terminals(*(zeros(*shape, dtype=types.get(name, float)) for name in names))
        terminals.age[:], terminals.active[:] = START_AGE, True
        return terminals

    def part(self, span: slice) -> "Terminals":
        return Terminals(*(flat(getattr(self, field.name)[:, span]) for field in fields(self)))


class Totals:
    """Sums over slots for each replication and terminal, by name."""

    def __init__(self, replications: int, terminals: int) -> None:
        self.shape = (replications, terminals)
        self.sums: dict[str, Array] = {}
        self.applies: dict[str, Array] = {}

    def of(self, name: str, span: slice = slice(None), dtype: type = float) -> Array:
        """The flat part of a sum that these terminals add to."""
        if name not in self.sums:
            self.sums[name] = zeros(*self.shape, dtype=dtype)
            self.applies[name] = np.zeros(self.shape[1], bool)
        self.applies[name][span] = True
        return flat(self.sums[name][:, span])
