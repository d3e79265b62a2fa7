"""The link protocol: which packets get through, how late, and what the scheduler is told."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, field_validator

from cosim.compute.arrays import Array, zeros
from cosim.compute.stages import Call, Stage, View
from cosim.errors import InputError, located
from cosim.inputs.component import Component
from cosim.inputs.inheritance import OnOverride
from cosim.inputs.matrices import Rows
from cosim.inputs.parameters import Count, spread
from cosim.protocols.radio import Mode, read_modes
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
    mode: Array
    """Which of the link's `modes` each terminal uses."""
    sent: Array
    """For a link that `sees_senders`: who transmits in this slot."""
    subchannel: Array
    """Likewise: on which sub-channel each of them does."""
    knowledge: str = "none"
    """Which state the scheduler is to see."""
    told: dict[str, Array] = field(default_factory=dict)
    modes: tuple[Mode, ...] = ()
    """The link's, or a single one that changes nothing."""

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
class ResponsiveStage(Stage):
    """The stage of a link whose outcomes depend on what the terminals do. `run` only draws."""

    respond: Call
    """Once the modes are known: fills the mask, and the chances that are told."""
    decide: Call
    """Once the senders are known: settles the mask."""


@dataclass(frozen=True)
class LinkChain:
    """One terminal's link as a Markov chain."""

    transitions: Rows
    success: Rows
    """For each state, the chance of each attempt at one sample; the last repeats."""


class Link(Component):
    """The radio link of every terminal. Its state moves whether or not a terminal transmits."""

    family, usual_kind = "links", "bernoulli"
    on_override = OnOverride(
        claims=("memoryless", "state_chains", "outage_decay"), shortcuts={"start": ("mode_keys",)}
    )
    memoryless: ClassVar[bool] = False
    counts_attempts: ClassVar[bool] = False
    """If true, a sample is sent again until it is acknowledged, and `view.attempt` counts."""
    sees_senders: ClassVar[bool] = False
    """If true, its function runs after the scheduler, and alone decides each packet's fate."""
    mode_keys: ClassVar[tuple[str, ...]] = ()
    """What a mode may set on this link, besides its energy and its delay."""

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
    own_modes: tuple[Mode, ...] | None = Field(default=None, alias="modes")
    """Ways to send, as tables of success or gain_db, energy, delay and fresh."""

    @field_validator("own_modes", mode="plain")
    @classmethod
    def _read_unless_taken(cls, given: Any) -> Any:
        """A user's class may have a key `modes` of its own."""
        return None if given is None or "modes" in cls.model_fields else read_modes(given)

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
        """The probability of each delay, from 0 to the longest, for a packet that arrives.

        Which modes will be used is not known, so they count alike.
        """
        tables = [delay_chances(delay) for delay in _delays_of(self)]
        longest = max(map(len, tables))
        return np.mean([np.pad(table, (0, longest - len(table))) for table in tables], axis=0)

    def longest_delay(self) -> int:
        return len(self.delay_distribution()) - 1

    def start_delays(self, view: LinkView) -> Stage:
        """The delay of a packet sent in this slot, for each replication and terminal."""
        return draw_delays(self.delay, view.stream.child("delays"), view.zeros(np.int32))


def _delays_of(link: Link) -> list[Any]:
    modes = link.own_modes or (Mode(),)
    return [link.delay if mode.delay is None else mode.delay for mode in modes]


def prices_of(link: Link) -> Array:
    """(modes,): the energy of a packet."""
    return np.array([mode.energy for mode in link.own_modes or (Mode(),)])


def check_modes(link: Link, terminals: int) -> None:
    if link.own_modes and link.subchannel_links():
        raise InputError("do not work with parallel sub-channels; remove one of them", "modes")
    for part in link.subchannel_links():
        if part.own_modes or part.sees_senders:
            raise InputError("modes and capture do not work on parallel sub-channels", "links")
    # A user's link that sees the senders can read all keys of its modes.
    is_own = link.sees_senders and not link.mode_keys
    for number, mode in enumerate(link.own_modes or ()):
        with located(f"modes.{number}"):
            given = (key for key in ("success", "gain_db") if getattr(mode, key) is not None)
            for key in (*given, *["fresh"] * mode.fresh):
                if key not in link.mode_keys and not (is_own and key != "fresh"):
                    keys = ", ".join((*link.mode_keys, "energy", "delay"))
                    raise InputError(
                        f"has no meaning on {link.title}, whose modes take {keys}", key
                    )
            if mode.success is not None:
                spread(mode.success, terminals, "success")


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
