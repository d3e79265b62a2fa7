"""Many small quadratic programs with bounds, by the dual method of Goldfarb and Idnani (1983).

For each point p, with one positive definite H::

    minimize (z - p)' H (z - p)    subject to    low ≤ z ≤ high

Let M be the inverse of H, and A the *active* coordinates, which are held at a bound. Each has a
side σ, which is 1 at the high bound and -1 at the low, and a multiplier λ ≥ 0. Throughout::

    z = p - Σ λ(a) σ(a) M[:, a]    over a in A

This active-set method starts at z = p with A empty, so it costs little if no bound binds. It takes
the coordinate n that most exceeds a bound, and raises λ(n) by t while those in A stay in place::

    d = M[A, A]⁻¹ M[A, n]
    z <- z - t σ(n) (M[:, n] - M[:, A] d)        λ(a) <- λ(a) - t σ(n) σ(a) d(a)

Either z(n) reaches its bound and n joins A, or some λ(a) falls to 0 first. Then a leaves A, and n
is pushed on. The point is optimal once no bound is exceeded.

Outside solvers take one program at a time, from Python. The tests compare this one with SciPy's.
"""

import math
from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call

_SLACK = 1e-11
_MOST_STEPS_PER_BOUND = 20


class _Work(NamedTuple):
    """The state of one program. All but `point` are indexed by the position in `active`."""

    point: Array
    """z."""
    active: Array
    """The coordinates in A, followed by n."""
    side: Array
    """σ."""
    multiplier: Array
    """λ."""
    factor: Array
    """The lower Cholesky factor of M[A, A], followed by a row for n."""
    direction: Array
    """d."""


@kernel
def _extend_factor(inverse: Array, work: _Work, row: int) -> float:
    """Fill a row of the factor, and return the square of its diagonal element."""
    factor, new = work.factor, work.active[row]
    pivot = inverse[new, new]
    for column in range(row):
        total = inverse[new, work.active[column]]
        for k in range(column):
            total -= factor[row, k] * factor[column, k]
        factor[row, column] = total / factor[column, column]
        pivot -= factor[row, column] ** 2
    factor[row, row] = math.sqrt(max(pivot, 0.0))
    return pivot


@kernel
def _move(inverse: Array, limits: Array, work: _Work, held: int) -> int:
    """Take one step for n = `active[held]`, where `held` is the size of A.

    Return the position of the coordinate that leaves A, or -1 if n has reached its bound.
    """
    point, active, side, multiplier, factor, direction = work
    new, pivot = active[held], _extend_factor(inverse, work, held)
    step, freed = side[held] * (point[new] - limits[int(side[held] > 0), new]) / pivot, -1
    for row in range(held - 1, -1, -1):
        total = factor[held, row]
        for k in range(row + 1, held):
            total -= factor[k, row] * direction[k]
        direction[row] = total / factor[row, row]
        rate = direction[row] * side[row] * side[held]
        if rate > 0 and multiplier[row] < step * rate:
            step, freed = multiplier[row] / rate, row
    direction[held] = -1.0
    for row in range(held + 1):
        push = step * side[held] * direction[row]
        multiplier[row] -= push * side[row]
        for j in range(point.size):
            point[j] += push * inverse[active[row], j]
    return freed


@kernel
def _project_one(inverse: Array, limits: Array, work: _Work) -> None:
    """Solve the program for `work.point`, in place. The steps are limited, lest round-off cycle."""
    point, held, is_pushing = work.point, 0, False
    for _ in range(_MOST_STEPS_PER_BOUND * point.size):
        if not is_pushing:
            for row in range(held):
                point[work.active[row]] = limits[int(work.side[row] > 0), work.active[row]]
            worst, new = _SLACK, -1
            for j in range(point.size):
                excess = max(limits[0, j] - point[j], point[j] - limits[1, j])
                if excess > worst * limits[2, j]:
                    worst, new = excess / limits[2, j], j
            if new < 0:
                return
            work.active[held], work.multiplier[held] = new, 0.0
            work.side[held] = 1.0 if point[new] > limits[1, new] else -1.0
        freed = _move(inverse, limits, work, held)
        is_pushing, held = freed >= 0, held - 1 if freed >= 0 else held + 1
        for row in range(freed, held + 1 if is_pushing else freed):
            work.active[row], work.side[row] = work.active[row + 1], work.side[row + 1]
            work.multiplier[row] = work.multiplier[row + 1]
            _extend_factor(inverse, work, row)


@kernel
def _project(inverse: Array, limits: Array, work: _Work, points: Array) -> None:
    for i in range(points.shape[1]):
        is_outside = False
        for j in range(len(points)):
            work.point[j] = points[j, i]
            is_outside |= (points[j, i] < limits[0, j]) | (points[j, i] > limits[1, j])
        if is_outside:
            _project_one(inverse, limits, work)
            for j in range(len(points)):
                points[j, i] = min(max(work.point[j], limits[0, j]), limits[1, j])


def bind_box_projection(inverse: Array, limits: Array, points: Array) -> Call:
    """Return the call that replaces each row p of `points` by its solution z.

    Parameters
    ----------
    inverse : ndarray, (size, size)
        M, the inverse of H.
    limits : ndarray, (2, size)
        The low bounds and the high ones. They may be infinite.
    points : ndarray, (batch, size)
        In Fortran order.

    Examples
    --------
    The two coordinates are coupled, so holding the first at its bound also moves the second.

    >>> import numpy as np
    >>> inverse, limits = np.array([[1, 0.5], [0.5, 1]]), np.array([[-1.0, -1.0], [1.0, 1.0]])
    >>> points = np.array([[2.0, 0.0]], order="F")
    >>> bind_box_projection(inverse, limits, points)()
    >>> points.tolist()
    [[1.0, -0.5]]
    """
    size, sizes = limits.shape[1], np.nan_to_num(np.abs(limits), posinf=0).max(axis=0)
    # A third row is the unit in which an excess is measured.
    limits = np.vstack([limits, np.where(sizes > 0, sizes, np.sqrt(np.diag(inverse)))])
    work = _Work(
        point=zeros(size),
        active=zeros(size, dtype=np.int64),
        side=zeros(size),
        multiplier=zeros(size),
        factor=np.zeros((size, size)),
        direction=zeros(size),
    )
    return bind(_project, np.ascontiguousarray(inverse), limits, work, points.T)
