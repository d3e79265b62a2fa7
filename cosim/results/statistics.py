"""Means and 95% intervals from independent replications.

A sample is (2, replications): each replication's total, and the exposure that it was summed over.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, stdtr, stdtrit

from cosim.compute.arrays import Array


@dataclass(frozen=True)
class Estimate:
    """A mean and its 95% interval, which is None for a single replication."""

    mean: float
    ci95: tuple[float, float] | None

    @property
    def half_width(self) -> float:
        return math.inf if self.ci95 is None else (self.ci95[1] - self.ci95[0]) / 2

    @property
    def reach(self) -> tuple[float, float]:
        """From the mean down to one limit, and up to the other."""
        low, high = self.ci95 or (-math.inf, math.inf)
        return self.mean - low, high - self.mean

    @property
    def is_lopsided(self) -> bool:
        """As Poisson's limits are, and Student's are not."""
        return abs(self.reach[0] - self.reach[1]) > 1e-3 * self.half_width + 1e-12 * abs(self.mean)


def ratio(sample: Array) -> float:
    return float(sample[0].sum() / sample[1].sum())


def residuals(sample: Array) -> Array:
    """Each replication's linearized share of the ratio's error (the delta method)."""
    return (sample[0] - ratio(sample) * sample[1]) / sample[1].mean()


def _standard_error(deviations: Array) -> float:
    largest = np.abs(deviations).max() or 1.0  # squares of huge values would overflow
    return float(largest * (deviations / largest).std(ddof=1) / math.sqrt(len(deviations)))


def _student(mean: float, deviations: Array) -> Estimate:
    if len(deviations) < 2:
        return Estimate(mean, None)
    half_width = float(stdtrit(len(deviations) - 1, 0.975)) * _standard_error(deviations)
    return Estimate(mean, (mean - half_width, mean + half_width))


def estimate(sample: Array, lowest: float = -math.inf, highest: float = math.inf) -> Estimate:
    found = _student(ratio(sample), residuals(sample))
    if found.ci95 is None:
        return found
    return Estimate(found.mean, (max(found.ci95[0], lowest), min(found.ci95[1], highest)))


def paired_difference(sample: Array, baseline: Array) -> Estimate:
    return _student(ratio(sample) - ratio(baseline), residuals(sample) - residuals(baseline))


def is_rare(totals: Array) -> bool:
    """Whether at most half of the replications saw it."""
    return 2 * int(np.count_nonzero(totals)) <= len(totals)


def rare_difference(sample: Array, baseline: Array, own: Estimate, other: Estimate) -> Estimate:
    """A paired difference of counts, whose interval also holds if few replications show any."""
    found = paired_difference(sample, baseline)
    if found.ci95 is None or own.ci95 is None or other.ci95 is None:
        return found
    gaps = sample[0] - baseline[0]
    if own.is_lopsided or other.is_lopsided:
        parts = [own, other]
    elif gaps.any() and is_rare(gaps) and np.array_equal(sample[1], baseline[1]):
        exposure, burst = sample[1].sum(), np.abs(gaps[gaps != 0]).mean()
        sides = (gaps.clip(min=0), -gaps.clip(max=0))
        parts = [Estimate(s.sum() / exposure, rare_limits(s, exposure, burst)) for s in sides]
    else:
        return found
    # Each end combines the two parts' distances to their own limits on that side.
    (own_down, own_up), (other_down, other_up) = (part.reach for part in parts)
    low = found.mean - math.hypot(own_down, other_up)
    high = found.mean + math.hypot(own_up, other_down)
    return Estimate(found.mean, (min(low, found.ci95[0]), max(high, found.ci95[1])))


def rare_limits(totals: Array, exposure: float, burst: float) -> tuple[float, float]:
    """Poisson limits on a rate that few replications saw, where Student's are too narrow.

    Events come in bursts. `burst` is the size assumed for one if none was seen.
    """
    bursts = np.count_nonzero(totals)
    size = (totals.sum() / bursts if bursts else burst) / exposure
    lower = float(gammaincinv(bursts, 0.025)) if bursts else 0.0
    return float(lower * size), float(gammaincinv(bursts + 1, 0.975) * size)


def change(before: Array, after: Array) -> tuple[float, float]:
    """The relative change between two paired samples, and its p-value."""
    difference, size = ratio(after) - ratio(before), max(abs(ratio(after)), abs(ratio(before)))
    if difference == 0:
        return 0.0, 1.0
    if before.shape[1] < 2:
        return difference / size, 1.0
    error = _standard_error(residuals(after) - residuals(before))
    p_value = 2 * stdtr(before.shape[1] - 1, -abs(difference) / error) if error else 0.0
    return difference / size, float(p_value)
