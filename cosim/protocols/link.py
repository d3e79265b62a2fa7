"""The link protocol: which packets get through, how late, and what the scheduler is told."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.stages import Call, Stage, View
from cosim.errors import InputError
from cosim.inputs.component import Component
from cosim.inputs.inheritance import OnOverride
from cosim.inputs.matrices import Rows
from cosim.inputs.parameters import Count
from cosim.protocols.signalling import (
    Ack,
    Acknowledgement,
    Delay,
    Signalling,
    delay_chances,
    draw_delays,
)


@dataclass(eq=False)
class FleetView(View):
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


@dataclass(eq=False)
class LinkView(FleetView):
    attempt: Array
    """For a link that `counts_attempts`: how often each terminal's next sample has been sent."""
    knowledge: str = "none"
    """Which state the scheduler is to see."""
    told: dict[str, Array] = field(default_factory=dict)

    def tell(self, *, present: Array | None = None, previous: Array | None = None) -> None:
        """Name arrays (replications, terminals) that the link updates in place in each slot.

        They hold the chance of delivery in this slot, given the link's present or previous state.
        """
        for name, chance in (("present", present), ("previous", previous)):
            if chance is None:
                continue
            shape = (self.replications, self.terminals)
            if not isinstance(chance, np.ndarray) or chance.shape != shape:
                raise InputError(f"tell({name}=...) needs an array of the shape {shape}")
            self.told[name] = chance


@dataclass(frozen=True)
class LinkChain:
    """One terminal's link as a Markov chain."""

    transitions: Rows
    success: Rows
    """For each state, the chance of each attempt at one sample; the last repeats."""


class Link(Component):
    """The radio link of every terminal. Its state moves whether or not a terminal transmits."""

    family, usual_kind = "links", "bernoulli"
    on_override = OnOverride(claims=("memoryless", "state_chains", "outage_decay"))
    memoryless: ClassVar[bool] = False
    counts_attempts: ClassVar[bool] = False
    """If true, a sample is sent again until it is acknowledged, and `view.attempt` counts."""

    subchannels: Count = 1
    """K: how many terminals can transmit in one slot."""
    delay: Delay = 0
    """Slots until a packet arrives, or { values, probabilities }."""
    occupies: bool = False
    """Whether a packet holds its sub-channel and its terminal until it arrives."""
    ack: Ack = "on-arrival"
    """When the sender learns a packet's fate: on-arrival, instant, none or { success, delay }."""
    in_flight: Literal["assume-delivered", "ignore"] = "assume-delivered"
    """What a terminal makes of a packet until it learns its fate: assume-delivered or ignore."""
    knowledge: Literal["none", "previous", "present"] = "none"
    """Which state of the link the scheduler sees: none, previous or present."""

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

    def subchannel_links(self) -> tuple["Link", ...]:
        """One for each sub-channel, if they differ."""
        return ()

    def state_chains(self, terminals: int) -> list[LinkChain] | None:
        """One for each terminal, if the link is such a chain."""
        if not self.memoryless:
            return None
        return [LinkChain(((1.0,),), ((p,),)) for p in success_of(self, terminals).tolist()]

    def outage_decay(self, terminals: int) -> Array:
        """d such that n losses in a row have a probability of order d^n; 0 where unknown."""
        success = np.broadcast_to(self.success_probability(terminals), terminals)
        return np.asarray(1 - success if self.memoryless else success == 0, dtype=float)

    def delay_distribution(self) -> Array:
        """The probability of each delay, from 0 to the longest, for a packet that arrives."""
        return delay_chances(self.delay)

    def longest_delay(self) -> int:
        return len(self.delay_distribution()) - 1

    def start_delays(self, view: LinkView) -> Stage:
        """The delay of a packet sent in this slot, for each replication and terminal."""
        return draw_delays(self.delay, view.stream.child("delays"), view.zeros(np.int32))


def success_of(link: Link, terminals: int) -> Array:
    """The link's success probabilities, checked, one for each terminal."""
    success = np.asarray(link.success_probability(terminals), dtype=float)
    if success.shape not in ((), (terminals,)) or not ((success >= 0) & (success <= 1)).all():
        wanted = f"one probability, or {terminals} of them"
        raise InputError(f"{link.title}: success_probability() must return {wanted}")
    return np.full(terminals, success)


def signalling_of(link: Link) -> Signalling:
    # Only exact values count: a user's link may have a key of its own by one of these names.
    longest = link.longest_delay()
    answer = link.ack if isinstance(link.ack, Acknowledgement) else Acknowledgement()
    is_prompt = answer.success == 1 and not longest and len(delay_chances(answer.delay)) == 1
    tells = link.knowledge == "present" or (link.knowledge == "previous" and not link.memoryless)
    return Signalling(
        answer=None if is_prompt or link.ack in ("instant", "none") else answer,
        hears=link.ack != "none",
        assumes_delivery=link.in_flight != "ignore",
        occupies=link.occupies is True and longest > 0,
        knowledge=link.knowledge if tells else "none",
        longest_delay=longest,
    )
