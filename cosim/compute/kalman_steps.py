"""The two steps of a time-varying Kalman filter, on one mean and covariance, inside kernels."""

from typing import NamedTuple

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel, unrolled


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array
    spare_vector: Array
    spare_matrix: Array
    dimensions: tuple[float, ...] | Array
    """As long as the state, so that loops over a short one unroll."""


def new_gaussian(states: int) -> Gaussian:
    vectors, matrices = np.zeros((2, states)), np.zeros((2, states, states))
    return Gaussian(vectors[0], matrices[0], vectors[1], matrices[1], unrolled([0] * states))


@kernel
def correct(x: Gaussian, c: Array, variance: float, output: float) -> None:
    """Take in one output y = c . x + v. Outputs with independent noise may follow one another."""
    size, linked = len(x.dimensions), x.spare_vector
    surprise, doubt, scale = output, variance, variance
    for row in range(size):
        linked[row] = 0.0
        for d in range(size):
            linked[row] += x.covariance[row, d] * c[d]
        surprise -= c[row] * x.mean[row]
        doubt += c[row] * linked[row]
        scale += c[row] * c[row] * x.covariance[row, row]
    if not doubt > 1e-14 * scale:  # the output is known already
        return
    for row in range(size):
        x.mean[row] += linked[row] * surprise / doubt
        for d in range(size):
            x.covariance[row, d] -= linked[row] * linked[d] / doubt
        x.covariance[row, row] = max(x.covariance[row, row], 0.0)


@kernel
def propagate(x: Gaussian, a: Array, noise_cov: Array) -> None:
    """x' = A x + w"""
    size = len(x.dimensions)
    for row in range(size):
        x.spare_vector[row] = 0.0
        for column in range(size):
            x.spare_vector[row] += a[row, column] * x.mean[column]
            x.spare_matrix[row, column] = 0.0
            for d in range(size):
                x.spare_matrix[row, column] += a[row, d] * x.covariance[d, column]
    for row in range(size):
        x.mean[row] = x.spare_vector[row]
        for column in range(row + 1):
            total = noise_cov[row, column]
            for d in range(size):
                total += x.spare_matrix[row, d] * a[column, d]
            x.covariance[row, column] = x.covariance[column, row] = total
