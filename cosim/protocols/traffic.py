"""The protocols of a terminal's sampler and queue: when it has something to send, and what."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.stages import Call, nothing
from cosim.inputs.inheritance import OnOverride
from cosim.packets.flight import Flight
from cosim.packets.stores import Prediction
from cosim.protocols.loop import BatchView, LoopPart, OwningPlant


@dataclass(eq=False)
class SamplerView(BatchView):
    """Here the batch is the entry's terminals, and `count` is their number."""

    plant: OwningPlant
    state: Array
    """(batch, states): the true state."""


class Sampler(LoopPart):
    """Decides when samples arise.

    Examples
    --------
    >>> class WhenFar(Sampler):
    ...     def start(self, view):
    ...         return lambda: abs(view.state[:, 0]) > 1
    """

    family = "samplers"
    on_override = OnOverride(claims=("on_demand", "cycle", "drought_decay"))
    on_demand: ClassVar[bool] = False

    @abstractmethod
    def start(self, view: SamplerView) -> Call:
        """Return a function that gives a mask (batch,) of who takes a sample in this slot."""

    def rate(self, plant: OwningPlant) -> Array:
        """Roughly how many samples each terminal takes in a slot, which sizes the warm-up."""
        return np.ones(plant.terminal_count)

    def for_terminals(self, plant: OwningPlant, terminals: slice) -> Self:
        """The sampler of an entry that holds only some of this one's terminals."""
        return self

    def cycle(self, plant: OwningPlant, terminal: int) -> tuple[float, ...] | None:
        """The chance of a sample in each slot of a cycle, if slots are independent."""
        return None

    def drought_decay(self, plant: OwningPlant) -> Array:
        """d such that n slots without a sample have a probability of order d^n."""
        return 0 * self.rate(plant)


@dataclass(frozen=True)
class QueueInputs:
    """Arrays are (batch,), except for the measurement."""

    measurement: Array
    on_demand: bool
    fresh: Array
    active: Array
    finished: Array
    believed_stamp: Array
    """The newest sample that the terminal believes the controller to have."""
    length: Array
    """The queue keeps here how many samples wait. It starts at 0."""
    assumes_delivery: bool
    flight: Flight
    prediction: Prediction
    total: Callable[[str], Array]
    """Gives the running sum of a metric."""


@dataclass(frozen=True)
class Offer:
    """Each terminal's next packet, and the calls that keep it current."""

    sample: Array
    """(batch, states): its prediction of the present slot."""
    stamp: Array
    """NO_STAMP if there is nothing to send."""
    prepare: Call
    settle: Call = nothing
    """After the sending: takes note of it, and of this slot's acknowledgements."""
    step: Call = nothing
    restart: Call = nothing
    renew: Call = nothing
    """Before the sending: puts the newest sample in the place of one that is given up."""


class Queue(LoopPart):
    """Keeps samples until they are acknowledged or replaced."""

    family = "queues"
    keeps_order: ClassVar[bool] = False
    """If true, a sample that is not worth sending blocks those behind it."""
    unlimited: ClassVar[bool] = False

    @abstractmethod
    def start(self, inputs: QueueInputs) -> Offer: ...

    def depth(self) -> int:
        """The most samples that it holds."""
        return 1
