"""An adaptive step size, with which a contention scheme's scale keeps up with the indices.

`priority-csma` and `tournament` tune a scale that all terminals share to where the largest indices
lie. Unstable errors move those fast. With a small fixed step the scale would fall behind, all
terminals would tie above it, and no error would be corrected again.

So in each slot the logarithm of the scale also shifts by s z. The residual z says how far above
their expected place the winners were heard. The step size s grows while the residuals repeat their
sign, and shrinks while they do not, in the spirit of Kesten (1958)::

    c = z clipped to the range from −1 to 1
    s <- s exp(_ADAPTATION (c · previous c − _TOLERATED))

s is kept between _LEAST_STEP and _LARGEST_STEP. Apart from this, each scheme multiplies its fixed
gains by a factor, `haste`, which starts high and decays to 1, so that a run settles quickly.
"""

import math

import numpy as np

from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel

LOG_RANGE = 600.0
_ADAPTATION, _TOLERATED = 0.2, 0.1
_LEAST_STEP, _LARGEST_STEP = 1e-3, 2.0
_STEPS_IN_A_SPAN = 6.0
_FIRST_HASTE = 6.0


def new_adaptive_steps(*shape: int) -> Array:
    """Return the state of the rule for each scale: s and the previous c, along the last axis."""
    return np.zeros((*shape, 2))


@kernel
def adapt(residual: float, adaptive_step: Array) -> float:
    """Update one scale's step size s in place, and return the shift s z of its logarithm.

    The residual z should have mean 0 and variance 1 when the scale is where it belongs.
    """
    clipped = min(max(residual, -1.0), 1.0)
    step = adaptive_step[0] * math.exp(_ADAPTATION * (clipped * adaptive_step[1] - _TOLERATED))
    adaptive_step[0], adaptive_step[1] = min(max(step, _LEAST_STEP), _LARGEST_STEP), clipped
    return adaptive_step[0] * residual


@kernel
def least_span(adaptive_step: Array) -> float:
    """Return the least width of a scale. A narrower one would jump to and fro over the indices."""
    return _STEPS_IN_A_SPAN * adaptive_step[0]


def new_haste() -> Array:
    """Return the factor on the fixed gains at the start of a run, as an array of one element."""
    return np.array([_FIRST_HASTE])


@kernel
def fade(haste: Array, slots: int) -> None:
    """Move the factor towards 1 by one slot of a decay whose time constant is `slots`."""
    haste[0] += (1 - haste[0]) / slots
