"""The action that a controller expects to be applied, given the acknowledgements that it has heard.

It takes losses and delays to be independent from command to command, at their long-run rates.
"""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.native import either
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


class _Chances(NamedTuple):
    """For each plant, while one command is looked at."""

    newest: Array
    """That no newer command has arrived."""
    arrived: Array
    later: Array
    share: Array


@kernel
def _find_arrived(
    commands: Commands, odds: _Odds, sent: int, by: int, known: int, out: Array
) -> None:
    """The chance that a command has arrived by some slot, given what was heard up to `known`."""
    row, within = sent % len(commands.plans), min(by - sent, commands.longest_delay)
    answered = odds.answered_within[min(known - sent, len(odds.answered_within) - 1)]
    all_back, back = answered[commands.longest_delay], answered[max(within, 0)]
    there, can_be_there = odds.arrived_within[max(within, 0)], within >= commands.lead
    for i in range(out.size):
        success, is_answered = odds.success[i], odds.ack_success[i]
        silence, unheard = (
            1 - success * is_answered * all_back,
            success * (there - is_answered * back),
        )
        guess = either(silence > 1e-12, min(max(unheard, 0.0) / silence, 1.0), 0.0)
        sure = either(commands.arrives_at[row, i] <= by, 1.0, 0.0)
        chance = either(commands.heard_at[row, i] <= known, sure, guess)
        out[i] = either(can_be_there & (sent >= commands.first_valid[i]), chance, 0.0)


@kernel
def _add_share(share: Array, values: Array, total: Array) -> None:
    for i in range(total.size):
        total[i] += either(share[i] > 0, share[i] * values[i], 0.0)


@kernel
def _add(moments: _Moments, share: Array, action: Array) -> None:
    for u in range(len(action)):
        _add_share(share, action[u], moments.mean[u])
        for v in range(len(moments.square)):
            for i in range(share.size):
                product = share[i] * action[u, i] * action[v, i]
                moments.square[u, v, i] += either(share[i] > 0, product, 0.0)


@kernel
def _keep_share(share: Array, moments: _Moments) -> None:
    for u in range(len(moments.mean)):
        for i in range(share.size):
            moments.mean[u, i] = either(share[i] > 0, share[i] * moments.mean[u, i], 0.0)
        for v in range(len(moments.square)):
            for i in range(share.size):
                kept = share[i] * moments.square[u, v, i]
                moments.square[u, v, i] = either(share[i] > 0, kept, 0.0)


@kernel
def _add_command(
    commands: Commands,
    odds: _Odds,
    sent: int,
    slot: int,
    known: int,
    chances: _Chances,
    out: _Moments,
) -> None:
    """Add what a command applies in a slot. `chances.arrived` is that it has arrived by then."""
    plan, entry = commands.plans[sent % len(commands.plans)], slot - sent - commands.lead
    newest, arrived, later, share = chances
    if commands.actuator == BUFFER:
        for i in range(share.size):
            share[i] = newest[i] * arrived[i]
        if entry < len(plan):
            _add(out, share, plan[entry])
        return
    for i in range(share.size):
        later[i] = arrived[i]
    earliest = 0 if commands.actuator == HOLD else entry
    for on_entry in range(min(entry, len(plan) - 1), earliest - 1, -1):
        _find_arrived(commands, odds, sent, sent + commands.lead + on_entry - 1, known, share)
        for i in range(share.size):
            share[i], later[i] = newest[i] * (later[i] - share[i]), share[i]
        _add(out, share, plan[on_entry])


@kernel
def _expect(
    commands: Commands,
    odds: _Odds,
    ahead: int,
    heard_back: int,
    chances: _Chances,
    older: _Moments,
    out: _Moments,
) -> None:
    now, newest = commands.now[0], chances.newest
    slot, known = now + ahead, now - heard_back
    for i in range(newest.size):
        newest[i], chances.share[i] = 1.0, 0.0
    _keep_share(chances.share, out)
    for sent in range(min(known, slot - commands.lead), now - len(commands.plans), -1):
        _find_arrived(commands, odds, sent, slot, known, chances.arrived)
        _add_command(commands, odds, sent, slot, known, chances, out)
        in_doubt = 0
        for i in range(newest.size):
            newest[i] *= 1 - chances.arrived[i]
            in_doubt += newest[i] > 0
        if not in_doubt:
            break
    for u in range(len(out.mean) if commands.actuator == HOLD else 0):
        _add_share(newest, older.mean[u], out.mean[u])
        for v in range(len(out.square)):
            _add_share(newest, older.square[u, v], out.square[u, v])


@kernel
def _retire_oldest(commands: Commands, odds: _Odds, chances: _Chances, older: _Moments) -> None:
    """Fold the command that leaves the ring into the moments of what may still be held."""
    now = commands.now[0]
    sent = now - len(commands.plans) + 1
    _find_arrived(commands, odds, sent, now, now, chances.arrived)
    for i in range(chances.share.size):
        chances.share[i] = (1 - chances.arrived[i]) * (sent >= commands.first_valid[i])
        chances.newest[i] = 1.0
    _keep_share(chances.share, older)
    _add_command(commands, odds, sent, now, now, chances, older)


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
        self._chances = _Chances(*zeros(batch, len(_Chances._fields)).T)
        retire = bind(_retire_oldest, commands, self._odds, self._chances, self._older)
        self.end_slot = retire if commands.actuator == HOLD else nothing

    def bind(self, ahead: int, mean: Array, *, sent: bool, spread: Array | None = None) -> Call:
        """For the slot so far ahead, before or after this slot's command is `sent` and answered."""
        out = _Moments(mean.T, np.zeros((0, 0, 0)) if spread is None else spread.T)
        known = (self._commands, self._odds, ahead, not sent)
        expect = bind(_expect, *known, self._chances, self._older, out)
        return expect if spread is None else chain(expect, bind(_centre, out))
