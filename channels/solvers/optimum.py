"""The best scheduler of a small fleet, on grids that grow until the optimum stands still.

A terminal's nodes are its ages or its squared errors, and `joint` solves the problem on them. A
scale multiplies the number of nodes. It grows by half until the optimum moves by under 0.05%, or
the problem would be too large.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from channels.solvers.ages import AgeCosts, exact_age_costs, relax_ages
from channels.solvers.joint import Member, Solution, solve_jointly
from channels.solvers.objective import Goal, check_exact, objective_of
from channels.solvers.relaxation import GRID_TOLERANCE, grid_for
from channels.solvers.source import sources_of
from channels.solvers.theory import shares
from cosim.compute.arrays import Array
from cosim.compute.blas import one_blas_thread
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet

MAX_SIZE = 3_000_000
"""States times choices."""
MOST_SEEING_ERRORS, _MOST_SEEING_AGES = 3, 12
_REFINEMENT, _AIM = 1.5, 5e-4
_FIRST_NODES = {1: 80, 2: 54, 3: 22}
_WIDEST_COSTS = 1e6  # Beyond this ratio, round-off in the dearest state hides the mean.
_ONE_LEVEL = np.ones((1, 1))


@dataclass(frozen=True, eq=False)
class Discretization:
    """The joint problem on grids of one scale, whose size is known before it is built."""

    nodes: list[Array]
    """For each terminal, the age or the squared error of each node."""
    levels: list[int]
    """For each terminal, its number of weight levels."""
    members: Callable[[], list[Member]]
    constant: float = 0.0
    """The cost per terminal that the members leave out."""

    def size(self, subchannels: int) -> int:
        states = math.prod(map(len, self.nodes)) * math.prod(self.levels)
        return states * math.comb(len(self.nodes), subchannels)


@dataclass(frozen=True, eq=False)
class Optimum:
    layout: Discretization
    solution: Solution
    truncation_error: float = math.inf
    """By how much the mean differs on a grid of two thirds the size."""

    @property
    def mean(self) -> float:
        return self.solution.mean + self.layout.constant

    @property
    def converged(self) -> bool:
        return self.truncation_error <= GRID_TOLERANCE * self.mean


def _age_member(entry: AgeCosts, row: int, ages: int) -> Member:
    cost, p = entry.cost[: ages + 1].copy(), float(entry.success[row])
    # The last node stands for all later ages, at their mean cost if it is served from there on.
    cost[-1] = max(cost[-1], p * entry.run_of_losses[row, ages])
    drift = np.eye(ages + 1, k=1)
    drift[-1, -1] = 1
    return Member(p, cost[None], drift, _ONE_LEVEL, ages + 1)


def _by_age(fleet: Fleet, metric: Goal) -> Callable[[float], Discretization]:
    if fleet.terminals > _MOST_SEEING_AGES:
        raise InputError(f"is limited to {_MOST_SEEING_AGES} terminals, and mostly to fewer")
    entries = exact_age_costs(fleet, metric)
    price = relax_ages(entries, fleet.subchannels)[1]
    terminals = [(entry, row) for entry in entries for row in entry.quality_of.tolist()]
    typical = (
        min(entry.constant + entry.cost[1] for entry in entries if entry.cost[-1]) if price else 0
    )

    def ages(entry: AgeCosts, row: int, scale: float) -> int:
        """The oldest age to keep: a multiple of the usual wait for a delivery.

        It stops sooner where the cost has levelled off, or dwarfs a typical cost.
        """
        p, queue = entry.success[row], fleet.terminals / fleet.subchannels / 2
        level = np.searchsorted(entry.cost, entry.cost[-1] * (1 - 1e-3 / scale**6))
        usual = min(entry.priced(price)[2][row], level) + queue + 1 / (p or 1)
        widest = np.searchsorted(
            entry.cost, _WIDEST_COSTS * min(scale, 3) ** 6 * (typical or math.inf)
        )
        return int(max(2, min(math.ceil(scale * usual), level + 1, widest, len(entry.cost) - 1)))

    def layout(scale: float) -> Discretization:
        sized = [(entry, row, ages(entry, row, scale)) for entry, row in terminals]
        return Discretization(
            [np.arange(size + 1.0) for *_, size in sized],
            [1] * len(sized),
            lambda: [_age_member(*each) for each in sized],
            float(np.mean([entry.constant for entry, _ in terminals])),
        )

    return layout


def _by_error(fleet: Fleet, metric: Goal) -> Callable[[float], Discretization]:
    if fleet.terminals > MOST_SEEING_ERRORS:
        raise InputError(f"is limited to {MOST_SEEING_ERRORS} terminals if it sees errors")
    pairs = zip(fleet.plants, sources_of(fleet), strict=True)
    terminals = [(plant, source) for plant, source in pairs for _ in range(plant.count)]
    check_exact(fleet, metric)
    gaps = 1 / (shares(fleet) * fleet.success).clip(min=1e-6)

    def member(n: int, scale: float) -> tuple[Array, Member]:
        plant, source = terminals[n]
        grid = grid_for(source, gaps[n], round(scale * _FIRST_NODES[fleet.terminals]))
        objective, chain = objective_of(plant, metric, fleet.measure), source.weights
        square = objective.constant + objective.matrix.item() * grid.squares
        weights, moves = (
            (chain.weights, np.array(chain.transitions))
            if objective.is_weighted
            else ((1.0,), _ONE_LEVEL)
        )
        cost = np.outer(weights, grid.penalty if metric == "uoi" else square)
        trusted = max(2, len(grid.squares) // 2)
        return grid.squares, Member(float(fleet.success[n]), cost, grid.drift, moves, trusted)

    def layout(scale: float) -> Discretization:
        nodes, members = zip(*(member(n, scale) for n in range(fleet.terminals)), strict=True)
        return Discretization(list(nodes), [len(m.cost) for m in members], lambda: list(members))

    return layout


def layouts(
    fleet: Fleet, metric: Goal, sees: str, most: int = MAX_SIZE
) -> Callable[[float], Discretization]:
    """Return the function from a scale to the problem at that scale.

    An InputError is raised at once if the fleet is not covered, or if the first refinement, without
    which there is no truncation error, would have more than `most` states times choices.
    """
    layout = (_by_age if sees == "ages" else _by_error)(fleet, metric)
    if (size := layout(_REFINEMENT).size(fleet.subchannels)) > most:
        raise InputError(f"would need {size:.2g} states × choices, past its limit of {most:,}")
    return layout


@lru_cache(maxsize=8)
def optimum_of(fleet: Fleet, metric: Goal, sees: str, most: int = MAX_SIZE) -> Optimum:
    """Solve for the best scheduler that sees "ages" or "errors", on ever larger grids."""
    layout_at, scale, k = layouts(fleet, metric, sees, most), 1.0, fleet.subchannels

    def solved(layout: Discretization) -> Optimum:
        with one_blas_thread(), np.errstate(all="ignore"):
            return Optimum(layout, solve_jointly(layout.members(), k))

    best = solved(layout_at(scale))
    while best.truncation_error > _AIM * best.mean and scale < 10:
        scale *= _REFINEMENT
        if (layout := layout_at(scale)).size(k) > most:
            break
        finer = solved(layout)
        best = replace(finer, truncation_error=abs(finer.mean - best.mean))
    return best
