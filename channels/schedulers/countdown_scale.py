"""The scale on which a tournament's terminals write their index. All keep the same one.

It maps the logarithm of an index to a position in (0, 1), through knots that track the quantiles
of the winners. So each mini-slot's answer is about as likely one way as the other.
"""

from channels.schedulers.pursuit import LOG_RANGE
from cosim.compute.arrays import Array
from cosim.compute.kernels import kernel

MOST_KNOTS = 15
_GAIN, _LEAST_GAP, _WIDEST_GAP = 0.008, 1e-4, 3.0


@kernel
def position_of(value: float, knots: Array) -> float:
    """Beyond the knots it levels off slowly, so that far values stay apart."""
    last, below = knots.size - 1, 0
    for j in range(knots.size):
        below += knots[j] <= value
    if below == 0:
        along = 1 / (1 + (knots[0] - value) / (knots[1] - knots[0]))
    elif below > last:
        along = 1 - 1 / (1 + (value - knots[last]) / (knots[last] - knots[last - 1]))
    else:
        along = (value - knots[below - 1]) / (knots[below] - knots[below - 1])
    return (below + along) / (knots.size + 1)


@kernel
def value_at(position: float, knots: Array) -> float:
    last, place = knots.size - 1, position * (knots.size + 1)
    below = min(int(place), last + 1)
    along = place - below
    if below == 0:
        return knots[0] - (knots[1] - knots[0]) * (1 / along - 1)
    if below > last:
        return knots[last] + (knots[last] - knots[last - 1]) * along / (1 - along)
    return knots[below - 1] + along * (knots[below] - knots[below - 1])


@kernel
def track(winner: float, haste: float, least_span: float, knots: Array) -> None:
    """Move each knot towards its quantile, by a step in proportion to the gaps beside it."""
    last, before = knots.size - 1, 2 * knots[0] - knots[1]
    for j in range(knots.size):
        after = knots[j + 1] if j < last else 2 * knots[j] - before
        gap = min((after - before) / 2, _WIDEST_GAP)
        step = haste * _GAIN * gap * (j + 1 - (last + 2) * (winner < knots[j]))
        before = knots[j]
        knots[j] = min(knots[j] + step, after - _LEAST_GAP)
        if j:
            knots[j] = max(knots[j], knots[j - 1] + least_span / knots.size / 2)


@kernel
def shift(by: float, knots: Array) -> None:
    by = min(max(by, -LOG_RANGE - knots[0]), LOG_RANGE - knots[knots.size - 1])
    for j in range(knots.size):
        knots[j] += by
