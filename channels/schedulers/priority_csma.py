"""CSMA in which a more urgent terminal backs off for less time."""

import math
from typing import NamedTuple

import numpy as np

from channels.schedulers.adaptive_step import (
    LOG_RANGE,
    adapt,
    fade,
    least_span,
    new_adaptive_steps,
    new_haste,
)
from channels.schedulers.contention import (
    ContentionWindow,
    Heard,
    RankingScheduler,
    bind_failures,
    replication_of,
)
from channels.solvers.theory import shares
from cosim.compute.arrays import Array, flat
from cosim.compute.draws import position_among
from cosim.compute.kernels import bind, kernel
from cosim.compute.sparse import BEFORE_FIRST, next_true
from cosim.compute.stages import Call, chain
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler_view import SchedulerView

_LOAD = 2.1  # A whole window would have so many contenders for each sub-channel, on average.
_TILT = 0.9  # The first mini-slots are kept emptier, since the most urgent must not collide.
_GAP_GAIN, _TOP_GAIN = 0.05, 0.02
_HASTE_SLOTS = 400
_RETRY_SPREAD, _BLUR, _MOST_BLUR = 3, 3.0, 0.5
_GAP_RANGE = (1e-7, 2.0)


class _Ladder(NamedTuple):
    """The levels that all terminals of a replication keep, and what they are made from."""

    levels: Array
    """(replications, mini-slots), rising: the last is that of the first mini-slot."""
    lowest: Array
    """(replications,): the level that an index must exceed to contend at all."""
    top: Array
    """(replications,): the logarithm of the value from which the levels descend."""
    gaps: Array
    """(replications, mini-slots): the relative gap above each mini-slot's level."""
    adaptive_steps: Array
    """(replications, 2): the state of the adaptive step size of `top`."""
    blur: Array
    """Over how many mini-slots all backoffs are spread, while the levels chase growing indices."""
    haste: Array
    """The factor on the fixed gains, which decays to 1."""


@kernel
def _find_contenders(
    index: Array, active: Array, lowest: Array, window: int, contends: Array, backoff: Array
) -> None:
    for n in range(len(index)):
        for r in range(lowest.size):
            contends[n, r], backoff[n, r] = active[n, r] & (index[n, r] > lowest[r]), window


@kernel
def _back_off(
    index: Array, contends: Array, failed: Array, uniform: Array, ladder: _Ladder, backoff: Array
) -> None:
    replications, window = ladder.levels.shape
    i, rest = next_true(contends, BEFORE_FIRST, 0)
    while i < index.size:
        r = replication_of(i, replications)
        above = window - position_among(ladder.levels[r], index[i])
        # Without this, two terminals on one level would collide again and again.
        extra = int(uniform[i] * (ladder.blur[r] + _RETRY_SPREAD * failed[i]))
        backoff[i] = min(above + extra, window)
        i, rest = next_true(contends, i, rest)


@kernel
def _tune(heard: Heard, targets: Array, ladder: _Ladder) -> None:
    """Move each level so that its mini-slot is heard busy as often as its target says.

    With busy_m = 1 if mini-slot m was claimed, and the adaptive shift of `adaptive_step`::

        g_m <- g_m (1 + haste · _GAP_GAIN · (target_m − busy_m))    for each m > 0 that was heard
        top <- top + haste · _TOP_GAIN · (Σ_m g_m) (busy_0 − target_0) + adaptive shift
        L_0 = exp(top) / (1 + g_0),    L_m = L_(m−1) / (1 + g_m)

    A mini-slot that is too often idle thus widens its gap g_m, and takes in more indices. While the
    adaptive step is large, it sets a floor under the gaps.
    """
    haste, top, gaps = ladder.haste, ladder.top, ladder.gaps
    fade(haste, _HASTE_SLOTS)
    claims, length = heard.claims, heard.length
    for r in range(top.size):
        if not heard.offered[r]:
            continue
        span = 0.0
        for m in range(targets.size):
            if 0 < m < length[r]:
                gap = gaps[r, m] * (1 + haste[0] * _GAP_GAIN * (targets[m] - (claims[r, m] > 0)))
                gaps[r, m] = min(max(gap, _GAP_RANGE[0]), _GAP_RANGE[1])
            span += gaps[r, m]
        shift = haste[0] * _TOP_GAIN * span * ((claims[r, 0] > 0) - targets[0])
        shift += adapt(_earliness(claims[r], targets), ladder.adaptive_steps[r])
        top[r] = min(max(top[r] + shift, -LOG_RANGE), LOG_RANGE)
        level, least_gap = math.exp(top[r]), least_span(ladder.adaptive_steps[r]) / targets.size
        ladder.blur[r] = targets.size * min(_BLUR * least_gap * targets.size / span, _MOST_BLUR)
        for m in range(targets.size):
            level *= 1 / (1 + max(gaps[r, m], least_gap))
            ladder.levels[r, targets.size - 1 - m] = level
        ladder.lowest[r] = level


@kernel
def _earliness(claims: Array, targets: Array) -> float:
    """Return the residual for the adaptive step: how early the first busy mini-slot came.

    It is 1 if there is a busy one, less the targets up to it. So its mean is 0 if they are all met.
    """
    due = 0.0
    for m in range(targets.size):
        due += targets[m]
        if claims[m]:
            return 1 - due
    return -due


class PriorityCsma(RankingScheduler):
    """CSMA in which a larger index backs off for less time, on levels that tune themselves.

    All terminals keep the same W levels L_0 > L_1 > ..., one for each mini-slot. A terminal with
    the index J waits for::

        backoff = the least m with J > L_m

    It stays silent if there is none. Terminals with the same backoff collide, so one whose last
    packet failed waits up to two more mini-slots at random. After each window, the levels move so
    that mini-slot m is heard busy with the probability::

        target_m = 1 − exp(−min(1, 2.1 (K / W) (1 + 0.9 s_m)))

    s_m rises evenly from −1 to 1. That allows about 2 K contenders in a full window, and keeps the
    first mini-slots emptiest. The levels move on a log scale, so they need no setting for the
    number of terminals. Every terminal must hear every mini-slot.

    Examples
    --------
    >>> from channels.schedulers.priority_csma import PriorityCsma
    >>> PriorityCsma(window=25, minislot=0.01, index="uoi").slot_length()
    1.25
    """

    def settling_slots(self, fleet: Fleet) -> float:
        return 6 * _HASTE_SLOTS

    def start(self, view: SchedulerView) -> Call:
        view = view.for_ranking
        index, window = self.bind_index(view), ContentionWindow(view, self.window)
        uniform, failed = view.zeros(), view.zeros(bool)
        tilt = 1 + _TILT * np.linspace(-1, 1, self.window)
        targets = 1 - np.exp(-np.minimum(tilt * _LOAD * view.subchannels / self.window, 1))
        top, lowest, blur = np.zeros((3, view.replications))
        gaps, levels = np.zeros((2, view.replications, self.window))
        adaptive_steps, contends = new_adaptive_steps(view.replications), view.zeros(bool)
        ladder = _Ladder(levels, lowest, top, gaps, adaptive_steps, blur, new_haste())
        typical = np.mean(view.mean_weight * view.error_variance / shares(view.fleet))
        top[:], gaps[:] = math.log(typical or 1), 2 / self.window
        view.watch("top_level", levels[:, -1])
        view.watch("lowest_level", lowest)
        inputs = map(flat, (index.output, contends, failed, uniform))
        contenders = (lowest, self.window, contends.T, window.backoff.T)
        contend = chain(
            bind_failures(view, window.decision, failed),
            bind(_tune, window.heard, targets, ladder),
            index.run,
            view.stream.uniform(uniform),
            bind(_find_contenders, index.output.T, view.active.T, *contenders),
            bind(_back_off, *inputs, ladder, flat(window.backoff)),
            window.resolve,
        )
        return window.outcome(contend)
