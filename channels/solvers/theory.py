"""Closed forms from the Urgency of Information paper."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from cosim.compute.arrays import Array, read_only
from cosim.errors import InputError
from cosim.features.analyses import THEOREMS
from cosim.protocols.fleet import Fleet


def water_filling(cost: ArrayLike, subchannels: float) -> Array:
    """The π in [0, 1]^N with Σ π ≤ K that minimizes Σ cost_i / π_i.

    In the paper cost_i = ω̄_i σ_i² / p_i. Then π_i = min(1, level · sqrt(cost_i)).
    """
    cost = np.asarray(cost, dtype=float)
    if cost.ndim != 1 or not (np.isfinite(cost) & (cost >= 0)).all() or not subchannels > 0:
        raise InputError("give a list of finite costs, 0 or more, and a positive budget")
    # A terminal without noise keeps a trickle, so that indices that divide by π stay finite.
    widths = np.sqrt(cost).clip(min=1e-9 * np.sqrt(cost.max())) if cost.any() else cost + 1
    if subchannels >= len(widths):
        return np.ones(len(widths))
    descending = np.sort(widths, kind="stable")[::-1]  # the kind that is quick on a ramp
    levels = (subchannels - np.arange(len(widths))) / np.cumsum(descending[::-1])[::-1]
    return np.minimum(1.0, widths * levels[np.argmax(levels * descending <= 1)])


@lru_cache(maxsize=4)
def shares(fleet: Fleet) -> Array:
    """A fleet's water-filling probabilities. Nothing is spent on a link that never delivers."""
    growth, success = fleet.mean_weight * fleet.error_variance, fleet.success
    cost = np.divide(growth, success, out=np.zeros_like(growth), where=success > 0)
    return read_only(water_filling(cost, fleet.subchannels))


def single_terminal_bound(
    mean_weight: float, variance: float, success: float, rate: float, v: float
) -> float:
    """Theorem 1: the adaptive scheme's mean UoI is at most ω̄ σ² / (p ρ) + V / 2."""
    return mean_weight * variance / (success * rate) + v / 2


def multi_terminal_bound(
    mean_weight: ArrayLike, variance: ArrayLike, success: ArrayLike, subchannels: int
) -> float:
    """Theorem 2: the index scheduler's mean UoI is at most the mean of ω̄ σ² / (p π).

    The first three arguments broadcast to one value for each terminal.
    """
    cost = np.atleast_1d(np.multiply(mean_weight, variance) / np.asarray(success))
    return float(np.mean(cost / water_filling(cost, subchannels)))


def expected_window(subchannels: int, window: int) -> float:
    """Lemma 5: K terminals with distinct backoffs close the window after K (W + 1) / (K + 1)."""
    return subchannels * (window + 1) / (subchannels + 1)


def meets_theorem_assumptions(fleet: Fleet) -> bool:
    """Whether Q' = (1 - D) Q + A with zero-mean A, independent weights and independent losses."""
    if not THEOREMS.covers(fleet) or not fleet.success.all():
        return False
    for plant in fleet.plants:
        system, weights = plant.linear_system(), plant.context.weight_chain()
        is_walk = system and system.scalar_noise and system.a.item() == 1 and not system.has_drift
        if not (is_walk and weights and weights.independent):
            return False
    return True


def theorem_two(fleet: Fleet) -> tuple[str, float] | None:
    if not meets_theorem_assumptions(fleet):
        return None
    terms = (fleet.mean_weight, fleet.error_variance, fleet.success)
    return "Theorem 2", multi_terminal_bound(*terms, fleet.subchannels)
