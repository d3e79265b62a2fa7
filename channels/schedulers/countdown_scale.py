"""The scale on which a tournament's terminals write their index. All keep the same one.

It maps the logarithm of an index to a position in (0, 1), through knots that track the quantiles
of the winners. So each mini-slot's answer is about as likely one way as the other.
"""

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
from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.native import either
from cosim.compute.stages import Call, chain
from cosim.compute.wide import multiply_add

MOST_KNOTS, HASTE_SLOTS = 15, 300
_GAIN, _LEAST_GAP, _WIDEST_GAP = 0.008, 1e-4, 3.0


@kernel
def position_of(value: float, knots: Array) -> float:
    below = 0
    for j in range(knots.size):
        below += knots[j] <= value
    return _position(value, below, knots)


@kernel
def find_positions(values: Array, knots: Array, first: int, out: Array) -> None:
    """Each value on a scale of its own, from the first on."""
    for r in range(out.size):
        out[r] = 0.0
    for j in range(len(knots)):
        for r in range(out.size):
            out[r] += knots[j, first + r] <= values[r]
    for r in range(out.size):
        out[r] = _position(values[r], int(out[r]), knots[:, first + r])


@kernel
def _position(value: float, below: int, knots: Array) -> float:
    """Beyond the knots it levels off slowly, so that far values stay apart."""
    upper = min(max(below, 1), knots.size - 1)
    low, high = knots[upper - 1], knots[upper]
    distance = abs(value - either(below > upper, high, low)) / (high - low)
    outside = 1 / (1 + distance)
    along = either(below == upper, distance, either(below == 0, outside, 1 - outside))
    return (below + along) / (knots.size + 1)


@kernel
def value_at(position: float, knots: Array) -> float:
    place = position * (knots.size + 1)
    below = min(int(place), knots.size)
    upper, along = min(max(below, 1), knots.size - 1), place - below
    low, high = knots[upper - 1], knots[upper]
    under, over = low - (high - low) * (1 / along - 1), high + (high - low) * along / (1 - along)
    inside = multiply_add(along, high - low, low)
    return either(below == upper, inside, either(below == 0, under, over))


class Scales(NamedTuple):
    """One for each round and replication, side by side, so that all learn at once."""

    knots: Array
    """(knots, scales)"""
    adaptive_steps: Array
    haste: Array
    won_at: Array
    """The position of this slot's winners; 0 if the round was not played."""


class _Lesson(NamedTuple):
    """For each scale. `before` and `moved` are its knots at hand: the last as it was, and this."""

    winner: Array
    least_gap: Array
    before: Array
    moved: Array
    shift: Array


def new_scales(count: int, knots: int, typical: float) -> Scales:
    table = zeros(count, knots)
    table += math.log(typical or 1) + np.linspace(-2, 2, knots)
    return Scales(table.T, new_adaptive_steps(count), new_haste(), zeros(count))


@kernel
def _track(scales: Scales, lesson: _Lesson) -> None:
    """Move each knot towards its quantile, by a step in proportion to the gaps beside it."""
    knots, before, moved = scales.knots, lesson.before, lesson.moved
    last, gain = len(knots) - 1, scales.haste[0] * _GAIN
    for s in range(before.size):
        before[s] = 2 * knots[0, s] - knots[1, s]
    for j in range(len(knots)):
        own, neighbour = knots[j], knots[min(j + 1, last)]
        for s in range(before.size):
            after = either(j < last, neighbour[s], 2 * own[s] - before[s])
            gap = min((after - before[s]) / 2, _WIDEST_GAP)
            step = gain * gap * (j + 1 - (last + 2) * (lesson.winner[s] < own[s]))
            moved[s] = min(own[s] + step, after - _LEAST_GAP)
        for s in range(before.size if j else 0):
            moved[s] = max(moved[s], knots[j - 1, s] + lesson.least_gap[s])
        for s in range(before.size):
            before[s], own[s] = own[s], either(scales.won_at[s] > 0, moved[s], own[s])


@kernel
def _draw_lessons(scales: Scales, lesson: _Lesson) -> None:
    knots, shift = scales.knots, lesson.shift
    fade(scales.haste, HASTE_SLOTS)
    for s in range(shift.size):
        position, adaptive_step, shift[s] = scales.won_at[s], scales.adaptive_steps[s], 0.0
        if position > 0:
            lesson.winner[s] = value_at(position, knots[:, s])
            lesson.least_gap[s] = least_span(adaptive_step) / len(knots) / 2
            shift[s] = adapt((position - 0.5) * math.sqrt(12), adaptive_step)


@kernel
def _shift(scales: Scales, shift: Array) -> None:
    knots = scales.knots
    for s in range(shift.size):
        lowest, highest = knots[0, s], knots[len(knots) - 1, s]
        within = min(max(shift[s], -LOG_RANGE - lowest), LOG_RANGE - highest)
        shift[s], scales.won_at[s] = either(scales.won_at[s] > 0, within, 0.0), 0.0
    for j in range(len(knots)):
        for s in range(shift.size):
            knots[j, s] += shift[s]


def bind_learning(scales: Scales) -> Call:
    """Move the scales of the rounds that were played, and clear `won_at`."""
    lesson = _Lesson(*zeros(scales.won_at.size, len(_Lesson._fields)).T)
    return chain(
        bind(_draw_lessons, scales, lesson),
        bind(_track, scales, lesson),
        bind(_shift, scales, lesson.shift),
    )
