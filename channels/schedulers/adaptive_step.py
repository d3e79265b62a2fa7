"""Keeping a shared scale on the top of the indices, which unstable errors move fast.

A slow tuning falls behind them, all terminals tie above the scale, and no error is mended again.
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
    """The last axis holds a step, and the last surprise."""
    return np.zeros((*shape, 2))


@kernel
def adapt(surprise: float, adaptive_step: Array) -> float:
    """The shift, on a log scale. `surprise` has mean 0 and variance 1 if the scale is in place.

    The step grows while surprises repeat their sign, and shrinks while they do not.
    """
    clipped = min(max(surprise, -1.0), 1.0)
    step = adaptive_step[0] * math.exp(_ADAPTATION * (clipped * adaptive_step[1] - _TOLERATED))
    adaptive_step[0], adaptive_step[1] = min(max(step, _LEAST_STEP), _LARGEST_STEP), clipped
    return adaptive_step[0] * surprise


@kernel
def least_span(adaptive_step: Array) -> float:
    """A scale that is narrow for its step would jump over the indices, to and fro."""
    return _STEPS_IN_A_SPAN * adaptive_step[0]


def new_haste() -> Array:
    """The factor on a tuning's gains, which starts high."""
    return np.array([_FIRST_HASTE])


@kernel
def fade(haste: Array, slots: int) -> None:
    """One slot's step towards 1, which takes about so many."""
    haste[0] += (1 - haste[0]) / slots
