"""One terminal that pays a price for each transmission: average-cost policy iteration."""

from dataclasses import dataclass

import numpy as np

from channels.solvers.source import Grid
from cosim.compute.arrays import Array
from cosim.protocols.loop import WeightChain

_MAX_IMPROVEMENTS = 60


class NotConverged(Exception):
    pass


@dataclass(frozen=True)
class Policy:
    """Arrays are (levels, nodes): the next slot's weight level, and abs(Q)."""

    transmit: Array
    """The probability of transmitting."""
    cost: float
    rate: float
    cost_saved: Array
    """By how much transmitting now lowers all future UoI under this policy."""
    attempts_saved: Array
    """By how much it lowers the number of future transmissions."""

    def value_of_transmitting(self, price: float) -> Array:
        return self.cost_saved + price * self.attempts_saved


class PricedProblem:
    """Minimize the mean of ω δ(Q) + price · U."""

    def __init__(self, grid: Grid, success: float, chain: WeightChain | None = None) -> None:
        self.grid, self.success = grid, success
        chain = chain or grid.source.weights
        self.weights = np.array(chain.weights)
        self.tariffs = np.ones((len(self.weights), 1))
        """How many attempts a transmission counts for at each level."""
        # Levels with the same transitions have the same future, so independent weights need one
        # value function, not one for each level.
        self.rows, self.row_of = np.unique(chain.transitions, axis=0, return_inverse=True)

    def always_transmit(self) -> Policy:
        return self.evaluate(np.ones((len(self.weights), len(self.grid.squares))))

    def _system(self, delivered: Array) -> Array:
        """The matrix of h + g = c + P h, with h = 0 in the first state."""
        drift, nodes = self.grid.drift, len(self.grid.squares)
        excess_drift = drift - drift[0]
        system = np.eye(len(self.rows) * nodes)
        blocks = system.reshape(len(self.rows), nodes, len(self.rows), nodes)
        for row in range(len(self.rows)):
            chances = self.rows[:, self.row_of == row]
            kept = chances @ (1 - delivered[self.row_of == row])
            blocks[:, :, row] -= kept[..., None] * excess_drift
            blocks[:, :, row] -= chances.sum(axis=1)[:, None, None] * drift[0]
        system[:, 0] = 1  # the unknown h of the first state makes room for g
        return system

    def rates_by_level(self, policy: Policy) -> Array:
        """The share of slots that have each level and a transmission."""
        system = self._system(self.success * policy.transmit)
        visits = np.linalg.solve(system.T, np.eye(len(system), 1)).reshape(len(self.rows), -1)
        return (self.rows.T @ visits * policy.transmit).sum(axis=1)

    def evaluate(self, transmit: Array) -> Policy:
        drift, penalty, nodes = self.grid.drift, self.grid.penalty, len(self.grid.squares)
        delivered, attempts = self.success * transmit, self.tariffs * transmit
        excess_drift, excess_penalty = drift - drift[0], penalty - penalty[0]
        slot_cost = self.weights[:, None] * (penalty[0] + (1 - delivered) * excess_penalty)
        rewards = np.stack([(self.rows @ slot_cost).ravel(), (self.rows @ attempts).ravel()], 1)
        try:
            values = np.linalg.solve(self._system(delivered), rewards)
        except np.linalg.LinAlgError:
            raise NotConverged from None
        cost, rate = values[0].tolist()
        values[0] = 0
        future = (excess_drift @ values.reshape(len(self.rows), nodes, 2))[self.row_of]
        cost_saved = self.success * (self.weights[:, None] * excess_penalty + future[..., 0])
        return Policy(transmit, cost, rate, cost_saved, self.success * future[..., 1])

    def solve(self, price: float, start: Policy) -> Policy:
        policy, noise = start, 1e-9 * price * self.tariffs + 1e-12 * start.cost
        for _ in range(_MAX_IMPROVEMENTS):
            advantage = policy.value_of_transmitting(price) - price * self.tariffs
            transmit = np.where(np.abs(advantage) > noise, advantage > 0, policy.transmit)
            transmit[:, -1] = 1  # the grid is sized so that this node's choice does not matter
            if np.array_equal(transmit, policy.transmit):
                return policy
            policy = self.evaluate(transmit)
        raise NotConverged
