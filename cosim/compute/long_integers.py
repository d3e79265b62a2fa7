"""Integers long enough to add and compare doubles of any size without round-off, in kernels.

One is an int64 array of digits d, and stands for Σ d[k] 2^(60 k). The last digit carries the sign,
and the others are from 0 to 2^60 - 1. Only the first `digits` elements of an array are used.
"""

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel

_DIGIT_BITS, _FRACTION_BITS = 60, 52
_DIGIT_MASK, _FRACTION_MASK = 2**_DIGIT_BITS - 1, 2**_FRACTION_BITS - 1
_HEADROOM_BITS = 32
"""Infinity lies so far above the finite values, and the longest sum so far above infinity."""
_INFINITE_EXPONENT = 2047
MOST_DIGITS = (_INFINITE_EXPONENT + _FRACTION_BITS + 2 * _HEADROOM_BITS) // _DIGIT_BITS + 2


@kernel
def _exponent_of(value: float) -> int:
    """As it is stored, except that a subnormal number counts in the units of the least normal."""
    return max((int(np.float64(value).view(np.int64)) >> _FRACTION_BITS) & _INFINITE_EXPONENT, 1)


@kernel
def scale_for(least: float, greatest: float) -> tuple[int, int, int]:
    """The unit's exponent, the shift that stands for infinity, and the number of digits.

    They serve for 0, infinity, and the finite doubles from `least` > 0 to `greatest`.
    """
    unit = _exponent_of(min(least, greatest))
    infinity = _exponent_of(greatest) - unit + _HEADROOM_BITS
    return unit, infinity, (infinity + _FRACTION_BITS + _HEADROOM_BITS) // _DIGIT_BITS + 2


@kernel
def convert(value: float, scale: tuple[int, int, int], out: Array) -> None:
    """Write a double that is not negative. Infinity outweighs any sum of finite values."""
    unit, infinity, digits = scale
    for k in range(digits):
        out[k] = 0
    if value > 0:
        mantissa = int(np.float64(value).view(np.int64)) & _FRACTION_MASK
        mantissa += (value >= 2.0**-1022) << _FRACTION_BITS  # Restore the implicit leading bit.
        shift = _exponent_of(value) - unit if value < np.inf else infinity
        digit, within = shift // _DIGIT_BITS, shift % _DIGIT_BITS
        out[digit] = (mantissa & (_DIGIT_MASK >> within)) << within
        out[digit + 1] = mantissa >> (_DIGIT_BITS - within)


@kernel
def add(one: Array, sign: int, other: Array, digits: int, out: Array) -> None:
    """out = one + sign · other, for a sign of -1, 0 or 1. `out` may be either of them."""
    carry = 0
    for k in range(digits):
        total = one[k] + sign * other[k] + carry
        out[k], carry = (total & _DIGIT_MASK if k < digits - 1 else total), total >> _DIGIT_BITS


@kernel
def is_less(one: Array, other: Array, digits: int) -> bool:
    k = digits - 1
    while k and one[k] == other[k]:
        k -= 1
    return one[k] < other[k]
