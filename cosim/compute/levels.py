"""Independent draws from a finite table."""

from collections.abc import Sequence

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, chain
from cosim.compute.streams import Stream


@kernel
def _look_up(uniform: Array, edges: Array, values: Array, level: Array, out: Array) -> None:
    edge, below, above = edges[0], values[0], values[1]
    for i in range(out.size):
        level[i] = uniform[i] >= edge
        out[i] = above if uniform[i] >= edge else below
    for k in range(1, edges.size):
        edge, above = edges[k], values[k + 1]
        for i in range(out.size):
            if uniform[i] >= edge:
                level[i], out[i] = k + 1, above


def bind_levels(
    stream: Stream,
    values: Sequence[float],
    probabilities: Sequence[float],
    level: Array,
    out: Array,
) -> Call:
    """A function that draws an entry for each element: its position and its value."""
    if len(values) == 1:
        values, probabilities = [values[0], values[0]], [1.0, 0.0]
    uniform, edges = zeros(out.size), np.cumsum(probabilities)[:-1]
    return chain(
        stream.uniform(uniform), bind(_look_up, uniform, edges, np.array(values), level, out)
    )
