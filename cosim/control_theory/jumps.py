"""Moments of a Markov jump linear system (Costa, Fragoso and Marques, 2005).

In each slot a finite chain moves from a mode i to a mode j and emits an event e, with probability
P(i → j, e). The event picks the matrices of that slot::

    z⁺ = A_e z + G_e w,    y = C_e z

w is white noise of unit covariance. Let π_i be the long-run probability of mode i, and X_i the
mean of z z' 1{mode = i}. Then::

    X⁺_j   = Σ_(i,e) P(i → j, e) (A_e X_i A_e' + π_i G_e G_e')
    E |y|² = Σ_(i,j,e) P(i → j, e) tr(C_e X_i C_e')

The second moments stay finite if the linear part of this recursion has a spectral radius below 1,
and their long-run value is then its fixed point. The same holds for the fourth moments, on which
A_e acts along each of four indices.

Here `maps`, `noises` and `outputs` hold A, G and C by event. Moments of order k are arrays of shape
(modes, size^k), with each tensor flattened. A periodic chain takes one step for each of its phases,
and the recursion is that of a whole cycle. Small recursions are solved as dense matrices, and large
ones by Arnoldi's method and GMRES.
"""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from cosim.compute.arrays import Array
from cosim.control_theory.modes import Modes, OutOfReach, Phase
from cosim.control_theory.stability import spectral_radius

Matrices = Mapping[Any, Array]
_Lifted = Mapping[Any, Callable[[Array], Array]]

MAX_WORK = 2 * 10**8
"""Multiplications for one cycle of the recursion."""
_DENSE_EIGENVALUES, _DENSE_SOLVE, _SMALL_KRONECKER = 100, 500, 100


def _kronecker(one: Array, other: Array) -> Array:
    """For small square matrices, on which np.kron is slow."""
    return (one[:, None, :, None] * other[:, None]).reshape(len(one) * len(other), -1)


def _lift(matrix: Array, order: int) -> Callable[[Array], Array]:
    """Apply a matrix along each index of tensors that are flattened into the last axis."""
    size = len(matrix)
    if size**order <= _SMALL_KRONECKER:
        whole = reduce(_kronecker, [matrix.T] * order) if size > 1 else matrix**order
        return lambda tensors: tensors @ whole

    def apply(tensors: Array) -> Array:
        rows = tensors
        for _ in range(order):
            rows = rows.reshape(-1, size, size ** (order - 1)).swapaxes(1, 2) @ matrix.T
        return rows.reshape(tensors.shape)

    return apply


def _lifted(modes: Modes, maps: Matrices, order: int) -> tuple[_Lifted, int]:
    """The action of each A_e on moments of an order, and the size of z; or OutOfReach."""
    size = len(maps[modes.events[0]])
    mixing = sum(phase.chances.size for phase in modes.phases)
    if (mixing + modes.work * order * size) * size**order > MAX_WORK:
        raise OutOfReach
    return {event: _lift(maps[event], order) for event in modes.events}, size


def _advance(phase: Phase, lifted: _Lifted, moments: Array) -> Array:
    """One slot of the recursion, without the noise. `moments` is (..., modes, size^order)."""
    moved = [lifted[part.event](moments[..., part.sources, :]) for part in phase.parts]
    return phase.chances @ np.concatenate(moved, axis=-2)


def _operator(apply: Callable[[Array], Array], shape: tuple[int, ...]) -> Any:
    from scipy.sparse.linalg import LinearOperator

    size = math.prod(shape)
    return LinearOperator((size, size), lambda v: apply(v.reshape(shape)).ravel(), dtype=float)


def _dense(apply: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    return apply(np.eye(size).reshape(size, *shape)).reshape(size, size).T


def moment_growth(modes: Modes, maps: Matrices, order: int) -> float:
    """Return the factor by which the moments of order 2 or 4 grow in a slot.

    It is the spectral radius of the recursion, or for a periodic chain its root for one slot.

    Examples
    --------
    An error that doubles in each slot, and is reset with probability 0.9, has 0.1 · 2²:

    >>> from cosim.control_theory.modes import explore
    >>> modes = explore(0, lambda _: [(0.9, 0, "delivered"), (0.1, 0, "lost")])
    >>> maps = {"delivered": np.array([[0.0]]), "lost": np.array([[2.0]])}
    >>> round(moment_growth(modes, maps, order=2), 9)
    0.4
    """
    first, *others = (maps[event] for event in modes.events)
    if all(np.array_equal(first, other) for other in others):
        return spectral_radius(first) ** order
    lifted, size = _lifted(modes, maps, order)
    identity = np.eye(size).ravel()
    start = np.tile(
        identity if order == 2 else np.outer(identity, identity).ravel(), (modes.first_size, 1)
    )
    # Each phase is divided by its own growth, or a long period would overflow.
    moments, factors = start, []
    for phase in modes.phases:
        moments = _advance(phase, lifted, moments)
        factors.append(np.abs(moments).max())
        if not factors[-1]:
            return 0.0
        moments = moments / factors[-1]

    def cycle(moments: Array) -> Array:
        for phase, factor in zip(modes.phases, factors, strict=True):
            moments = _advance(phase, lifted, moments) / factor
        return moments

    radius = 1.0 if start.size == 1 else _radius(cycle, start)
    return float(radius and np.exp((np.log(radius) + np.log(factors).sum()) / len(factors)))


def _radius(apply: Callable[[Array], Array], start: Array) -> float:
    """The spectral radius of a linear map on arrays that are shaped like `start`."""
    if start.size <= _DENSE_EIGENVALUES:
        return float(np.abs(np.linalg.eigvals(_dense(apply, start.shape))).max())
    from scipy.sparse.linalg import ArpackError, eigs

    # ARPACK fails on a nilpotent operator, which these powers reveal.
    for _ in range(30):
        if not (start := apply(start)).any():
            return 0.0
        start = start / np.abs(start).max()
    try:
        options = {"v0": start.ravel(), "ncv": 30, "tol": 1e-10, "maxiter": 60}
        return float(np.abs(eigs(_operator(apply, start.shape), 1, **options)[0]).max())
    except ArpackError:
        raise OutOfReach from None


def mean_square(modes: Modes, maps: Matrices, noises: Matrices, outputs: Matrices) -> float:
    """Return the long-run mean of the squared length of y, if the second moments stay finite.

    With L the linear part of one cycle, and F the moments that a cycle's noise leaves from z = 0,
    the fixed point solves (I − L) X = F.

    Examples
    --------
    A random walk that is reset with probability 0.8 has the mean square 1 / 0.8:

    >>> from cosim.control_theory.modes import explore
    >>> modes = explore(0, lambda _: [(0.8, 0, "delivered"), (0.2, 0, "lost")])
    >>> maps = {"delivered": np.zeros((1, 1)), "lost": np.eye(1)}
    >>> ones = dict.fromkeys(maps, np.eye(1))
    >>> round(mean_square(modes, maps, noises=ones, outputs=ones), 9)
    1.25
    """
    units = _units(maps, noises)
    lifted, size = _lifted(modes, {e: a * units / units[:, None] for e, a in maps.items()}, 2)
    added = {e: ((g / units[:, None]) @ (g.T / units)).ravel() for e, g in noises.items()}
    weights = {e: ((c * units).T @ (c * units)).ravel() for e, c in outputs.items()}

    def with_noise(moments: Array) -> tuple[Array, float]:
        """The moments after one cycle, and the mean square of y over that cycle."""
        total = 0.0
        for phase, shares in zip(modes.phases, modes.shares, strict=True):
            following = _advance(phase, lifted, moments)
            for part in phase.parts:
                total += part.chances.sum(axis=0) @ moments[part.sources] @ weights[part.event]
                following += (part.chances @ shares[part.sources])[:, None] * added[part.event]
            moments = following
        return moments, total / len(modes.phases)

    def remainder(moments: Array) -> Array:
        return moments - reduce(lambda m, phase: _advance(phase, lifted, m), modes.phases, moments)

    forced = with_noise(np.zeros((modes.first_size, size**2)))[0]
    return float(with_noise(_solved(remainder, forced))[1])


def _units(maps: Matrices, noises: Matrices) -> Array:
    """Roughly how far the noise moves each state, so that a tolerance means the same for all."""
    coupling = np.max(np.abs(list(maps.values())), axis=0)
    units = np.max(np.abs(list(noises.values())), axis=(0, 2))
    for _ in range(len(units)):
        if units.all():
            break
        units = np.where(units > 0, units, (coupling * units).max(axis=1))
    # At the end of a chain of integrators, one slot's noise is far less than what arrives later.
    typical = np.mean(list(maps.values()), axis=0)
    typical, moved = typical / max(1, spectral_radius(typical)), np.hstack(list(noises.values()))
    for _ in range(4 * len(units)):
        moved = typical @ moved
        units = np.maximum(units, np.abs(moved).max(axis=1))
    return np.where(units > 0, units, 1)


def _solved(apply: Callable[[Array], Array], wanted: Array) -> Array:
    """The X with apply(X) = wanted."""
    if wanted.size <= _DENSE_SOLVE:
        return np.linalg.solve(_dense(apply, wanted.shape), wanted.ravel()).reshape(wanted.shape)
    from scipy.sparse.linalg import gmres

    system = _operator(apply, wanted.shape)
    found, failed = gmres(system, wanted.ravel(), rtol=1e-10, restart=150, maxiter=4)
    if failed:
        raise OutOfReach
    return found.reshape(wanted.shape)
