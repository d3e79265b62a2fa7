"""Matrix products along a batch."""

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage, chain


@kernel
def _add_product(matrix: Array, source: Array, out: Array, overwrite: bool) -> None:
    for row in range(out.shape[0]):
        total = out[row]
        for column in range(source.shape[0]):
            factor, vector = matrix[row, column], source[column]
            if overwrite and column == 0:
                for i in range(total.size):
                    total[i] = factor * vector[i]
            else:
                for i in range(total.size):
                    total[i] += factor * vector[i]


@kernel
def _copy(source: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = source[i]


def bind_copy(source: Array, out: Array) -> Call:
    return bind(_copy, flat(source), flat(out))


@kernel
def _subtract(one: Array, other: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = one[i] - other[i]


def bind_difference(one: Array, other: Array, out: Array) -> Call:
    return bind(_subtract, flat(one), flat(other), flat(out))


@kernel
def _multiply(one: Array, other: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = one[i] * other[i]


def bind_multiplication(one: Array, other: Array, out: Array) -> Call:
    return bind(_multiply, flat(one), flat(other), flat(out))


def bind_products(out: Array, *terms: tuple[Array, Array]) -> Call:
    """out = the sum of matrix . vector over the terms, along the batch. `out` may be a vector."""
    in_place = any(vectors is out for _, vectors in terms)
    total = zeros(*out.shape) if in_place else out
    calls = [
        bind(_add_product, np.array(matrix, float, order="C"), vectors.T, total.T, index == 0)
        for index, (matrix, vectors) in enumerate(term for term in terms if term[0].size)
    ]
    return chain(*calls, bind_copy(total, out)) if in_place else chain(*calls)


@kernel
def _quadratic_form(matrix: Array, vectors: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for row in range(len(vectors)):
        for column in range(row + 1):
            factor = matrix[row, column] * (1.0 if row == column else 2.0)
            for i in range(out.size):
                out[i] += factor * vectors[row, i] * vectors[column, i]


def quadratic_form(matrix: Array, vectors: Array) -> Stage:
    """v' M v for each row v of (batch, D), with M symmetric."""
    out = zeros(len(vectors))
    return Stage(bind(_quadratic_form, np.array(matrix, float, order="C"), vectors.T, out), out)


def square_root(covariance: Array) -> Array:
    """G with G G' = covariance. Unlike Cholesky's factor it exists for a singular matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values.clip(min=0)) @ vectors.T)
