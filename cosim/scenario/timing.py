"""How far ahead a plant entry's controller plans, and how far back its receiver may have to go."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.protocols.fleet import Fleet
from cosim.protocols.link import Link, signalling_of
from cosim.protocols.plant import Plant, raw_sensors_of, sampler_of
from cosim.protocols.signalling import Signalling

MAX_COMMAND_DELAY = 100
_WAITS_REMEMBERED = (512, 4096)
_WAITS_IN_SAMPLES = 40


@dataclass(frozen=True)
class CommandLayout:
    """Which slots a command holds actions for. The engine and the exact analysis both read it.

    Planned action j of the command of slot t, counted from 0, is for slot t + lead + j.

    Examples
    --------
    >>> from cosim.scenario.timing import CommandLayout
    >>> layout = CommandLayout(delays=(0, 0.8, 0, 0.2), buffer_length=2)
    >>> layout.lead, layout.planned_actions
    (1, 5)
    """

    delays: tuple[float, ...] = (1.0,)
    """The probability of each delay, from 0 to the longest."""
    buffer_length: int = 0
    """0 unless the actuator is a buffer."""

    @property
    def lead(self) -> int:
        """The shortest delay of a command."""
        return next(delay for delay, chance in enumerate(self.delays) if chance)

    @property
    def planned_actions(self) -> int:
        """The count of planned actions: one for each slot it may arrive in, and the buffer's."""
        return len(self.delays) - self.lead + self.buffer_length

    def chance_just_arrived(self, entry: int) -> float:
        """Given that a planned action is played, the chance that its command has just arrived.

        For planned action j of a buffer it is P(delay = k) / P(delay ≤ k), with k = lead + j. Other
        actuators take an action only from a command that has just arrived.
        """
        if not self.buffer_length:
            return 1.0
        if (delay := self.lead + entry) >= len(self.delays):
            return 0.0
        return self.delays[delay] / sum(self.delays[: delay + 1])


def command_layout(plant: Plant, downlink: Link | None) -> CommandLayout:
    """The layout of a plant entry's commands; a single action if they cross no downlink."""
    if downlink is None or not plant.actions:
        return CommandLayout()
    buffer_length = plant.buffer_length if plant.actuator == "buffer" else 0
    return CommandLayout(tuple(downlink.delay_distribution().tolist()), buffer_length)


@dataclass(frozen=True)
class Timing:
    """The numbers of slots that size a plant entry's commands in flight, and its history."""

    plant: Plant
    fleet: Fleet
    downlink: Link | None
    """None if the plant entry's commands are sure and instant, or it has none."""

    @cached_property
    def signalling(self) -> Signalling:
        return Signalling() if self.downlink is None else signalling_of(self.downlink)

    @property
    def knows_actions(self) -> bool:
        """Whether the controller knows, by the end of each slot, which action was applied."""
        return self.signalling.reveals_arrivals

    @cached_property
    def layout(self) -> CommandLayout:
        return command_layout(self.plant, self.downlink)

    @property
    def lead(self) -> int:
        return self.layout.lead

    @property
    def planned_actions(self) -> int:
        return self.layout.planned_actions

    @property
    def revised(self) -> int:
        """The slots for which a late acknowledgement can change what is known of an action."""
        return self.signalling.longest_answer

    @property
    def commands_kept(self) -> int:
        """How many of its latest commands can still matter to the actuator or the controller."""
        if self.knows_actions and not self.signalling.longest_delay:
            return 1
        return self.lead + self.planned_actions + self.revised

    @property
    def memory(self) -> int:
        """The slots of history for a filter or for late acknowledgements; 0 if there is neither.

        It covers the uplink's round trip and the downlink's latest acknowledgement. If samples can
        wait at the terminal, it also covers 40 mean gaps between them, from 512 to 4,096 slots.
        """
        if not raw_sensors_of(self.plant) and not self.revised:
            return 0
        sampler, waits = sampler_of(self.plant), 0
        if not sampler.on_demand or self.fleet.link.counts_attempts:
            waits = int(
                np.clip(_WAITS_IN_SAMPLES / sampler.rate(self.plant).min(), *_WAITS_REMEMBERED)
            )
        return self.fleet.signalling.round_trip + self.revised + waits + 3

    @property
    def values_per_terminal(self) -> int:
        """The size of the commands in flight and of the history."""
        states, actions = self.plant.states, self.plant.actions
        commands = (self.commands_kept - 1) * (self.planned_actions * actions + 2)
        vectors = 3 * states * (states + 1) if raw_sensors_of(self.plant) else states
        return commands + self.memory * (vectors + actions * (actions + 1))
