"""What is known of all terminals before a run starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from cosim.compute.arrays import Array, read_only
from cosim.protocols.link import Link, success_of
from cosim.protocols.plant import Plant


@dataclass(frozen=True, eq=False)
class Fleet:
    """The plants on one uplink. Arrays hold one value for each terminal."""

    plants: tuple[Plant, ...]
    link: Link

    @cached_property
    def terminals(self) -> int:
        return sum(plant.count for plant in self.plants)

    @property
    def subchannels(self) -> int:
        """K, or N if there are sub-channels to spare."""
        return min(self.link.subchannels, self.terminals)

    @cached_property
    def slices(self) -> list[slice]:
        """The terminals of each plant entry."""
        ends = accumulate(plant.count for plant in self.plants)
        return [slice(end - plant.count, end) for plant, end in zip(self.plants, ends, strict=True)]

    @cached_property
    def success(self) -> Array:
        return read_only(success_of(self.link, self.terminals))

    @cached_property
    def mean_weight(self) -> Array:
        return self.per_terminal(lambda plant: plant.context.mean())

    @cached_property
    def error_variance(self) -> Array:
        """Σ_d σ_d², the scaled variance that one slot adds to the error a terminal sees."""
        return self.per_terminal(lambda p: (p.sensor or p.predictor).error_variance(p))

    def per_terminal(self, value_of: Callable[[Plant], float]) -> Array:
        values = np.array([value_of(plant) for plant in self.plants], dtype=float)
        return read_only(np.repeat(values, [plant.count for plant in self.plants]))

    def stretched(self, factor: float) -> "Fleet":
        if factor == 1:
            return self
        return Fleet(tuple(plant.stretched(factor) for plant in self.plants), self.link)
