"""One terminal's uplink as a finite chain, whose events say which sample the receiver adopts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from cosim.protocols.link import LinkChain
from cosim.protocols.scheduler import Turns
from cosim.protocols.signalling import Signalling, delay_chances

_DONE = -1


class UplinkEvent(NamedTuple):
    is_sampled: bool
    """Whether the terminal takes a new sample in this slot."""
    adopted: int | None
    """How many slots ago the packet that the receiver adopts was sent; None if there is none."""


class _Sender(NamedTuple):
    settles_in: int | None = None
    """The slots until the last attempt is confirmed or times out.

    It is None while there is a sample to send, and _DONE once that counts as delivered.
    """
    confirmed: bool = False
    """Whether the last attempt will count as delivered then."""
    attempt: int = 0
    """Under harq, how often this sample has been sent."""
    busy_for: int = 0
    """The slots for which a packet still occupies the terminal."""


class _State(NamedTuple):
    phase: int
    """The slot within the common cycle of turns and samples."""
    link: int
    place: int
    """How many other terminals have to deliver before this one is served: see `Turns.line`."""
    sender: _Sender
    arrivals: tuple[int | None, ...]
    """For each coming slot, the delay of a packet that arrives in it and is not overtaken."""


@dataclass(frozen=True)
class UplinkModel:
    """One terminal's sampler, turns, link and acknowledgements.

    Attributes
    ----------
    samples
        The chance of a new sample in each slot of a cycle.
    delays
        The probability of each delay, from 0 to the longest.
    ack_success
        The chance that the acknowledgement of an arrival is heard.
    """

    chain: LinkChain
    turns: Turns
    samples: tuple[float, ...]
    delays: tuple[float, ...]
    signalling: Signalling
    ack_success: float
    is_harq: bool

    @property
    def _is_timed(self) -> bool:
        """Whether answers decide what is sent. Otherwise a sample is as good as always resent."""
        waits = self.signalling.assumes_delivery or self.signalling.answer is None
        return self.is_harq or (self.samples != (1.0,) and (waits or self.signalling.occupies))

    @property
    def _shift(self) -> int:
        """A constant delay only shifts the arrivals, so a packet's fate is drawn as it arrives."""
        is_constant = not any(self.delays[:-1]) and not self.signalling.occupies
        return (
            len(self.delays) - 1
            if is_constant and self.samples == (1.0,) and not self.is_harq
            else 0
        )

    @property
    def start(self) -> _State:
        return _State(0, 0, 0, _Sender(), (None,) * (len(self.delays) - self._shift))

    def moves(self, state: _State) -> Iterator[tuple[float, _State, UplinkEvent]]:
        """Yield the probability, next state and event of each way in which a slot can go.

        The link moves, a sample may arise, and the terminal may transmit, in that order.
        """
        cycle, shift = self.turns.cycle, self._shift
        phase = (state.phase + 1) % math.lcm(len(cycle), len(self.samples))
        fresh = self.samples[state.phase % len(self.samples)] if state.sender.attempt == 0 else 0.0
        turn = cycle[state.phase % len(cycle)] if state.place == 0 else 0.0
        for link, p_link in enumerate(self.chain.transitions[state.link]):
            for is_sampled, p_sample in _possible((True, fresh), (False, 1 - fresh)):
                sender = _Sender(busy_for=state.sender.busy_for) if is_sampled else state.sender
                for chance, delay, sent in self._attempts(sender, self.chain.success[link], turn):
                    arrivals = state.arrivals
                    if delay is not None:
                        overtaken = (None,) * (len(arrivals) - delay + shift - 1)
                        arrivals = (*arrivals[: delay - shift], delay, *overtaken)
                    event = UplinkEvent(is_sampled, arrivals[0])
                    for place, p_place in self._places(state.place, delay is not None):
                        following = _State(
                            phase, link, place, self._later(sent), (*arrivals[1:], None)
                        )
                        yield p_link * p_sample * chance * p_place, following, event

    def _attempts(
        self, sender: _Sender, success: tuple[float, ...], turn: float
    ) -> Iterator[tuple[float, int | None, _Sender]]:
        """The chance, the delay of a packet that gets through, and the sender afterwards."""
        if sender.settles_in is not None or sender.busy_for:
            turn = 0.0
        yield 1 - turn, None, sender
        through, attempt = success[min(sender.attempt, len(success) - 1)], sender.attempt + 1
        attempt = min(attempt, len(success)) if self.is_harq else 0
        for delay, p_delay in _possible(*enumerate(self.delays)) if turn else ():
            busy = delay + 1 if self.signalling.occupies else 0
            for arrives, p_link in _possible((True, through), (False, 1 - through)):
                for wait, confirmed, p_answer in self._answers(arrives, delay):
                    after = _Sender(wait, confirmed, attempt, busy)
                    yield turn * p_delay * p_link * p_answer, delay if arrives else None, after

    def _answers(self, arrives: bool, delay: int) -> Iterator[tuple[int | None, bool, float]]:
        """The slots until an attempt is settled, whether it is confirmed, and their chance."""
        signalling = self.signalling
        if not self._is_timed:
            yield None, False, 1.0
        elif signalling.answer is None:
            yield 0, arrives or not signalling.hears, 1.0
        else:
            heard = self.ack_success if arrives else 0.0
            yield signalling.time_out(delay), False, 1 - heard
            for late, chance in enumerate(delay_chances(signalling.answer.delay).tolist()):
                yield delay + late, True, heard * chance

    def _later(self, sender: _Sender) -> _Sender:
        """The sender one slot later."""
        wait, confirmed, attempt, busy = sender
        if wait == 0:
            wait, attempt = (_DONE, 0) if confirmed else (None, attempt)
            confirmed = False
        elif wait not in (None, _DONE):
            wait -= 1
        return _Sender(wait, confirmed, attempt, max(busy - 1, 0))

    def _places(self, place: int, delivers: bool) -> list[tuple[int, float]]:
        """The terminal's next places in the line, with their chances. A delivery puts it last."""
        if place == 0:
            return [(self.turns.line if delivers else 0, 1.0)]
        success = self.chain.success[0][0]
        return [(place - 1, success), (place, 1 - success)]

    def is_covered(self) -> bool:
        """Say whether the chain, which keeps one sample and one timer, describes this uplink.

        It does not if samples arise only in some slots and either the link uses harq, or a copy of
        a sample can occupy the terminal while the answer to an earlier one is on its way.
        """
        if self.samples == (1.0,):
            return True
        copies_take_time = self.signalling.occupies and self.signalling.longest_answer
        return not self.is_harq and (self.signalling.assumes_delivery or not copies_take_time)


def _possible(*pairs: tuple[Any, float]) -> list[tuple[Any, float]]:
    return [pair for pair in pairs if pair[1] > 0]
