"""The memory layout of a block.

Components see arrays batch first: (replications, terminals), or (batch, dimensions) with
batch = replications x count. Memory is in Fortran order, so the terminals of one plant entry are
contiguous, and kernels, which take the transpose, run along the batch with unit stride.
"""

import ctypes
import math
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
Result = TypeVar("Result")

_CACHE_LINE = 64


def address_of(array: Array) -> int:
    """The address of a C-contiguous array's first element."""
    try:  # This is three times as quick as `array.ctypes`, and a block asks for hundreds.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):  # The array is read-only, empty or not contiguous.
        if not array.flags.c_contiguous:
            raise ValueError("a kernel takes only C-contiguous arrays") from None
        return array.ctypes.data


def zeros(*shape: int, dtype: DTypeLike = np.float64) -> Array:
    """A Fortran-ordered array with its own cache lines: wide loads and threads need that."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 2 * _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -address_of(raw) % _CACHE_LINE, order="F")


def flat(array: Array) -> Array:
    """A one-dimensional view of a block's array."""
    return array.reshape(-1, order="F", copy=False)


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def remembered(function: Callable[..., Result]) -> Callable[..., Result]:
    """Cache a pure function of small arrays and numbers. Callers must not change its result."""

    @lru_cache(maxsize=32)
    def of_contents(*keys: tuple[tuple[int, ...], bytes]) -> Result:
        return function(*(np.frombuffer(data).reshape(shape).copy() for shape, data in keys))

    @wraps(function)
    def call(*arrays: ArrayLike) -> Result:
        return of_contents(*((np.shape(x), np.asarray(x, float).tobytes()) for x in arrays))

    return call


LARGEST_SINGLE = 1e30


def as_single(values: Array) -> Array:
    """In single precision and C order, as agents expect. What would not fit is clipped."""
    return np.nan_to_num(values).clip(-LARGEST_SINGLE, LARGEST_SINGLE).astype(np.float32, order="C")
