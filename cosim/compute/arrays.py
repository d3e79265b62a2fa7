"""The memory layout of a block.

Components see arrays batch first: (replications, terminals), or (batch, dimensions) with
batch = replications x count. Memory is in Fortran order, so the terminals of one plant entry are
contiguous, and kernels, which take the transpose, run along the batch with unit stride.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

_CACHE_LINE = 64


def zeros(*shape: int, dtype: DTypeLike = np.float64) -> Array:
    """A Fortran-ordered array that starts on a cache line, which wide loads need to be fast."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape, order="F")


def flat(array: Array) -> Array:
    """A one-dimensional view of a block's array."""
    return array.reshape(-1, order="F", copy=False)


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
