"""What each age costs a linear plant, and the priced problem of a terminal that sees only that."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from channels.solvers.objective import Goal, Objective, check_exact, objective_of
from cosim.compute.arrays import Array
from cosim.control_theory.stability import spectral_radius
from cosim.errors import InputError, Unsolved
from cosim.protocols.fleet import Fleet
from cosim.protocols.plant import Plant

_LONGEST_TABLE, _LARGEST_GROWTH = 20_000, 1e100
_AGES_AT_ONCE, _MOST_QUALITIES = 16, 128
_MOST_WORK = 2e10


@dataclass(frozen=True, eq=False)
class AgeCosts:
    """One plant entry. Tables are (link qualities, ages), by the age after the deliveries."""

    cost: Array
    """By age alone, less `constant`."""
    constant: float
    growth: float
    """The factor on the cost from one large age to the next; 1 unless the plant is unstable."""
    is_bounded: bool
    success: Array
    quality_of: Array
    """For each terminal, its row: the worst tabulated link that is at least as good as its own."""

    @property
    def is_finite(self) -> bool:
        return self.is_bounded or (1 - self.success[0]) * self.growth < 1

    @cached_property
    def run_of_losses(self) -> Array:
        """Σ_k (1 - p)^k cost(age + k)."""
        # A plant that diverges under every scheduler still needs a finite index.
        loss = 1 - self.success
        loss = np.where(loss * self.growth < 1, loss, 0.99 / self.growth)
        sums, reach = np.tile(self.cost, (len(loss), 1)), 1
        sums[:, -1] /= 1 - loss * self.growth
        while reach < len(self.cost):  # each round doubles the number of terms
            sums[:, :-reach] += loss[:, None] ** reach * sums[:, reach:]
            reach *= 2
        return sums

    @cached_property
    def index(self) -> Array:
        """Whittle's: the price at which sending at this age and waiting are equally good."""
        p, ages = self.success[:, None], np.arange(len(self.cost))
        before = np.cumsum(self.cost) - self.cost
        return np.maximum.accumulate(p * (p * ages * self.run_of_losses - before), axis=1)

    def priced(self, price: float) -> tuple[Array, Array, Array]:
        """For each link: the least mean of cost + price · attempts; its rate; its threshold."""
        last, rows = len(self.cost) - 1, np.arange(len(self.success))
        wait = np.maximum(1, (self.index[:, :last] < price).sum(axis=1))
        before = np.cumsum(self.cost)[wait - 1]
        p = self.success.clip(min=1e-300)
        rate = 1 / (p * (wait - 1) + 1)
        mean = rate * (p * (before + (1 - p) * self.run_of_losses[rows, wait]) + price)
        # Never sending, or waiting past the table, costs no less than the table's mean.
        is_past = (self.index[:, last] < price) | (self.success == 0)
        silent = np.minimum(mean, self.cost[-1])
        return np.where(is_past, silent, mean), rate * ~is_past, wait


def _sensor_error(plant: Plant, a: Array, noise: Array) -> Array:
    if plant.sensor is None or (steady := plant.sensor.steady_filter(plant)) is None:
        return 0 * noise
    from scipy.linalg import solve_discrete_lyapunov

    kept, on_noise = np.eye(len(a)) - steady[0], steady[1]
    return solve_discrete_lyapunov(kept @ a, kept @ noise @ kept.T + on_noise @ on_noise.T)


@np.errstate(all="ignore")
def _increments(a: Array, first: Array, matrix: Array, count: int, largest: float) -> Array:
    """0, and then the cost of A^k first A'^k for each k, until that matrix passes `largest`."""
    batch, leap, found = first[None], a, [np.zeros(1)]
    while len(batch) < _AGES_AT_ONCE:
        batch, leap = np.concatenate([batch, leap @ batch @ leap.T]), leap @ leap
    for _ in range(0, count, len(batch)):
        within = np.logical_and.accumulate(np.abs(batch).max(axis=(1, 2)) <= largest)
        found.append(np.einsum("kij,ij->k", batch[within], matrix).clip(min=0))
        if not within[-1]:
            break
        batch = leap @ batch @ leap.T
    return np.concatenate(found)[: count + 1]


def _entry_costs(
    plant: Plant, objective: Objective, success: Array, in_flight: Array, ages: int
) -> AgeCosts:
    """`in_flight` takes an error at the sending to that at the arrival."""
    a, noise, matrix = objective.system.a, objective.system.noise_cov, objective.matrix
    fresh = _sensor_error(plant, a, noise)
    # Summed from the increments, so that small costs do not drown in the constant.
    count = min(ages, max(200, int(_MOST_WORK / len(a) ** 3)))
    largest = _LARGEST_GROWTH * np.abs(noise).max()
    first = in_flight @ (a @ fresh @ a.T + noise - fresh) @ in_flight.T
    steps = _increments(a, first, matrix, count, largest)
    weight = plant.context.mean() if objective.is_weighted else 1.0
    cost, radius = weight * np.cumsum(steps), spectral_radius(a)
    is_bounded = radius < 1 or cost[-1] <= cost[len(cost) // 2] * (1 + 1e-12)
    qualities = np.unique(success)
    if len(qualities) > _MOST_QUALITIES:
        qualities = np.linspace(qualities[0], qualities[-1], _MOST_QUALITIES)
    constant = weight * (objective.constant + float(np.vdot(matrix, fresh)))
    rows = np.searchsorted(qualities, success)
    return AgeCosts(cost, constant, 1 if is_bounded else radius**2, is_bounded, qualities, rows)


def age_costs(fleet: Fleet, metric: Goal, budget: float | None = None) -> list[AgeCosts]:
    """Under a mean delay d the cost of age h is f(h + d), up to a constant and a common factor."""
    worst = fleet.success[fleet.success > 0].min(initial=1)
    between = fleet.terminals / (budget or fleet.subchannels) * fleet.service_time / worst
    ages = min(_LONGEST_TABLE, 300 + math.ceil(30 * between))
    objectives = [objective_of(plant, metric, fleet.measure) for plant in fleet.plants]
    delay, entries = round(fleet.mean_delay), []
    # The common factor keeps the powers of A from overflowing.
    fastest = max(1, *(spectral_radius(own.system.a) for own in objectives)) if delay else 1
    for plant, objective, span in zip(fleet.plants, objectives, fleet.slices, strict=True):
        in_flight = np.linalg.matrix_power(objective.system.a / fastest, delay)
        entries.append(_entry_costs(plant, objective, fleet.success[span], in_flight, ages))
    return entries


def exact_age_costs(fleet: Fleet, metric: Goal, budget: float | None = None) -> list[AgeCosts]:
    """Or an InputError, if the metric is no function of the ages alone."""
    check_exact(fleet, metric)
    if metric == "uoi" and any(plant.penalty != "square" for plant in fleet.plants):
        raise InputError("needs the square penalty")
    entries = age_costs(fleet, metric, budget)
    if not all(entry.is_finite for entry in entries):
        raise Unsolved("needs (1 - p) a² < 1, without which errors are unbounded")
    return entries


def relax_ages(entries: list[AgeCosts], budget: float) -> tuple[float, float]:
    """A lower bound on the mean for schedulers that see only ages, and the price that gives it."""

    def totals(price: float) -> tuple[float, float]:
        parts = [(entry, *entry.priced(price)[:2]) for entry in entries]
        cost = sum((entry.constant + mean[entry.quality_of]).sum() for entry, mean, _ in parts)
        return cost - price * budget, sum(rate[e.quality_of].sum() for e, _, rate in parts)

    prices = np.unique(np.concatenate([entry.index.ravel() for entry in entries]))
    low, high = 0, len(prices) - 1
    while high - low > 1:  # the bound is concave, and bends only at an index
        middle = (low + high) // 2
        low, high = (middle, high) if totals(prices[middle])[1] > budget else (low, middle)
    best, price = max((totals(prices[at])[0], prices[at]) for at in (low, high))
    return float(best) / sum(len(entry.quality_of) for entry in entries), float(price)
