"""Visiting the marked elements of an array inside a kernel, without a branch for each.

    i, rest = next_true(mask, BEFORE_FIRST, 0)
    while i < mask.size:
        ...
        i, rest = next_true(mask, i, rest)

`rest` has a bit for each of 64 elements, so these are read before any of them is visited.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel

BEFORE_FIRST = -1
_WIDTH = 64


@intrinsic
def _wide_marks(_typing: Any, array: Any, start: Any, blank: Any) -> Any:
    """Bit k says whether element start + k differs from `blank`."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        element = context.get_data_type(array.dtype)
        vector, lane = ir.VectorType(element, _WIDTH), ir.IntType(32)
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())
        one = builder.insert_element(vector(None), builder.trunc(values[2], element), lane(0))
        blanks = builder.shuffle_vector(one, one, ir.VectorType(lane, _WIDTH)(None))
        differ = builder.icmp_signed("!=", builder.load(address, align=1), blanks)
        return builder.bitcast(differ, ir.IntType(_WIDTH))

    return types.int64(array, types.int64, types.int64), generate


@kernel
def _next_other(array: Array, blank: int, i: int, rest: int) -> tuple[int, int]:
    first = i & -_WIDTH
    while not rest:
        first += _WIDTH
        if first >= array.size:
            return array.size, 0
        if first + _WIDTH <= array.size:
            rest = _wide_marks(array, first, blank)
        else:
            for k in range(array.size - first):
                rest |= int(array[first + k] != blank) << k
    return first + trailing_zeros(rest), rest & (rest - 1)


@kernel
def next_true(mask: Array, i: int, rest: int) -> tuple[int, int]:
    """The next set position of a mask, or its size."""
    return _next_other(mask, 0, i, rest)


@kernel
def next_chosen(numbers: Array, i: int, rest: int) -> tuple[int, int]:
    """The next position of a 32-bit number other than -1, or their count."""
    return _next_other(numbers, -1, i, rest)


@kernel
def list_true(mask: Array, places: Array) -> int:
    """List and count the set positions. A loop over those waits for many cache misses at once."""
    count = 0
    i, rest = next_true(mask, BEFORE_FIRST, 0)
    while i < mask.size:
        places[count] = i
        count += 1
        i, rest = next_true(mask, i, rest)
    return count
