"""The link protocol: which packets get through, and how late."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from cosim.compute.arrays import Array, zeros
from cosim.compute.stages import Call, Stage, View, nothing
from cosim.errors import InputError
from cosim.inputs.component import Component, Settings, validated
from cosim.inputs.parameters import Count, Distribution, check_length, whole

MAX_DELAY = 1000
_whole_slots = whole(0, MAX_DELAY)


class RandomDelay(Settings):
    """A delay drawn independently for each packet."""

    values: tuple[Annotated[int, _whole_slots], ...]
    probabilities: Distribution

    @model_validator(mode="after")
    def _lengths_match(self) -> Self:
        check_length(self.probabilities, "probabilities", self.values, "values")
        return self


def _delay(given: Any) -> int | RandomDelay:
    if isinstance(given, Mapping | RandomDelay):
        return validated(RandomDelay, given)
    return int(_whole_slots.func(given))  # type: ignore[call-arg]


@dataclass(eq=False)
class LinkView(View):
    replications: int
    terminals: int

    def zeros(self, dtype: type = float) -> Array:
        """A new (replications, terminals) array."""
        return zeros(self.replications, self.terminals, dtype=dtype)

    def tiled(self, per_terminal: Array) -> Array:
        """One value for each terminal, repeated over the replications."""
        out = zeros(self.replications, self.terminals, dtype=per_terminal.dtype)
        out[:] = per_terminal
        return out


class Link(Component):
    """The radio link of every terminal. Its state moves whether or not a terminal transmits."""

    family = "links"
    memoryless: ClassVar[bool] = False

    subchannels: Count = 1
    """K: how many terminals can transmit in one slot."""
    delay: Annotated[int | RandomDelay, PlainValidator(_delay)] = 0
    """Slots until a packet arrives, or { values, probabilities }."""

    @abstractmethod
    def success_probability(self, terminals: int) -> Array | float:
        """The long-run success probability of each terminal, which the schedulers assume."""

    @abstractmethod
    def start(self, view: LinkView) -> Call:
        """Return a function that gives a (replications, terminals) mask of the good links."""

    def check(self, terminals: int, slots: int) -> None:
        """Raise an InputError if the link cannot serve this many terminals and slots."""

    def warnings(self, terminals: int, slots: int) -> list[str]:
        return []

    def outage_decay(self, terminals: int) -> Array:
        """d such that n losses in a row have a probability of order d^n; 0 where unknown."""
        success = np.broadcast_to(self.success_probability(terminals), terminals)
        return np.asarray(1 - success if self.memoryless else success == 0, dtype=float)

    def longest_delay(self) -> int:
        return max(self.delay.values) if isinstance(self.delay, RandomDelay) else self.delay

    def is_memoryless_and_instant(self) -> bool:
        """Whether this is the paper's link, which its theorems and the solvers assume."""
        return self.memoryless and not self.longest_delay()

    def start_delays(self, view: LinkView) -> Stage:
        """The delay of a packet sent in this slot, for each replication and terminal."""
        delays = view.zeros(np.int64)
        if not isinstance(self.delay, RandomDelay):
            delays[:] = self.delay
            return Stage(nothing, delays)
        values, edges = np.array(self.delay.values), np.cumsum(self.delay.probabilities)[:-1]
        uniform = view.zeros()
        draw = view.stream.child("delays").uniform(uniform)

        def run() -> None:
            draw()
            delays[:] = values[np.searchsorted(edges, uniform, side="right")]

        return Stage(run, delays)


def success_of(link: Link, terminals: int) -> Array:
    """The link's success probabilities, checked, one for each terminal."""
    success = np.asarray(link.success_probability(terminals), dtype=float)
    if success.shape not in ((), (terminals,)) or not ((success >= 0) & (success <= 1)).all():
        wanted = f"one probability, or {terminals} of them"
        raise InputError(f"{link.title}: success_probability() must return {wanted}")
    return np.full(terminals, success)
