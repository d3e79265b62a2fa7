"""One plant's downlink as a finite chain, whose events hold the fates of the commands in flight."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.protocols.link import LinkChain


class Fate(NamedTuple):
    """What becomes of one command. `is_heard` says whether its acknowledgement gets back."""

    delay: int | None
    """None if the command is lost."""
    is_heard: bool


LOST = Fate(None, False)
DownlinkEvent = tuple[Fate, ...]
"""The fates of the commands sent 0, 1, ... slots ago, up to the longest delay."""


@dataclass(frozen=True)
class DownlinkModel:
    """A downlink whose acknowledgements take no time.

    A state of its chain is that of the link, with the fates of the earlier commands that may still
    be in flight.

    Attributes
    ----------
    delays
        The probability of each delay, from 0 to the longest.
    success
        The long-run chance that a command gets through, on which the controller's guess rests.
    ack_success
        The chance that the acknowledgement of an arrival is heard.
    is_instant
        Whether the controller learns a command's fate as it sends it.
    """

    chain: LinkChain
    delays: tuple[float, ...]
    success: float
    ack_success: float
    is_instant: bool

    @property
    def _is_drawn_on_arrival(self) -> bool:
        """With a constant delay nobody knows a fate earlier, so the chain need not either."""
        return not any(self.delays[:-1]) and not self.is_instant

    @property
    def start(self) -> tuple[int, DownlinkEvent]:
        return 0, (LOST,) * (len(self.delays) - 1)

    def moves(
        self, state: tuple[int, DownlinkEvent]
    ) -> Iterator[tuple[float, tuple[int, DownlinkEvent], DownlinkEvent]]:
        was, earlier = state
        for link, p_link in enumerate(self.chain.transitions[was]):
            through = self.chain.success[link][0]
            fates = {LOST: 1 - through}
            for delay, chance in enumerate(self.delays):
                fates[Fate(delay, True)] = through * chance * self.ack_success
                fates[Fate(delay, False)] = through * chance * (1 - self.ack_success)
            for fate, chance in fates.items():
                if self._is_drawn_on_arrival:
                    yield p_link * chance, (link, earlier), (*earlier, fate)
                else:
                    yield p_link * chance, (link, (fate, *earlier)[:-1]), (fate, *earlier)

    def true_chances(self, fate: Fate) -> Array:
        """For each delay, 1 if the command has it, and otherwise 0."""
        return np.array([float(delay == fate.delay) for delay in range(len(self.delays))])

    def believed_chances(self, fate: Fate, waited: int) -> Array:
        """The controller's probability of each delay, `waited` slots after it sent the command.

        An acknowledgement reveals the delay. Until one comes, Bayes' rule gives, with p the chance
        of getting through and q that of being heard::

            P(delay = k | silence) = m_k / (1 − p + Σ m),    m_k = p delays[k] (1 − q 1{k ≤ waited})
        """
        if self.is_instant or (fate.is_heard and fate.delay is not None and fate.delay <= waited):
            return self.true_chances(fate)
        is_due = np.arange(len(self.delays)) <= waited
        unheard = self.success * np.array(self.delays) * (1 - self.ack_success * is_due)
        return unheard / ((unheard.sum() + 1 - self.success) or 1)


PERFECT = DownlinkModel(LinkChain(((1.0,),), ((1.0,),)), (1.0,), 1.0, 1.0, is_instant=False)
