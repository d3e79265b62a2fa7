"""A finite Markov chain whose transitions carry events, in its long-run regime.

The chain drives a jump system: see `jumps`. Its states are called modes. Only the recurrent ones
are kept. If the chain has a period d, they fall into d phases that follow each other in a cycle,
and each phase numbers its own modes from 0.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosim.compute.arrays import Array

MAX_MODES = 2000

Moves = Callable[[Any], Iterable[tuple[float, Hashable, Hashable]]]
"""From a state: the probability, the next state and the event of each transition."""


class OutOfReach(Exception):
    """The exact analysis does not apply, is past its size, or did not converge."""


@dataclass(frozen=True)
class Transitions:
    """The transitions out of one phase that carry one event."""

    event: Any
    sources: Array
    """The modes from which the event can occur."""
    chances: Array
    """P(i → j, event), of shape (modes j of the next phase, sources i)."""


@dataclass(frozen=True)
class Phase:
    """All transitions out of one phase, by event."""

    parts: list[Transitions]

    @cached_property
    def chances(self) -> Array:
        """Those of all parts, side by side."""
        return np.hstack([part.chances for part in self.parts])

    @cached_property
    def sources(self) -> Array:
        return np.concatenate([part.sources for part in self.parts])


@dataclass(frozen=True)
class Modes:
    """A chain in its long-run regime. One that is not periodic has a single phase."""

    phases: list[Phase]

    @property
    def first_size(self) -> int:
        """The number of modes in the first phase."""
        return len(self.phases[-1].chances)

    @cached_property
    def events(self) -> list[Any]:
        return list(dict.fromkeys(part.event for phase in self.phases for part in phase.parts))

    @property
    def work(self) -> int:
        """The number of pairs of a mode and an event, to which a cycle's work is proportional."""
        return sum(len(phase.sources) for phase in self.phases)

    @cached_property
    def shares(self) -> list[Array]:
        """For each phase, the long-run probabilities π of its modes.

        With M the transition matrix of a whole cycle, those of the first phase solve
        (I − M + 1 1') π = 1, which says both that M π = π and that they add up to 1.
        """
        size = self.first_size
        reached: list[Array] = [np.eye(size)]
        for phase in self.phases:
            reached.append(phase.chances @ reached[-1][phase.sources])
        first = np.linalg.solve(np.eye(size) - reached.pop() + 1, np.ones(size)).clip(min=0)
        return [matrix @ first for matrix in reached]


def _reached(start: int, neighbours: dict[int, list[int]]) -> dict[int, int]:
    """Each node's distance from the start."""
    distance, frontier = {start: 0}, [start]
    for node in frontier:
        for other in neighbours[node]:
            if other not in distance:
                distance[other] = distance[node] + 1
                frontier.append(other)
    return distance


def _recurrent(edges: list[tuple[int, int, float, Any]], count: int) -> dict[int, int]:
    """The states of the only closed class, each with its distance from one of them."""
    forward, backward = defaultdict(list), defaultdict(list)
    for source, target, _, _ in edges:
        forward[source].append(target)
        backward[target].append(source)
    node = count - 1
    while True:
        ahead, behind = _reached(node, forward), _reached(node, backward)
        if (escaped := next((n for n in reversed(ahead) if n not in behind), None)) is None:
            break
        node = escaped
    if len(behind) < count:
        raise OutOfReach  # Chance decides between several long-run regimes.
    return ahead


def explore(start: Hashable, moves: Moves) -> Modes:
    """Enumerate the states that `moves` reaches from `start`, and return their long-run chain.

    Raises OutOfReach if there are more than MAX_MODES, or several closed classes.

    Examples
    --------
    >>> modes = explore(0, lambda slot: [(1.0, (slot + 1) % 3, slot == 0)])
    >>> len(modes.phases), sorted(modes.events)
    (3, [False, True])
    """
    numbers, states, edges = {start: 0}, [start], []
    for source, state in enumerate(states):
        for chance, following, event in moves(state):
            if chance > 0:
                if (target := numbers.setdefault(following, len(states))) == len(states):
                    states.append(following)
                edges.append((source, target, chance, event))
        if len(states) > MAX_MODES:
            raise OutOfReach
    level = _recurrent(edges, len(states))
    edges = [edge for edge in edges if edge[0] in level]
    # Each edge leads one level on, up to a multiple of the period.
    period = math.gcd(*(level[source] + 1 - level[target] for source, target, _, _ in edges))
    sizes, place = [0] * period, {}
    for node, distance in level.items():
        place[node] = sizes[distance % period]
        sizes[distance % period] += 1
    grouped: dict[tuple[int, Any], list[tuple[int, int, float]]] = defaultdict(list)
    for source, target, chance, event in edges:
        grouped[level[source] % period, event].append((place[source], place[target], chance))
    phases: list[list[Transitions]] = [[] for _ in range(period)]
    for (phase, event), found in grouped.items():
        columns = {source: k for k, source in enumerate(dict.fromkeys(f[0] for f in found))}
        chances = np.zeros((sizes[(phase + 1) % period], len(columns)))
        for source, target, chance in found:
            chances[target, columns[source]] += chance
        phases[phase].append(Transitions(event, np.array(list(columns)), chances))
    return Modes([Phase(parts) for parts in phases])
