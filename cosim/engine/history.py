"""The last slots' actions as the controller knows them, for the parts that go back in time."""

import numpy as np

from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Clock, nothing


@kernel
def _write(now: Array, back: int, source: Array, ring: Array) -> None:
    row = (now[0] - back) % len(ring)
    for i in range(source.size):
        ring[row, i] = source[i]


@kernel
def _read(now: Array, ring: Array, out: Array) -> None:
    row = now[0] % len(ring)
    for i in range(out.size):
        out[i] = ring[row, i]


class Ring:
    """An array of (batch, ...) for each of the last slots. Slot t is in row t mod length."""

    def __init__(
        self, clock: Clock, length: int, shape: tuple[int, ...], dtype: type = float
    ) -> None:
        self._clock = clock
        self.rows: Array = np.zeros((length, *shape[::-1]), dtype)

    def bind_write(self, source: Array, back: int = 0) -> Call:
        """Return the call that stores `source` for the slot that lies `back` before this one."""
        rows = self.rows.reshape(len(self.rows), source.size)
        return bind(_write, self._clock.now, back, flat(source), rows)

    def bind_read(self, out: Array) -> Call:
        return bind(_read, self._clock.now, self.rows.reshape(len(self.rows), out.size), flat(out))


class History:
    """The rings of the actions that the predictor stepped with. `record` stores this slot's."""

    def __init__(self, clock: Clock, length: int, drive: Array) -> None:
        self.mean = Ring(clock, length, drive.shape)
        self.spread = Ring(clock, length, (*drive.shape, drive.shape[1]))
        """The covariance of what was applied about that mean."""
        self.record = self.mean.bind_write(drive) if length else nothing
