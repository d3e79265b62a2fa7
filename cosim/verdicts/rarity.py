"""Causes that matter to a mean, but that a run is too short to meet often.

A run that never meets a rare weight, noise or burst has a mean that is too low, and an interval
that does not show it. So the number of occurrences is predicted from the scenario. A cause matters
if it carries over 2% of a mean.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cosim.compute.arrays import Array
from cosim.inputs.chains import stationary
from cosim.inputs.matrices import Rows
from cosim.protocols.link import Link
from cosim.protocols.plant import MOST_ATOMS, Plant
from cosim.protocols.scheduler import Scheduler
from cosim.scenario.points import Point

_SHARE_THAT_MATTERS = 0.02
_OCCURRENCES, _BURSTS = 30, 100  # A burst's cost varies far more than its count.
_MOST_TERMINALS = 2000


@dataclass(frozen=True)
class RareCause:
    what: str
    expected: float
    """How often it occurs in one replication."""
    needed: float
    """How often it has to occur in the whole run for the intervals to cover its effect."""
    matters: bool = True
    """If false, it only explains an interval without width."""

    def shortfall(self, replications: int) -> float:
        """The factor by which the run is too small."""
        return self.needed / (self.expected * replications)

    def warning(self, replications: int) -> str:
        seen = f"{self.what} is expected {self.expected * replications:.2g} times in the whole run"
        remedy = f"raise slots or replications {math.ceil(self.shortfall(replications)):,}-fold"
        return f"rare events: {seen}, too seldom for the intervals to cover its effect; {remedy}"


def rare_causes(point: Point, scheduler: Scheduler, replications: int) -> list[RareCause]:
    """Return the causes that the run is too small for, with the greatest shortfall first."""
    slots, fleet = point.scenario.slots, point.fleet
    found: list[RareCause] = []
    for index, plant in enumerate(fleet.plants):
        found += _of_plant(plant, f"plants.{index}", slots)
    for key, link in point.links.items():
        if key == "downlink" or not scheduler.ideal:
            for part in link.subchannel_links() or [link]:
                found += _of_link(part, key, fleet.terminals, slots)
    short = (cause for cause in found if cause.expected and cause.shortfall(replications) > 1)
    return sorted(short, key=lambda cause: -cause.shortfall(1))


def _visits(transitions: Rows, slots: int) -> tuple[Array, Array]:
    """Each state's long-run share π, and the mean number of separate visits to it in `slots`.

    That number is π (1 + slots (1 − P_ii)): a chain may start there, and enters as often as it
    leaves.
    """
    shares = stationary(transitions)
    return shares, shares * (1 + slots * (1 - np.diag(transitions)))


def _rarest(effects: Array, shares: Array, visits: Array) -> float:
    """The visits to the rarest states whose `effects`, as shares of a mean, together matter."""
    order = np.argsort(visits)
    order = order[(shares[order] < 0.25) & (effects[order] > 0)]
    enough = np.flatnonzero(np.cumsum(effects[order]) > _SHARE_THAT_MATTERS)
    return float(visits[order[: enough[0] + 1]].sum()) if enough.size else 0.0


def _of_plant(plant: Plant, key: str, slots: int) -> Iterator[RareCause]:
    if (chain := plant.context.weight_chain()) is not None:
        shares, visits = _visits(chain.transitions, slots)
        rare = _rarest(shares * chain.weights / plant.context.mean(), shares, visits)
        yield RareCause(f"a high weight of {key}", plant.count * rare, _OCCURRENCES)
    system = plant.linear_system()
    if system and system.scalar_noise and len(system.scalar_noise[0]) <= MOST_ATOMS:
        (values, shares), variance = system.scalar_noise, system.noise_cov.item() or 1
        rare = _rarest(shares * values**2 / variance, shares, slots * shares)
        yield RareCause(f"a large noise of {key}", plant.count * rare, _OCCURRENCES)
    if plant.has_labelled_states:
        changes = plant.count * slots * plant.error_variance()
        yield RareCause(f"a change of state of {key}", changes, _OCCURRENCES)


def _of_link(link: Link, key: str, terminals: int, slots: int) -> Iterator[RareCause]:
    chains = link.state_chains(terminals) if terminals <= _MOST_TERMINALS else None
    counts = Counter(chains or ())
    bursts = losses = 0.0
    for chain, count in counts.items():
        if len(chain.transitions) == 1:  # It has no rare state, and a fleet can have many such.
            losses += count * slots * (1 - chain.success[0][0])
            continue
        shares, visits = _visits(chain.transitions, slots)
        loss = 1 - np.array(chain.success)[:, 0]
        losses += count * slots * float(shares @ loss)
        # The mean age is 1, plus the mean time for which a run of losses has lasted.
        waits = shares * loss / np.maximum(1 - np.diag(chain.transitions) * loss, 1e-12)
        bursts += count * _rarest(waits / (1 + waits.sum()), shares, visits)
    yield RareCause(f"a long burst of losses on the {key}", bursts, _BURSTS)
    yield RareCause(f"a loss on the {key}", losses, _OCCURRENCES, matters=False)
