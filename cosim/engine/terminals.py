"""The per-terminal arrays of a block, and the running totals behind the metrics."""

from dataclasses import dataclass, fields

import numpy as np

from cosim.compute.arrays import Array, flat, zeros

START_AGE = 1.0
"""A start or a restart counts like a delivery in the slot before."""


@dataclass(frozen=True)
class Terminals:
    """Each array is (replications, terminals), or flat for the part of one plant entry."""

    # The truth.
    active: Array
    age: Array
    wrong_for: Array
    """The age of incorrect information."""
    level: Array
    """The next slot's state of each context that has a `WeightChain`."""
    through: Array
    """Whose packet of this slot will arrive."""
    failed: Array
    """Whose packet of this slot is lost or collides."""
    arrived: Array
    """Whose controller received a packet in this slot."""
    mode: Array
    energy: Array
    """What its last packet cost, or 0 if it did not send in that slot."""
    battery: Array
    """The charge at the start of the slot."""

    # What a terminal knows; see SchedulerView.
    ready: Array
    squared_error: Array
    urgency: Array
    known_age: Array
    known_wrong_for: Array
    receiver_age: Array
    acknowledged: Array
    lost: Array
    attempt: Array
    queue_length: Array

    # What its newest sample would correct; see SchedulerView.for_ranking.
    newest_squared_error: Array
    newest_urgency: Array
    newest_age: Array
    newest_wrong_for: Array

    @staticmethod
    def create(*shape: int, mirrored: bool, backlogs: bool, gated: bool = False) -> "Terminals":
        """Allocate the arrays, of which those that must be equal are shared.

        If `mirrored`, terminals know the truth. Without `backlogs`, the next packet is the newest
        sample. If `gated`, an active terminal may be unable to pay, and so not be ready.
        """

        def mask() -> Array:
            return zeros(*shape, dtype=bool)

        active, age, through, failed = mask(), zeros(*shape), mask(), mask()
        active[:], age[:] = True, START_AGE
        squared_error, urgency, known_wrong_for = zeros(*shape), zeros(*shape), zeros(*shape)
        known_age = age if mirrored else zeros(*shape)
        queue_length = zeros(*shape, dtype=np.int32)
        if mirrored:  # There is always one fresh sample, and no queue to count it.
            queue_length[:] = 1
        return Terminals(
            active=active,
            age=age,
            wrong_for=zeros(*shape),
            level=zeros(*shape, dtype=np.uint8),
            through=through,
            failed=failed,
            arrived=through if mirrored else mask(),
            mode=zeros(*shape, dtype=np.int32),
            energy=zeros(*shape),
            battery=zeros(*shape),
            ready=active if mirrored and not gated else mask(),
            squared_error=squared_error,
            urgency=urgency,
            known_age=known_age,
            known_wrong_for=known_wrong_for,
            receiver_age=age if mirrored else zeros(*shape),
            acknowledged=through if mirrored else mask(),
            lost=failed if mirrored else mask(),
            attempt=zeros(*shape, dtype=np.int32),
            queue_length=queue_length,
            newest_squared_error=zeros(*shape) if backlogs else squared_error,
            newest_urgency=zeros(*shape) if backlogs else urgency,
            newest_age=zeros(*shape) if backlogs else known_age,
            newest_wrong_for=zeros(*shape) if backlogs else known_wrong_for,
        )

    def part(self, span: slice) -> "Terminals":
        return Terminals(*(flat(getattr(self, field.name)[:, span]) for field in fields(self)))


class Totals:
    """Sums over slots for each replication and terminal, by name."""

    def __init__(self, replications: int, terminals: int) -> None:
        self.shape = (replications, terminals)
        self.sums: dict[str, Array] = {}
        self.applies: dict[str, Array] = {}
        """Which columns of a sum are added to."""
        self.terminals: dict[str, Array] = {}
        """The terminal that each column of a sum stands for."""

    def of(
        self, name: str, span: slice = slice(None), dtype: type = float, every: int = 1
    ) -> Array:
        """Return the flat part of a sum that the terminals of `span` add to.

        With `every` above 1, there is only a column for each plant of that many terminals. Those
        columns are kept side by side, at the start of the span.
        """
        if name not in self.sums:
            self.sums[name] = zeros(*self.shape, dtype=dtype)
            self.applies[name] = np.zeros(self.shape[1], bool)
            self.terminals[name] = np.arange(self.shape[1])
        start, stop, _ = span.indices(self.shape[1])
        kept = slice(start, start + (stop - start) // every)
        self.applies[name][kept] = True
        self.terminals[name][span] = np.arange(start, stop).reshape(-1, every).T.ravel()
        return flat(self.sums[name][:, kept])

    def kept_for(self, name: str, span: slice) -> Array | None:
        """The flat part of a sum that a plant entry adds to, if it does."""
        count = self.applies[name][span].sum() if name in self.sums else 0
        return flat(self.sums[name][:, span.start : span.start + count]) if count else None
