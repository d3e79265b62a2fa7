"""One plant's downlink as a finite chain, whose events hold the fates of the commands in flight."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.protocols.link import LinkChain


class Fate(NamedTuple):
    delay: int | None
    """None if the command is lost."""
    is_heard: bool


LOST = Fate(None, False)
DownlinkEvent = tuple[Fate, ...]
"""Of the commands sent 0, 1, ... slots ago, up to the longest delay."""


@dataclass(frozen=True)
class DownlinkModel:
    """Its answers are never late."""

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
        """Of each delay."""
        return np.array([float(delay == fate.delay) for delay in range(len(self.delays))])

    def believed_chances(self, fate: Fate, waited: int) -> Array:
        """Of each delay, given the answers that came up to so many slots after the sending."""
        if self.is_instant or (fate.is_heard and fate.delay is not None and fate.delay <= waited):
            return self.true_chances(fate)
        is_due = np.arange(len(self.delays)) <= waited
        unheard = self.success * np.array(self.delays) * (1 - self.ack_success * is_due)
        return unheard / ((unheard.sum() + 1 - self.success) or 1)


PERFECT = DownlinkModel(LinkChain(((1.0,),), ((1.0,),)), (1.0,), 1.0, 1.0, is_instant=False)
