"""The best that a fleet can do if its budget has to hold only on average.

This is the Lagrangian relaxation of Whittle (1988). At a price λ for each transmission, the
terminals separate. If g_i(λ) is the least mean of ω δ(Q) + λ U for terminal i, as `priced` finds
it, then every scheduler with at most K transmissions in a slot has::

    mean UoI ≥ L(λ) = (Σ g_i(λ) − λ K) / N,    for every λ ≥ 0

L is concave, and largest at the price at which the terminals' rates add up to K. That price gives
the lower bound, an index, and for one terminal the optimal policy.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from channels.solvers.priced import NotConverged, Policy, PricedProblem
from channels.solvers.source import Grid, ScalarSource, sources_of
from channels.solvers.theory import shares
from cosim.compute.arrays import Array
from cosim.compute.blas import one_blas_thread
from cosim.errors import InputError, Unsolved
from cosim.protocols.fleet import Fleet

GRID_TOLERANCE = 0.01
_GRID_AIM = 0.002
MAX_PROBLEMS = 256
_FIRST_POINTS = 80
_MAX_UNKNOWNS = 700
_MAX_GROWTH = 1e6
_SUCCESS_SPACING = 0.05
_LEAST_MARGIN = 1e-6  # A stable source may have a link that never delivers, and log 0 is -inf.


@dataclass(frozen=True)
class Population:
    """The terminals of one source, as a number of terminals at each of a few link qualities."""

    source: ScalarSource
    success: tuple[float, ...]
    terminals: tuple[float, ...]
    """How many have each `success`. Interpolation between link qualities gives fractions."""
    slots_between_deliveries: float
    """The longest mean wait under water-filling, which sizes the grid."""


@dataclass(frozen=True)
class Relaxation:
    """The relaxed problem, solved on grids of `points` nodes.

    `problems` has one item for each link quality of each population. `eager` and `sparing` hold a
    policy for each problem. Both sets are optimal at `price`, and their total rates lie above and
    below the budget. `uoi` is the bound L at that price.
    """

    populations: tuple[Population, ...]
    points: int
    problems: list[PricedProblem]
    eager: list[Policy]
    sparing: list[Policy]
    price: float
    uoi: float
    grid_error: float = math.inf
    """By how much `uoi` differs on a grid with half the nodes."""

    @property
    def converged(self) -> bool:
        return self.grid_error <= GRID_TOLERANCE * self.uoi

    def warnings(self) -> list[str]:
        if self.converged:
            return []
        change = f"halving it changes the optimum by {self.grid_error / self.uoi:.1%}"
        return [f"the solver's grid has not converged ({change}); the policy is only near the best"]


def relax(fleet: Fleet, budget: float) -> Relaxation:
    """Solve for `budget` transmissions per slot. An InputError says why that cannot be done."""
    sources = sources_of(fleet)
    with np.errstate(divide="ignore"):
        gaps = fleet.subchannels / (budget * shares(fleet) * fleet.success)
    members: dict[ScalarSource, list[Array]] = {}
    for source, terminals in zip(sources, fleet.slices, strict=True):
        members.setdefault(source, []).append(np.arange(terminals.start, terminals.stop))
    groups = {source: np.concatenate(parts) for source, parts in members.items()}
    populations = tuple(_population(s, fleet.success[at], gaps[at]) for s, at in groups.items())
    if sum(len(population.success) for population in populations) > MAX_PROBLEMS:
        raise InputError(f"is limited to {MAX_PROBLEMS} different terminals")
    with one_blas_thread():
        return _refined(populations, budget)


def _population(source: ScalarSource, success: Array, gaps: Array) -> Population:
    """Group terminals by link quality. Many close qualities are replaced by a few knots."""
    nodes, counts = np.unique(success, return_counts=True)
    # The cost is smooth in log(p - p0), where p0 is the least p that keeps the error bounded.
    critical = 1 - 1 / max(source.a, 1) ** 2
    position = np.log(np.maximum(nodes - critical, _LEAST_MARGIN))
    needed = math.ceil(np.ptp(position) / _SUCCESS_SPACING) + 1
    if needed < len(nodes):
        knots = np.linspace(position[0], position[-1], needed)
        # Each terminal is shared between the two knots beside it.
        beyond, below = np.modf(np.interp(position, knots, np.arange(needed)))
        ends = np.append(below, below + (beyond > 0)).astype(int)
        counts = np.bincount(ends, np.append(counts * (1 - beyond), counts * beyond), needed)
        nodes = (critical + np.exp(knots)).clip(max=1)
    return Population(source, tuple(nodes.tolist()), tuple(counts.tolist()), float(gaps.max()))


@lru_cache(maxsize=8)
def _refined(populations: tuple[Population, ...], budget: float) -> Relaxation:
    """Double the grid until the bound stands still, or the linear systems would be too large."""
    rows = max(len(set(population.source.weights.transitions)) for population in populations)
    points = min(_FIRST_POINTS, _MAX_UNKNOWNS // (2 * rows))
    try:
        coarse = _solve(populations, budget, points, guess=None)
        while True:
            points *= 2
            fine = _solve(populations, budget, points, coarse.price)
            fine = replace(fine, grid_error=abs(fine.uoi - coarse.uoi))
            if fine.grid_error <= _GRID_AIM * fine.uoi or 2 * points * rows > _MAX_UNKNOWNS:
                return fine
            coarse = fine
    except NotConverged:
        raise Unsolved("did not converge") from None


@lru_cache(maxsize=8)
def grid_for(source: ScalarSource, gap: float, points: int) -> Grid:
    """Return a grid that covers the error which builds up over `gap` slots without a delivery.

    A finer grid also reaches further, so that refining it tests the cut-off too.
    """
    diffusion = source.noise_std * math.sqrt(min(gap, 1 / max(1 - source.a**2, 1e-12)) + 1)
    growth = math.exp(min(gap * math.log(source.a), math.log(_MAX_GROWTH))) if source.a > 1 else 1
    return Grid(source, diffusion / 2, math.sqrt(points) * diffusion * growth, points)


def _solve(
    populations: tuple[Population, ...], budget: float, points: int, guess: float | None
) -> Relaxation:
    """Maximize L on one grid, by the cutting-plane method.

    A set of policies with total cost C and total rate R is a line C + λ R over the price, and Σ g_i
    is the lower envelope of all such lines. One line is kept from each side of the budget, and the
    next price is where they cross. If no policy is better there, that price is the best.
    """
    problems = []
    for population in populations:
        grid = grid_for(population.source, population.slots_between_deliveries, points)
        problems += [PricedProblem(grid, success) for success in population.success]
    counts = np.concatenate([population.terminals for population in populations])

    found = partial(Relaxation, populations, points, problems)

    def totals(policies: list[Policy]) -> Array:
        return counts @ np.array([(policy.cost, policy.rate) for policy in policies])

    eager = latest = [problem.always_transmit() for problem in problems]
    if budget >= counts.sum() * (1 - 1e-12):
        return found(eager, eager, 0.0, totals(eager)[0] / counts.sum())
    sparing, price = None, guess or totals(eager)[0] / budget
    for _ in range(100):
        latest = [problem.solve(price, old) for problem, old in zip(problems, latest, strict=True)]
        cost, rate = totals(latest)
        if sparing is not None and cost + price * rate >= totals(eager) @ (1, price) * (1 - 1e-7):
            return found(eager, sparing, price, (cost + price * (rate - budget)) / counts.sum())
        eager, sparing = (latest, sparing) if rate > budget else (eager, latest)
        if sparing is not None and totals(sparing)[0] <= totals(eager)[0] * (1 + 1e-9):
            # Further transmissions are of no use, so they have no price.
            return found(eager, sparing, 0.0, totals(eager)[0] / counts.sum())
        if sparing is None:
            price *= 4
        else:
            # At this price the two lines cross.
            extra_cost, extra_rate = totals(sparing) - totals(eager)
            price = -extra_cost / extra_rate
    raise NotConverged


def mixed_to_rate(relaxation: Relaxation, rate: float) -> Policy:
    """For one terminal, mix the two optimal policies at random so that it has exactly this rate.

    A problem with one constraint has such a mix as its optimum (Beutler and Ross, 1985). The mixing
    probability is found by bisection.
    """
    problem, eager, sparing = relaxation.problems[0], relaxation.eager[0], relaxation.sparing[0]
    low, high, policy = 0.0, 1.0, eager
    with one_blas_thread():
        while abs(policy.rate - rate) > 1e-9 * rate and high - low > 1e-12:
            mix = (low + high) / 2
            policy = problem.evaluate(mix * eager.transmit + (1 - mix) * sparing.transmit)
            low, high = (low, mix) if policy.rate > rate else (mix, high)
    return policy
