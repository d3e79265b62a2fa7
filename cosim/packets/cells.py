"""Numbered cells for each terminal's samples, taken and given back in constant time.

This is a pool with reference counts and a free list. A table is (depth, batch), and its row k, a
*layer*, is cell k of every terminal. A freed cell is the next to be taken, so only the first few
layers are ever touched, however many a long delay or queue could need.
"""

import math
import mmap
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel

NO_CELL = -1
_LARGE = 2**21


class Cells(NamedTuple):
    holders: Array
    """(depth, batch): the reference count, or how many parts still need the cell."""
    next_free: Array
    """(depth, batch): the cell that follows this one in its terminal's free list."""
    first_free: Array
    """(batch,): the head of that list, or NO_CELL."""
    ever_used: Array
    """(batch,): the cells from this number on have never been taken."""
    in_use: Array
    """(depth,): how many terminals hold each layer's cell."""


def layers(*shape: int, dtype: DTypeLike = np.float64) -> Array:
    """A table of zeros, depth first. A large one costs nothing for the layers that stay unused."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= _LARGE:
        with suppress(OSError):  # NumPy then allocates it, or raises a MemoryError.
            # Without ACCESS_COPY, a forked process would write into its parent's table.
            return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)
    return np.zeros(shape, dtype)


def new_cells(depth: int, batch: int) -> Cells:
    return Cells(
        holders=layers(depth, batch, dtype=np.uint8),
        next_free=layers(depth, batch, dtype=np.int32),
        first_free=no_cells(batch),
        ever_used=np.zeros(batch, np.int32),
        in_use=np.zeros(depth, np.int32),
    )


def no_cells(batch: int) -> Array:
    """An array that names one cell, or none, for each terminal."""
    return np.full(batch, NO_CELL, np.int32)


@kernel
def take(cells: Cells, i: int) -> int:
    """Return a free cell of terminal i, with one holder."""
    cell = cells.first_free[i]
    if cell == NO_CELL:
        cell = cells.ever_used[i]
        cells.ever_used[i] += 1
    else:
        cells.first_free[i] = cells.next_free[cell, i]
    cells.holders[cell, i] = 1
    cells.in_use[cell] += 1
    return cell


@kernel
def hold(cells: Cells, cell: int, i: int) -> None:
    """Add a holder to a cell of terminal i."""
    cells.holders[cell, i] += 1


@kernel
def release(cells: Cells, cell: int, i: int) -> None:
    """Take a holder off. A freed cell's content stays readable until the cell is taken again."""
    cells.holders[cell, i] -= 1
    # A branch here would be unpredictable. It does no harm to write a held cell's `next_free`.
    is_freed, first = cells.holders[cell, i] == 0, cells.first_free[i]
    cells.next_free[cell, i], cells.first_free[i] = first, first + is_freed * (cell - first)
    cells.in_use[cell] -= is_freed
