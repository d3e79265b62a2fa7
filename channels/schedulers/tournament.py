"""Distributed binary countdown on the index."""

import math
from typing import NamedTuple

import numpy as np

from channels.schedulers.contention import RankingScheduler, bind_failures
from channels.schedulers.countdown_scale import MOST_KNOTS, position_of, shift, track, value_at
from channels.schedulers.pursuit import LOG_RANGE, fade, least_span, new_haste, new_pursuits, pursue
from channels.solvers.theory import shares
from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.matching import UNASSIGNED
from cosim.compute.sparse import BEFORE_FIRST, next_true
from cosim.compute.stages import Call, Stage, chain
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import COLLIDES, SENDS, SILENT
from cosim.protocols.scheduler_view import Assignment, SchedulerView

_FEWEST_BITS, _MOST_BITS, _ENOUGH_BITS = 3, 40, 5
_JITTER = 0.03  # terminals with equal indices would always collide
_RETRY_SPREAD = 0.1  # of the scale: unstable errors that tied once go on growing alike
_HASTE_SLOTS = 300


class _Common(NamedTuple):
    """What all terminals of a replication know alike, from listening."""

    knots: Array
    """(replications, rounds, knots)"""
    pursuits: Array
    levels: Array
    """For each round, the codes that its mini-slots can spell, apart from silence."""
    haste: Array


class _Field(NamedTuple):
    """One replication's contenders, so that a round need not look at them all."""

    bids: Array
    """A tree of matches: entry i is the greater of 2i and 2i + 1, and the second half the bids."""
    winners: Array


class _Outcome(NamedTuple):
    decision: Array
    subchannel: Array


@kernel
def _best(bids: Array) -> int:
    at = 1
    while 2 * at < bids.size:
        at = 2 * at + (bids[2 * at + 1] > bids[2 * at])
    return at


@kernel
def _withdraw(bids: Array, at: int) -> None:
    bids[at] = 0
    while at > 1:
        at >>= 1
        bids[at] = max(bids[2 * at], bids[2 * at + 1])


@kernel
def _learn(common: _Common, r: int, turn: int, position: float) -> None:
    knots, pursuit = common.knots[r, turn], common.pursuits[r, turn]
    track(value_at(position, knots), common.haste[0], least_span(pursuit), knots)
    shift(pursue((position - 0.5) * math.sqrt(12), pursuit), knots)


@kernel
def _count_down(
    common: _Common, field: _Field, offers: Array, budget: Array, free_list: Array, out: _Outcome
) -> None:
    """A round's mini-slots leave those with the highest code, so only that is worked out."""
    terminals, bids = len(offers), field.bids
    fade(common.haste, _HASTE_SLOTS)
    for r in range(offers.shape[1]):
        for n in range(terminals):
            bids[terminals + n] = offers[n, r]
        for at in range(terminals - 1, 0, -1):
            bids[at] = max(bids[2 * at], bids[2 * at + 1])
        ceiling = np.inf
        for turn in range(min(common.levels.size, budget[r])):
            if not bids[1] > 0:
                break
            knots = common.knots[r, turn]
            # All that are left lie below the last winner, so the codes are spread over that part.
            width = position_of(ceiling, knots) / common.levels[turn]
            position = position_of(math.log(bids[1]), knots)
            code = min(np.floor(position / width), common.levels[turn] - 1)
            ceiling = value_at(code * width, knots)
            least, count = min(max(math.exp(ceiling), 1e-300), bids[1]), 0
            while bids[1] >= least:
                at = _best(bids)
                field.winners[count], count = at - terminals, count + 1
                _withdraw(bids, at)
            for n in field.winners[:count]:
                out.decision[n, r] = SENDS if count == 1 else COLLIDES
                out.subchannel[n, r] = free_list[r, turn]
            _learn(common, r, turn, (code + 0.5) * width)


@kernel
def _bid(index: Array, active: Array, uniform: Array, bids: Array, out: _Outcome) -> None:
    for n in range(len(bids)):
        for r in range(bids.shape[1]):
            bid = min(index[n, r], 1e300) * (1 - _JITTER * uniform[n, r])
            bids[n, r] = bid if active[n, r] & (index[n, r] > 1e-299) else 0.0
            out.decision[n, r], out.subchannel[n, r] = SILENT, UNASSIGNED


@kernel
def _spread_retries(failed: Array, uniform: Array, knots: Array, bids: Array) -> None:
    i, rest = next_true(failed, BEFORE_FIRST, 0)
    while i < failed.size:
        if bids[i] > 0:
            first_round = knots[i % len(knots), 0]
            position = position_of(math.log(bids[i]), first_round)
            position += _RETRY_SPREAD * (1 - uniform[i] - position)
            bids[i] = math.exp(min(value_at(position, first_round), LOG_RANGE))
        i, rest = next_true(failed, i, rest)


class Tournament(RankingScheduler):
    """For each sub-channel, terminals spell their index bit by bit, and drop out when outbid."""

    def _rounds(self, fleet: Fleet) -> int:
        return min(fleet.subchannels, self.window // _FEWEST_BITS)

    def check(self, fleet: Fleet) -> None:
        if self.window < _FEWEST_BITS:
            raise InputError(f"a countdown needs at least {_FEWEST_BITS} mini-slots", "window")
        super().check(fleet)

    def warnings(self, fleet: Fleet) -> list[str]:
        mend = f"widen the window to {8 * fleet.subchannels}"
        if (rounds := self._rounds(fleet)) < fleet.subchannels:
            return [f"only {rounds} of the {fleet.subchannels} sub-channels can be claimed; {mend}"]
        if (bits := self.window // rounds) < _ENOUGH_BITS:
            return [f"with {bits} mini-slots for a sub-channel, winners often tie; {mend}"]
        return []

    def settling_slots(self, fleet: Fleet) -> float:
        return 6 * _HASTE_SLOTS

    def _common(self, view: SchedulerView) -> _Common:
        rounds = self._rounds(view.fleet)
        bits = (self.window + np.arange(rounds)[::-1]) // rounds
        levels = 2.0 ** bits.clip(max=_MOST_BITS) - 1
        knots = np.zeros((view.replications, rounds, int(min(MOST_KNOTS, levels[-1] // 2))))
        typical = np.mean(view.mean_weight * view.error_variance / shares(view.fleet) ** 2)
        knots += math.log(typical or 1) + np.linspace(-2, 2, knots.shape[2])
        return _Common(knots, new_pursuits(*knots.shape[:2]), levels, new_haste())

    def start(self, view: SchedulerView) -> Call:
        index, common, bids = self.bind_index(view), self._common(view), view.zeros()
        decision, subchannel = view.zeros(np.uint8), view.zeros(np.int32)
        uniform, failed = view.zeros(), view.zeros(bool)
        field = _Field(zeros(2 * view.terminals), zeros(view.terminals, dtype=np.int64))
        free_list, out = np.ascontiguousarray(view.free_list), _Outcome(decision.T, subchannel.T)
        contend = chain(
            index.run,
            bind_failures(view, decision, failed),
            view.stream.uniform(uniform),
            bind(_bid, index.output.T, view.active.T, uniform.T, bids.T, out),
            bind(_spread_retries, flat(failed), flat(uniform), common.knots, flat(bids)),
            bind(_count_down, common, field, bids.T, view.budget, free_list, out),
        )
        if view.fleet.assigns_subchannels:
            return Assignment(contend, decision, subchannel)
        return Stage(contend, decision)
