"""The contention window that the CSMA schedulers share."""

from typing import Annotated

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.kernels import bind, kernel
from cosim.inputs.parameters import NonNegative, whole
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import COLLIDES, SENDS, Scheduler, SchedulerView


class WindowScheduler(Scheduler):
    contention = True

    window: Annotated[int, whole(1, 10**6)] = 16
    """W: the mini-slots in the contention window."""
    minislot: NonNegative = 0.0
    """A mini-slot as a fraction of a slot; 0 neglects the window's length."""

    def slot_length(self) -> float:
        return 1 + self.window * self.minislot

    def values_per_replication(self) -> int:
        return self.window

    def warnings(self, fleet: Fleet) -> list[str]:
        if self.window >= fleet.subchannels:
            return []
        usable = f"only {self.window} of the {fleet.subchannels} sub-channels can be claimed"
        return [f"each mini-slot claims one sub-channel, so {usable}; widen the window"]


@kernel
def _resolve(
    backoff: Array, k: int, claims: Array, claimed: Array, length: Array, decision: Array
) -> None:
    terminals, replications = backoff.shape
    window = claims.shape[1] - 1
    for r in range(replications):
        for m in range(window + 1):
            claims[r, m] = 0
        for n in range(terminals):
            claims[r, backoff[n, r]] += 1
        taken = slots = 0
        for m in range(window):
            slots += taken < k
            taken += claims[r, m] > 0
        claimed[r], length[r] = min(taken, k), slots
        for n in range(terminals):
            outcome = SENDS if claims[r, backoff[n, r]] == 1 else COLLIDES
            decision[n, r] = outcome * (backoff[n, r] < slots)


class ContentionWindow:
    """Mini-slot by mini-slot, all terminals with that backoff claim the next free sub-channel."""

    def __init__(self, view: SchedulerView, window: int) -> None:
        self.backoff = view.zeros(np.uint32)
        """Set by the scheduler; `window` for a terminal that does not contend."""
        self.claims = zeros(window + 1, view.replications, dtype=np.int32).T
        """(replications, mini-slots): how many terminals chose each."""
        self.claimed = zeros(view.replications, dtype=np.int32)
        """The number of occupied sub-channels."""
        self.length = zeros(view.replications, dtype=np.int32)
        """The mini-slots until the window closed."""
        self.decision = view.zeros(np.uint8)
        outcome = (self.claims, self.claimed, self.length, self.decision.T)
        self.resolve = bind(_resolve, self.backoff.T, view.subchannels, *outcome)
