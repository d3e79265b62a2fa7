"""Values that follow the clock, worked out for many slots at a time."""

from collections.abc import Callable
from functools import lru_cache

from cosim.compute.arrays import Array

_CHUNK = 2048


def by_slot(over: Callable[[range], Array]) -> Callable[[int], Array]:
    """From a function that gives a row for each slot of a range, one that gives a slot's row."""

    @lru_cache(maxsize=2)
    def chunk(number: int) -> Array:
        return over(range(number * _CHUNK, (number + 1) * _CHUNK))

    return lambda slot: chunk(slot // _CHUNK)[slot % _CHUNK]
