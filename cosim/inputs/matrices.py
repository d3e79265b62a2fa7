"""Keys that hold a matrix."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.inputs.parameters import each, listed, real
from cosim.inputs.typed import typed_value

MAX_DIMENSIONS = 256
_ROUND_OFF = 1e-8

Rows = tuple[tuple[float, ...], ...]


def matrix_rows(value: Any) -> Rows:
    """A number is a 1 x 1 matrix, and a flat list is one row."""
    is_typed = isinstance(value, str) and value.lstrip().startswith("[")
    value = typed_value(value) if is_typed else listed(value)
    if not isinstance(value, list | tuple):
        return ((real(value),),)
    if not value or not all(isinstance(listed(row), list | tuple) for row in value):
        value = [value]
    if len({len(row) for row in value}) != 1 or not len(value[0]):
        lengths = ", ".join(str(len(row)) for row in value)
        raise InputError(f"rows should have one length, above 0, but have {lengths}")
    if max(len(value), len(value[0])) > MAX_DIMENSIONS:
        raise InputError(
            f"is past the limit of {MAX_DIMENSIONS} rows and columns; reduce the model"
        )
    return each(lambda row: each(real, enumerate(row)), enumerate(value))


def _semidefinite(value: Any) -> Rows:
    """A flat list is the diagonal."""
    matrix = np.array(matrix_rows(value))
    matrix = np.diag(matrix[0]) if len(matrix) == 1 else matrix
    check_shape(matrix, (len(matrix), len(matrix)), "", "square")
    tolerance, skew = _ROUND_OFF * np.abs(matrix).max(), np.abs(matrix - matrix.T)
    if skew.max() > tolerance:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        pair = f"[{i}][{j}] is {matrix[i, j]:.12g} and [{j}][{i}] is {matrix[j, i]:.12g}"
        raise InputError(f"is not symmetric: {pair}; make them equal")
    matrix = (matrix + matrix.T) / 2
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
        raise InputError(f"should be positive semidefinite, but has the eigenvalue {lowest:.4g}")
    return matrix_rows(matrix)


Matrix = Annotated[Rows, PlainValidator(matrix_rows)]
Semidefinite = Annotated[Rows, PlainValidator(_semidefinite)]


def widened(matrix: Rows, size: int) -> Rows:
    """A number, where a larger square is needed, stands for that multiple of the identity."""
    return matrix_rows(matrix[0][0] * np.eye(size)) if len(matrix) == 1 < size else matrix


def check_shape(matrix: Rows | Array, shape: tuple[int, int], key: str, meaning: str) -> None:
    rows, columns = np.shape(matrix)
    if (rows, columns) != shape:
        wanted = f"{shape[0]} x {shape[1]} ({meaning})"
        raise InputError(f"has the shape {rows} x {columns}, but should be {wanted}", key)
