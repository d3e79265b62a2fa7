"""CSMA in which a more urgent terminal backs off for less time."""

import math
from contextlib import suppress
from typing import Literal

import numpy as np

from channels.schedulers.contention import ContentionWindow, Heard, WindowScheduler
from channels.schedulers.ranking import at_present_chance
from channels.schedulers.uoi import update_index
from channels.schedulers.whittle import lagrangian_index
from channels.solvers.source import sources_of
from channels.solvers.theory import shares
from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.products import bind_copy
from cosim.compute.stages import Call, Stage, chain
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import SILENT, SchedulerView

_LOAD = 2.1  # contenders per sub-channel, on average, if the whole window were played
_TILT = 0.9  # the first mini-slots are kept emptier: the most urgent must not collide
_GAP_GAIN, _TOP_GAIN = 0.05, 0.02
_HASTE, _HASTE_SLOTS = 6.0, 400  # the gains start this much higher, and fade over so many slots
_RETRY_SPREAD = 3
_GAP_RANGE = (1e-7, 2.0)
_LOG_RANGE = 600.0


@kernel
def _back_off(
    index: Array, active: Array, failed: Array, uniform: Array, levels: Array, backoff: Array
) -> None:
    window = levels.shape[1]
    for n in range(len(index)):
        for r in range(len(levels)):
            if not (active[n, r] and index[n, r] > levels[r, window - 1]):
                backoff[n, r] = window
                continue
            first, width = 0, window
            while width > 1:
                half = width // 2
                first += half * (index[n, r] <= levels[r, first + half - 1])
                width -= half
            # Without this, two terminals on one level would collide again and again.
            extra = int(uniform[n, r] * _RETRY_SPREAD) if failed[n, r] else 0
            backoff[n, r] = min(first + extra, window)


@kernel
def _tune(
    heard: Heard,
    targets: Array,
    haste: Array,
    top: Array,
    gaps: Array,
    levels: Array,
) -> None:
    """Move each level so that its mini-slot is heard busy as often as its target says."""
    haste[0] += (1 - haste[0]) / _HASTE_SLOTS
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
        top[r] = min(max(top[r] + shift, -_LOG_RANGE), _LOG_RANGE)
        level = math.exp(top[r])
        for m in range(targets.size):
            level /= 1 + gaps[r, m]
            levels[r, m] = level


@kernel
def _note_silence(decision: Array, delivered: Array, failed: Array) -> None:
    for i in range(failed.size):
        failed[i] = (decision[i] != SILENT) & ~delivered[i]


def _bind_failures(view: SchedulerView, decision: Array, failed: Array) -> Call:
    """Mark who takes its last packet to be lost."""
    if view.fleet.signalling.assumes_delivery:
        return bind_copy(view.lost, failed)
    return bind(_note_silence, flat(decision), flat(view.delivered), flat(failed))


class PriorityCsma(WindowScheduler):
    """The backoff is the first of W falling levels that the index exceeds; the levels self-tune."""

    waits_for_errors = True

    index: Literal["auto", "uoi", "whittle"] = "auto"
    """uoi is the paper's index; auto takes that of uoi-whittle where it can be solved."""

    def check(self, fleet: Fleet) -> None:
        if self.index == "whittle":
            with self.explaining():
                sources_of(fleet)

    def settling_slots(self, fleet: Fleet) -> float:
        return 6 * _HASTE_SLOTS

    def _index(self, view: SchedulerView) -> Stage:
        if self.index == "whittle":
            with self.explaining():
                return lagrangian_index(view)
        if self.index == "auto" and view.terminals > view.subchannels:
            with suppress(InputError):
                return lagrangian_index(view)
        return update_index(view, shares(view.fleet))

    def start(self, view: SchedulerView) -> Call:
        index, window = (
            at_present_chance(view, self._index(view)),
            ContentionWindow(view, self.window),
        )
        uniform, failed = view.zeros(), view.zeros(bool)
        tilt = 1 + _TILT * np.linspace(-1, 1, self.window)
        targets = 1 - np.exp(-np.minimum(tilt * _LOAD * view.subchannels / self.window, 1))
        top, gaps, levels = zeros(view.replications), *np.zeros((2, view.replications, self.window))
        haste = np.array([_HASTE])
        typical = np.mean(view.mean_weight * view.error_variance / shares(view.fleet))
        top[:], gaps[:] = math.log(typical or 1), 2 / self.window
        view.watch("top_level", levels[:, 0])
        view.watch("lowest_level", levels[:, -1])
        inputs = (index.output.T, view.active.T, failed.T, uniform.T, levels)
        contend = chain(
            _bind_failures(view, window.decision, failed),
            bind(_tune, window.heard, targets, haste, top, gaps, levels),
            index.run,
            view.stream.uniform(uniform),
            bind(_back_off, *inputs, window.backoff.T),
            window.resolve,
        )
        return window.outcome(contend)
