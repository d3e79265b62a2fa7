"""The two steps of a Kalman filter, along a batch. Matrices are (columns, rows, batch)."""

from typing import NamedTuple

import numpy as np

from cosim.compute.angles import whole_turns
from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel
from cosim.compute.native import either

Size = tuple[float, ...] | Array
"""Only its length counts. That of a short tuple is a constant, so loops over it unroll."""


class Workspace(NamedTuple):
    states: Size
    linked: Array
    """(states, batch): P h"""
    gain: Array
    surprise: Array


@kernel
def nudge(at: Array, units: Array, share: float, points: Array, nudges: Array) -> None:
    """Point 0 is `at`, and point k + 1 has its entry k moved a little."""
    for k in range(len(points)):
        for d in range(len(at)):
            for i in range(at.shape[1]):
                points[k, d, i] = at[d, i]
    for d in range(len(at)):
        for i in range(at.shape[1]):
            points[d + 1, d, i] = at[d, i] + share * (units[d] + 0.01 * abs(at[d, i]))
            nudges[d, i] = 1 / (points[d + 1, d, i] - at[d, i])


@kernel
def find_slopes(values: Array, nudges: Array, is_angle: Array, slopes: Array) -> None:
    """Forward differences between the values at those points. `nudges` holds their inverses."""
    for k in range(len(slopes)):
        for m in range(slopes.shape[1]):
            if is_angle[m]:
                for i in range(slopes.shape[2]):
                    change = values[k + 1, m, i] - values[0, m, i]
                    slopes[k, m, i] = (change - whole_turns(change)) * nudges[k, i]
            else:
                for i in range(slopes.shape[2]):
                    slopes[k, m, i] = (values[k + 1, m, i] - values[0, m, i]) * nudges[k, i]


@kernel
def multiply(inner: Size, left: Array, right: Array, out: Array) -> None:
    """out = left right"""
    for column in range(len(out)):
        for row in range(out.shape[1]):
            for i in range(out.shape[2]):
                total = 0.0
                for k in range(len(inner)):
                    total += left[k, row, i] * right[column, k, i]
                out[column, row, i] = total


@kernel
def add_outer(inner: Size, left: Array, right: Array, out: Array) -> None:
    """out += left right', which is known to be symmetric."""
    for column in range(len(out)):
        for row in range(column + 1):
            for i in range(out.shape[2]):
                total = out[column, row, i]
                for k in range(len(inner)):
                    total += left[k, row, i] * right[k, column, i]
                out[column, row, i] = total
            for i in range(out.shape[2] * (row < column)):
                out[row, column, i] = out[column, row, i]


@kernel
def fill(matrix: Array, out: Array) -> None:
    for column in range(len(out)):
        for row in range(out.shape[1]):
            value = matrix[row, column]
            for i in range(out.shape[2]):
                out[column, row, i] = value


@kernel
def _weigh(
    h: Array, m: int, variance: float, news: Array, taken: Array, covariance: Array, work: Workspace
) -> None:
    """P h, the inverse of output m's variance h' P h + r, and what is new in it times that."""
    linked, states = work.linked, len(work.states)
    for row in range(states):
        for i in range(taken.size):
            total = 0.0
            for d in range(states):
                total += covariance[d, row, i] * h[d, m, i]
            linked[row, i] = total
    for i in range(taken.size):
        doubt, scale = variance, variance
        for d in range(states):
            doubt += h[d, m, i] * linked[d, i]
            scale += h[d, m, i] ** 2 * covariance[d, d, i]
        # An output that is known already is left out.
        work.gain[i] = either(taken[i] & (doubt > 1e-14 * scale), 1 / doubt, 0.0)
    for i in range(taken.size):
        work.surprise[i] = either(taken[i], news[m, i], 0.0) * work.gain[i]


@kernel
def correct(
    h: Array,
    variances: Array,
    news: Array,
    taken: Array,
    mean: Array,
    covariance: Array,
    work: Workspace,
) -> None:
    """Take in outputs with independent noises, one by one. `news` is y less its prediction."""
    linked, states = work.linked, len(work.states)
    for m in range(len(news)):
        _weigh(h, m, variances[m], news, taken, covariance, work)
        for row in range(states):
            for i in range(taken.size):
                mean[row, i] += linked[row, i] * work.surprise[i]
            for d in range(states):
                least = 0.0 if d == row else -np.inf
                for i in range(taken.size):
                    left = covariance[d, row, i] - linked[row, i] * linked[d, i] * work.gain[i]
                    covariance[d, row, i] = either(left < least, least, left)
        for later in range(m + 1, len(news)):
            for i in range(taken.size):
                foreseen = 0.0
                for d in range(states):
                    foreseen += h[d, later, i] * linked[d, i]
                news[later, i] -= foreseen * work.surprise[i]
