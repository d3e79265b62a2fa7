"""Differences of angles, which count only up to whole revolutions."""

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Stage, nothing

REVOLUTION = 2 * np.pi


@kernel
def whole_revolutions(difference: float) -> float:
    """The multiple of 2π that is nearest to a difference."""
    return REVOLUTION * np.floor(difference / REVOLUTION + 0.5)


@kernel
def _align(is_angle: Array, vector: Array, other: Array, out: Array) -> None:
    for d in range(len(out)):
        if is_angle[d]:
            for i in range(out.shape[1]):
                out[d, i] = vector[d, i] - whole_revolutions(vector[d, i] - other[d, i])
        else:
            for i in range(out.shape[1]):
                out[d, i] = vector[d, i]


def aligned(is_angle: Array, vector: Array, other: Array | None = None) -> Stage:
    """`vector` (batch, D), with each angle moved by multiples of 2π to within π of `other`, or 0.

    A plain difference between the two is then the wrapped one. Without angles, nothing is done.
    """
    if not is_angle.any():
        return Stage(nothing, vector)
    out, other = zeros(*vector.shape), zeros(*vector.shape) if other is None else other
    return Stage(bind(_align, is_angle, vector.T, other.T, out.T), out)


def angle_outputs(c: Array, is_angle: Array) -> Array:
    """Mark the outputs of C x that are angles: they read angles, and only with whole factors."""
    factors = c[:, is_angle]
    return factors.any(axis=1) & (factors == factors.round()).all(axis=1)
