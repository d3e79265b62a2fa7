"""What a scheduler may see, and the selections that it can make from that."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.kernels import bind, kernel
from cosim.compute.matching import UNASSIGNED
from cosim.compute.products import bind_difference
from cosim.compute.selection import bind_top_k
from cosim.compute.stages import Call, Stage, chain, store
from cosim.compute.ties import Ties, bind_fair_matching, new_ties
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet
from cosim.protocols.link import FleetView
from cosim.protocols.plant import Plant


@dataclass(frozen=True)
class Assignment(Stage):
    """Decisions that come with the sub-channel of each terminal, or UNASSIGNED."""

    subchannel: Array


@dataclass(frozen=True)
class LoopView:
    """The vectors of one plant entry, each (replications, count, states)."""

    plant: Plant
    terminals: slice
    measurement: Array
    """What the estimate would be if the terminal's next packet arrived now."""
    estimate: Array
    """What the terminal believes the controller to hold."""
    weight: Array
    """(batch, 1 or states): the weights in `urgency`."""

    def bind_error(self) -> Stage:
        """measurement - estimate, as (batch, states)."""
        error = zeros(len(self.weight), self.plant.states)
        return Stage(bind_difference(self.measurement, self.estimate, error), error)


@kernel
def _rule_out(active: Array, priority: Array) -> None:
    for i in range(priority.size):
        priority[i] = priority[i] if active[i] else -np.inf


@kernel
def _rule_out_pairs(active: Array, free: Array, weights: Array) -> None:
    for k in range(len(weights)):
        for n in range(len(active)):
            for r in range(active.shape[1]):
                weights[k, n, r] = weights[k, n, r] if active[n, r] & free[r, k] else -1.0


@kernel
def _mark_assigned(subchannel: Array, picked: Array) -> None:
    for i in range(picked.size):
        picked[i] = subchannel[i] != UNASSIGNED


@dataclass(eq=False)
class SchedulerView(FleetView):
    """What the terminals can know: never future noise, nor more of the link than they are told.

    Live arrays are (replications, terminals). Errors and ages are what a delivery of the
    terminal's next packet would correct.
    """

    fleet: Fleet
    loops: list[LoopView]
    squared_error: Array
    """Σ_d Q_d², scaled."""
    urgency: Array
    """Σ_d ω_d Q_d², with the weights of the next measuring point."""
    age: Array
    aoii: Array
    receiver_age: Array
    """The present slot minus the stamp of the sample that the receiver is believed to hold."""
    attempt: Array
    """Under `harq`, how often the next packet's sample has been sent before; otherwise 0."""
    queue_length: Array
    """The samples that wait. A `fifo` also counts those that are not yet acknowledged."""
    mode: Array
    """Which of the link's modes the next packet would use."""
    energy: Array
    """With modes or batteries: what the terminal spent in the last slot."""
    battery: Array
    """The charge; infinite for a terminal without a battery, if others have one."""
    level: Array
    """The next slot's level, for contexts with a WeightChain."""
    active: Array
    """Who can send: not retired, not busy, with something to send, and able to pay."""
    delivered: Array
    """Whose packet was acknowledged in the last slot."""
    lost: Array
    """Who concluded in the last slot that a packet was lost."""
    success_now: Array
    """The chance of delivery, on the best free sub-channel."""
    subchannel_success: Array
    """(replications, terminals, sub-channels)"""
    free: Array
    """(replications, sub-channels): which are not occupied."""
    budget: Array
    """(replications,): how many are not."""
    free_list: Array
    """(replications, sub-channels): their numbers first."""
    watched: dict[str, Array] = field(default_factory=dict)
    settling: dict[str, float] = field(default_factory=dict)
    ranking_changes: dict[str, Any] = field(default_factory=dict)
    """The attributes in which `for_ranking` differs from this view."""

    @cached_property
    def for_ranking(self) -> "SchedulerView":
        """The view from which the built-in schedulers rank terminals.

        Under `harq` or `fifo` the next packet can be an old sample. What it would correct does not
        grow, so its terminal could wait for ever. Here ages and errors are those of the newest
        sample, which waits behind it. And each chance is the share of a delivery that an attempt
        is worth: see `Channel.progress`.
        """
        return replace(self, **self.ranking_changes, ranking_changes={})

    @cached_property
    def ties(self) -> Ties:
        return new_ties(self.clock.now, self.stream.child("ties"), self.receiver_age)

    @property
    def subchannels(self) -> int:
        return self.fleet.subchannels

    @property
    def success(self) -> Array:
        return self.fleet.success

    @property
    def mean_weight(self) -> Array:
        return self.fleet.mean_weight

    @property
    def error_variance(self) -> Array:
        return self.fleet.error_variance

    def watch(
        self, name: str, array: Array, *, settles: bool = False, floor: float = -np.inf
    ) -> None:
        """Put an array that the scheduler updates in place into recorded traces.

        It is (replications,) or (replications, terminals). If it `settles`, a drift of it during
        the measured slots gives a warning, unless it is below the `floor`, where it has no effect.
        """
        if array.shape not in (self.age.shape, self.age.shape[:1]):
            shapes = f"{self.age.shape[:1]} or {self.age.shape}"
            raise InputError(f"watch({name!r}) got the shape {array.shape}; give {shapes}")
        self.watched[name] = array
        if settles:
            self.settling[name] = floor

    def top_k(self, priority: Array) -> Array:
        """A mask of the active terminals of highest priority, one for each free sub-channel."""
        buffer, select = self._selection
        self._take(priority, buffer, "the priority given to top_k")
        return select().copy(order="F")

    def assign(self, weights: Array) -> Array:
        """A mask (replications, terminals, sub-channels) of the matching with the most weight."""
        buffer, match = self._matching
        self._take(weights, buffer, "the array given to assign")
        match()
        return match.subchannel[..., None] == np.arange(buffer.shape[2])

    def _take(self, given: Array, buffer: Array, what: str) -> None:
        store(np.asarray(given), buffer, what)
        if np.isnan(buffer).any() and self.squared_error.max() < 1e50:
            raise ValueError(f"{what} holds NaN")

    @cached_property
    def _selection(self) -> tuple[Array, Stage]:
        buffer = self.zeros()
        return buffer, self.largest(buffer)

    @cached_property
    def _matching(self) -> tuple[Array, Assignment]:
        buffer = zeros(*self.subchannel_success.shape)
        return buffer, self.heaviest(buffer)

    def largest(self, priority: Array, *compute: Call) -> Stage:
        """The stage that computes `priority` and picks its top K. It overwrites `priority`."""
        picked = self.zeros(bool)
        if not self.fleet.always_ready or self.fleet.retires:
            compute = (*compute, bind(_rule_out, flat(self.active), flat(priority)))
        select = bind_top_k(priority, self.subchannels, self.budget, self.ties, picked)
        return Stage(chain(*compute, select), picked)

    def heaviest(self, weights: Array, *compute: Call) -> Assignment:
        """The stage that computes `weights` and matches by them. It overwrites `weights`."""
        picked, subchannel = self.zeros(bool), self.zeros(np.int32)
        match = chain(
            *compute,
            bind(_rule_out_pairs, self.active.T, np.ascontiguousarray(self.free), weights.T),
            bind_fair_matching(weights, self.ties, subchannel),
            bind(_mark_assigned, flat(subchannel), flat(picked)),
        )
        return Assignment(match, picked, subchannel)
