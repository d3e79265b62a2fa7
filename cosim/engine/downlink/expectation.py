"""The action that a controller expects to be applied, given the acknowledgements that it has heard.

It takes losses and delays to be independent from command to command, at their long-run rates.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, chain, nothing
from cosim.engine.downlink.commands import BUFFER, HOLD, Commands
from cosim.engine.plant_loop import PlantLoop
from cosim.protocols.link import Link, success_of
from cosim.protocols.signalling import delay_chances


class _Odds(NamedTuple):
    success: Array
    ack_success: Array
    arrived_within: Array
    """[k]: the chance of a delay of at most k, for a command that is not lost."""
    answered_within: Array
    """[g, k]: that of such a delay, with an answer that is back g slots after the sending."""


class _Moments(NamedTuple):
    mean: Array
    square: Array
    """(actions, actions, batch), or empty if it is not wanted."""


@kernel
def _has_arrived(commands: Commands, odds: _Odds, i: int, sent: int, by: int, known: int) -> float:
    """The chance that a command has arrived by some slot, given what was heard up to `known`."""
    row, within = sent % len(commands.plans), min(by - sent, commands.longest_delay)
    if within < commands.lead:
        return 0.0
    if commands.heard_at[row, i] <= known:
        return 1.0 if commands.arrives_at[row, i] <= by else 0.0
    waited = min(known - sent, len(odds.answered_within) - 1)
    success, answered = odds.success[i], odds.answered_within[waited]
    silence = 1 - success * odds.ack_success[i] * answered[answered.size - 1]
    unheard = success * (odds.arrived_within[within] - odds.ack_success[i] * answered[within])
    return min(max(unheard, 0.0) / silence, 1.0) if silence > 1e-12 else 0.0


@kernel
def _add(moments: _Moments, i: int, chance: float, action: Array) -> None:
    for u in range(len(action)):
        moments.mean[u, i] += chance * action[u, i]
        for v in range(len(moments.square)):
            moments.square[u, v, i] += chance * action[u, i] * action[v, i]


@kernel
def _clear(moments: _Moments, i: int) -> None:
    for u in range(len(moments.mean)):
        moments.mean[u, i] = 0.0
        for v in range(len(moments.square)):
            moments.square[u, v, i] = 0.0


@kernel
def _scale(source: _Moments, i: int, share: float, target: _Moments, kept: float) -> None:
    """target = kept x target + share x source"""
    for u in range(len(target.mean)):
        target.mean[u, i] = kept * target.mean[u, i] + share * source.mean[u, i]
        for v in range(len(target.square)):
            target.square[u, v, i] = kept * target.square[u, v, i] + share * source.square[u, v, i]


@kernel
def _add_command(
    commands: Commands,
    odds: _Odds,
    i: int,
    sent: int,
    slot: int,
    known: int,
    newest: float,
    out: _Moments,
) -> float:
    """Add what a command applies in a slot if no newer one has arrived, which has the chance
    `newest`. Returns the chance that it has arrived."""
    plan, entry = commands.plans[sent % len(commands.plans)], slot - sent - commands.lead
    arrived = later = _has_arrived(commands, odds, i, sent, slot, known)
    if commands.actuator == BUFFER:
        if arrived > 0 and entry < len(plan):
            _add(out, i, newest * arrived, plan[entry])
        return arrived
    earliest = 0 if commands.actuator == HOLD else entry
    for on_entry in range(min(entry, len(plan) - 1), earliest - 1, -1):
        if later <= 0:
            break
        earlier = _has_arrived(commands, odds, i, sent, sent + commands.lead + on_entry - 1, known)
        _add(out, i, newest * (later - earlier), plan[on_entry])
        later = earlier
    return arrived


@kernel
def _expect(
    commands: Commands, odds: _Odds, ahead: int, heard_back: int, older: _Moments, out: _Moments
) -> None:
    now = commands.now[0]
    slot, known = now + ahead, now - heard_back
    for i in range(odds.success.size):
        _clear(out, i)
        newest, oldest = 1.0, max(now - len(commands.plans) + 1, commands.first_valid[i])
        for sent in range(min(known, slot - commands.lead), oldest - 1, -1):
            newest *= 1 - _add_command(commands, odds, i, sent, slot, known, newest, out)
            if newest <= 0:
                break
        if commands.actuator == HOLD:
            _scale(older, i, newest, out, 1.0)


@kernel
def _retire_oldest(commands: Commands, odds: _Odds, older: _Moments) -> None:
    """Fold the command that leaves the ring into the moments of what may still be held."""
    now = commands.now[0]
    sent = now - len(commands.plans) + 1
    for i in range(odds.success.size):
        if sent < commands.first_valid[i]:
            _clear(older, i)
        else:
            _scale(older, i, 0.0, older, 1 - _has_arrived(commands, odds, i, sent, now, now))
            _add_command(commands, odds, i, sent, now, now, 1.0, older)


@kernel
def _centre(moments: _Moments) -> None:
    for u in range(len(moments.square)):
        for v in range(len(moments.square)):
            for i in range(moments.mean.shape[1]):
                moments.square[u, v, i] -= moments.mean[u, i] * moments.mean[v, i]


def _odds(loop: PlantLoop, link: Link) -> _Odds:
    signalling, terminals = loop.timing.signalling, loop.timing.fleet.terminals
    delays, answer = link.delay_distribution(), signalling.answer
    back_within = np.cumsum(delay_chances(answer.delay)) if answer else np.ones(1)
    left = np.subtract.outer(np.arange(signalling.round_trip + 1), np.arange(len(delays)))
    is_back = back_within[left.clip(0, len(back_within) - 1)] * ((left >= 0) | (answer is None))
    heard = signalling.ack_success(terminals)
    success, heard = (
        np.repeat(chances[loop.span], len(loop.state) // loop.plant.count)
        for chances in (success_of(link, terminals), heard)
    )
    return _Odds(success, heard, np.cumsum(delays), np.cumsum(delays * is_back, axis=1))


class Expectation:
    def __init__(self, loop: PlantLoop, link: Link, commands: Commands) -> None:
        self._commands, self._odds = commands, _odds(loop, link)
        batch, actions = loop.action.shape
        self._older = _Moments(zeros(batch, actions).T, zeros(batch, actions, actions).T)
        retire = bind(_retire_oldest, commands, self._odds, self._older)
        self.end_slot = retire if commands.actuator == HOLD else nothing

    def bind(self, ahead: int, mean: Array, *, sent: bool, spread: Array | None = None) -> Call:
        """For the slot so far ahead, before or after this slot's command is `sent` and answered."""
        out = _Moments(mean.T, np.zeros((0, 0, 0)) if spread is None else spread.T)
        expect = bind(_expect, self._commands, self._odds, ahead, not sent, self._older, out)
        return expect if spread is None else chain(expect, bind(_centre, out))
