"""Distributed binary countdown on the index."""

import math
from typing import NamedTuple

import numpy as np

from channels.schedulers.adaptive_step import LOG_RANGE
from channels.schedulers.claims import assigned_by_rank
from channels.schedulers.contention import RankingScheduler, bind_failures, replication_of
from channels.schedulers.countdown_scale import (
    HASTE_SLOTS,
    MOST_KNOTS,
    Scales,
    bind_learning,
    find_positions,
    new_scales,
    position_of,
    value_at,
)
from channels.schedulers.knockout import (
    Knockout,
    highest,
    new_knockout,
    play_matches,
    withdraw_highest,
)
from channels.solvers.theory import shares
from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.matching import UNASSIGNED
from cosim.compute.native import either
from cosim.compute.sparse import BEFORE_FIRST, next_true
from cosim.compute.stages import Call, Stage, chain
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import COLLIDES, SENDS, SILENT
from cosim.protocols.scheduler_view import SchedulerView

_FEWEST_BITS, _MOST_BITS, _ENOUGH_BITS = 3, 40, 5
_JITTER = 0.03  # Without it, terminals with equal indices would always collide.
# Unstable errors that tied once go on growing alike, so a retry moves by this share of the scale.
_RETRY_SPREAD = 0.1


class _Round(NamedTuple):
    """The round that is being played, with a value for each replication."""

    is_played: Array
    ceiling: Array
    """The logarithm of the least bid that won the round before."""
    best: Array
    """That of the highest bid."""
    room: Array
    """The part of the scale that is in use."""
    position: Array
    """Where on the scale the highest code begins."""
    least: Array
    """The least bid that wins."""


class _Outcome(NamedTuple):
    decision: Array
    round_won: Array


@kernel
def _spell(scales: Scales, first: int, codes: float, tree: Knockout, now: _Round) -> None:
    """Find the least bid that has the highest code of a round.

    The mini-slots would leave exactly the terminals with that code, so they are not played one by
    one. The loops are short, which lets the processor overlap the slow steps of many replications.
    """
    for r in range(tree.replications):
        now.best[r] = math.log(highest(tree, r) if now.is_played[r] else 1.0)
    find_positions(now.best, scales.knots, first, now.position)
    for r in range(tree.replications):
        width = now.room[r] / codes
        code = min(np.floor(now.position[r] / width), codes - 1)
        now.position[r] = either(now.is_played[r], code * width, 0.5)
        scales.won_at[first + r] = either(now.is_played[r], (code + 0.5) * width, 0.0)
    for r in range(tree.replications):
        now.ceiling[r] = value_at(now.position[r], scales.knots[:, first + r])
    for r in range(tree.replications):
        now.least[r] = min(max(math.exp(now.ceiling[r]), 1e-300), highest(tree, r))


@kernel
def _count_down(
    scales: Scales, codes: Array, tree: Knockout, now: _Round, budget: Array, out: _Outcome
) -> None:
    """Play all rounds. `codes` holds how many codes each round can spell, apart from silence."""
    play_matches(tree)
    for r in range(budget.size):
        now.room[r] = 1.0
    for round_ in range(codes.size):
        if (
            round_
        ):  # The bids that are left lie below the last winner, so the codes cover only that.
            find_positions(now.ceiling, scales.knots, round_ * budget.size, now.room)
        for r in range(budget.size):
            now.is_played[r] = (round_ < budget[r]) & (highest(tree, r) > 0)
        _spell(scales, round_ * budget.size, codes[round_], tree, now)
        for r in range(budget.size):
            outcome = SENDS
            while now.is_played[r] and highest(tree, r) >= now.least[r]:
                i = withdraw_highest(tree, r)
                outcome = COLLIDES if highest(tree, r) >= now.least[r] else outcome
                out.decision[i], out.round_won[i] = outcome, round_


@kernel
def _bid(index: Array, active: Array, uniform: Array, bids: Array, out: _Outcome) -> None:
    for i in range(bids.size):
        bid = min(index[i], 1e300) * (1 - _JITTER * uniform[i])
        bids[i] = bid if active[i] & (index[i] > 1e-299) else 0.0
        out.decision[i], out.round_won[i] = SILENT, UNASSIGNED


@kernel
def _spread_retries(
    failed: Array, uniform: Array, knots: Array, replications: int, bids: Array
) -> None:
    i, rest = next_true(failed, BEFORE_FIRST, 0)
    while i < failed.size:
        if bids[i] > 0:
            first_round = knots[:, replication_of(i, replications)]
            position = position_of(math.log(bids[i]), first_round)
            position += _RETRY_SPREAD * (1 - uniform[i] - position)
            bids[i] = math.exp(min(value_at(position, first_round), LOG_RANGE))
        i, rest = next_true(failed, i, rest)


class Tournament(RankingScheduler):
    """For each sub-channel, terminals spell their index bit by bit, and drop out when outbid.

    This is binary countdown, as on a CAN bus. The W mini-slots are divided into a round for each
    sub-channel. In a round of b mini-slots, a terminal with the index J has the code::

        code = 1 + floor((2^b − 1) F(log J))

    F is a rising map onto (0, 1) that all terminals share. It tracks the distribution of the
    round's winners, which everyone hears. A later round spreads its codes over what lies below the
    last winner.

    From the highest bit down, a terminal sends a pulse for a 1 and listens for a 0, and drops out
    if it hears a pulse. Those left have the highest code, and transmit. They collide if they are
    several, so indices are jittered by 3%, and by more after a failure. A round needs three
    mini-slots, and eight are enough.

    The radio must switch between sending and listening from one mini-slot to the next, and hear
    overlapping pulses as one.

    Examples
    --------
    Two sub-channels get eight mini-slots each, which stretches the slot by 16%:

    >>> from channels.schedulers.tournament import Tournament
    >>> round(Tournament(window=16, minislot=0.01).slot_length(), 6)
    1.16
    """

    def _rounds(self, fleet: Fleet) -> int:
        return min(fleet.subchannels, self.window // _FEWEST_BITS)

    def check(self, fleet: Fleet) -> None:
        if self.window < _FEWEST_BITS:
            raise InputError(f"a countdown needs at least {_FEWEST_BITS} mini-slots", "window")
        super().check(fleet)

    def warnings(self, fleet: Fleet) -> list[str]:
        remedy = f"widen the window to {8 * fleet.subchannels}"
        if (rounds := self._rounds(fleet)) < fleet.subchannels:
            return [
                f"only {rounds} of the {fleet.subchannels} sub-channels can be claimed; {remedy}"
            ]
        if (bits := self.window // rounds) < _ENOUGH_BITS:
            return [f"with {bits} mini-slots for a sub-channel, winners often tie; {remedy}"]
        return []

    def settling_slots(self, fleet: Fleet) -> float:
        return 6 * HASTE_SLOTS

    def start(self, view: SchedulerView) -> Call:
        view = view.for_ranking
        rounds, replications = self._rounds(view.fleet), view.replications
        bits = (self.window + np.arange(rounds)[::-1]) // rounds
        codes = 2.0 ** bits.clip(max=_MOST_BITS) - 1
        typical = np.mean(view.mean_weight * view.error_variance / shares(view.fleet) ** 2)
        scales = new_scales(rounds * replications, int(min(MOST_KNOTS, codes[-1] // 2)), typical)
        index, (tree, bids) = self.bind_index(view), new_knockout(replications, view.terminals)
        now = _Round(zeros(replications, dtype=bool), *zeros(replications, 5).T)
        decision, round_won = view.zeros(np.uint8), view.zeros(np.int32)
        uniform, failed = view.zeros(), view.zeros(bool)
        out = _Outcome(flat(decision), flat(round_won))
        retries = (flat(failed), flat(uniform), scales.knots, replications)
        contend = chain(
            index.run,
            bind_failures(view, decision, failed),
            view.stream.uniform(uniform),
            bind(_bid, *map(flat, (index.output, view.active, uniform)), bids, out),
            bind(_spread_retries, *retries, bids),
            bind(_count_down, scales, codes, tree, now, view.budget, out),
            bind_learning(scales),
        )
        if view.fleet.assigns_subchannels:
            return assigned_by_rank(view, Stage(contend, decision), round_won)
        return Stage(contend, decision)
