"""Random streams keyed by seed, block and purpose.

Built-in components draw from many SFC64 generators side by side, one per SIMD lane. Each lane gives
the numbers that NumPy's SFC64 gives from the same state.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.vectormath import log, sincos

LANES = 64
_ONE_BITS = np.float64(1.0).view(np.uint64)


@kernel
def _advance(a: np.uint64, b: np.uint64, c: np.uint64, count: np.uint64) -> tuple[np.uint64, ...]:
    bits = a + b + count
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return bits, b ^ (b >> np.uint64(11)), c + (c << np.uint64(3)), rotated + bits


@kernel
def next_uniform(state: Array, lanes: int, lane: int) -> float:
    """Advance one lane of a (4 x lanes) state, and return its top 52 bits in [0, 1)."""
    a, b, c, count = lane, lanes + lane, 2 * lanes + lane, 3 * lanes + lane
    bits, state[a], state[b], state[c] = _advance(state[a], state[b], state[c], state[count])
    state[count] += np.uint64(1)
    return float(np.uint64((bits >> np.uint64(12)) | _ONE_BITS).view(np.float64)) - 1.0


@kernel
def _draw(state: Array, out: Array) -> None:
    whole = out.size // LANES
    for row in range(whole):
        chunk = out[row * LANES :]
        for lane in range(LANES):
            chunk[lane] = next_uniform(state, LANES, lane)
    for lane in range(out.size - whole * LANES):
        out[whole * LANES + lane] = next_uniform(state, LANES, lane)


@kernel
def _fill_uniform(state: Array, out: Array) -> None:
    _draw(state, out)


@kernel
def _box_muller(first: float, second: float) -> tuple[float, float]:
    radius = math.sqrt(-2.0 * log(1.0 - first))
    sine, cosine = sincos(2 * math.pi * second)
    return radius * cosine, radius * sine


@kernel
def _fill_normal(state: Array, out: Array) -> None:
    _draw(state, out)
    half = out.size // 2
    first, second = out[:half], out[half:]
    for i in range(half):
        first[i], second[i] = _box_muller(first[i], second[i])
    if out.size % 2:
        out[-1] = _box_muller(out[-1], next_uniform(state, LANES, 0))[0]


@dataclass(frozen=True)
class Stream:
    """A node in the tree of random streams. Distinct keys give independent numbers."""

    seed: int
    key: tuple[int, ...] = ()

    def child(self, *purpose: str | int) -> "Stream":
        words = (zlib.crc32(part.encode()) if isinstance(part, str) else part for part in purpose)
        return Stream(self.seed, (*self.key, *words))

    def generator(self) -> np.random.Generator:
        """A NumPy generator, for components written in plain NumPy."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=self.key)
        return np.random.Generator(np.random.PCG64(sequence))

    def lanes(self, count: int) -> Array:
        """The state of `count` generators, for `next_uniform`."""
        state = self.child("lanes").generator().integers(2**64, size=4 * count, dtype=np.uint64)
        state[3 * count :] = 1
        return state

    def uniform(self, out: Array) -> Callable[[], None]:
        """A function that refills `out` with uniform numbers in [0, 1)."""
        return bind(_fill_uniform, self.lanes(LANES), flat(out))

    def normal(self, out: Array) -> Callable[[], None]:
        """A function that refills `out` with standard normal numbers."""
        return bind(_fill_normal, self.lanes(LANES), flat(out))
