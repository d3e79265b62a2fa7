"""Sine, cosine and logarithm without branches or library calls, so that loops vectorize."""

import math

import numpy as np

from cosim.compute.kernels import kernel

SMALL_ANGLE = 0.785
SINCOS_RANGE = 1e5
"""`sincos` is good to 2e-16 below this angle. Callers use the C library beyond it."""

# pi/2 in three parts. The first two have 33 bits, so their multiples are exact in that range.
HALF_PI_PARTS = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)

# Taylor coefficients, highest power first, cut where the next term is below round-off.
SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))

SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_TWO = math.log(2)


@kernel
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@kernel
def small_sincos(angle: float) -> tuple[float, float]:
    """Sine and cosine, for abs(angle) < SMALL_ANGLE."""
    square = angle * angle
    return angle + angle * square * _polynomial(SINE_SERIES, square), _polynomial(
        COSINE_SERIES, square
    )


@kernel
def sincos(angle: float) -> tuple[float, float]:
    """Sine and cosine, for abs(angle) < SINCOS_RANGE."""
    quarters = np.floor(angle * (2 / math.pi) + 0.5)
    rest = (
        angle
        - quarters * HALF_PI_PARTS[0]
        - quarters * HALF_PI_PARTS[1]
        - quarters * HALF_PI_PARTS[2]
    )
    sine, cosine = small_sincos(rest)
    quadrant = np.int32(quarters)
    if quadrant & 1:
        sine, cosine = cosine, -sine
    if quadrant & 2:
        sine, cosine = -sine, -cosine
    return sine, cosine


@kernel
def log(x: float) -> float:
    """Natural logarithm of a positive normal number, as 2 atanh((m - 1)/(m + 1)) + e log 2."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return ratio * _polynomial(ATANH_SERIES, ratio * ratio) + np.int32(exponent) * _LOG_TWO
