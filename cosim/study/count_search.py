"""Which counts to run, to find the largest that meets a target without running them all."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

from cosim.results.model import Result
from cosim.results.statistics import Estimate

_MEAN, _WORST, _BEST = range(3)
"""The places in `CountSearch._margins` of the mean, and of the interval's worse and better end."""
_CLEARLY = 1.5
"""Two means differ clearly if they are this many times the sum of their half-widths apart.

It is above 1 because many pairs are compared, and some intervals would fail to overlap by chance.
"""


@dataclass
class CountSearch:
    """The search of `cosim.capacity` for one scheduler.

    It doubles the count, and then bisects above the largest count that met the target. A metric
    need not worsen with the count, so it also closes in on any *dip*: a count that misses the
    target, but does better than the tried counts on either side.
    """

    result_at: Callable[[int], Result]
    metric: str
    target: float
    limit: int
    is_mixed: bool
    """Whether there are other plant entries. Their share of the mean falls as the count grows."""
    results: dict[int, Result] = field(default_factory=dict)

    def run(self) -> tuple[int, int, int]:
        """Return the largest counts at which the mean, all of its interval, and any of it pass.

        Each is 0 if no count that was tried meets the target in that sense.
        """
        self._double()
        while count := self._near_a_dip() or self._near_an_edge():
            self.results[count] = self.result_at(count)
        return self._largest(_MEAN), self._largest(_WORST), self._largest(_BEST)

    def estimate(self, count: int) -> Estimate | None:
        return self.results[count].metrics.get(self.metric)

    def improvement(self) -> tuple[int, int] | None:
        """The count and the larger one between which the metric clearly improved the most."""
        pairs = [
            (small, large)
            for small, large in combinations(sorted(self.results), 2)
            if self._beats(large, small)
            or self._margins(small)[_BEST] < 0 <= self._margins(large)[_WORST]
        ]
        margin = {count: self._margins(count)[_MEAN] for count in self.results}
        return max(pairs, key=lambda pair: margin[pair[1]] - margin[pair[0]], default=None)

    def _margins(self, count: int) -> tuple[float, float, float]:
        """By how much the mean, and the worse and the better limit, are better than the target."""
        found, sign = self.estimate(count), self.results[count].traits(self.metric).direction
        if found is None or found.ci95 is None:
            return -math.inf, -math.inf, -math.inf
        margins = [sign * (value - self.target) for value in (found.mean, *found.ci95)]
        return margins[0], min(margins), max(margins)

    def _beats(self, count: int, other: int) -> bool:
        """Whether the metric is clearly better with `count` than with `other`."""
        (mean, worst, _), (other_mean, _, other_best) = map(self._margins, (count, other))
        if -math.inf in (mean, other_mean):
            return mean > other_mean
        round_off = 1e-9 * (abs(self.target) + abs(mean))
        return mean - other_mean > _CLEARLY * (mean - worst + other_best - other_mean) + round_off

    def _largest(self, margin: int) -> int:
        return max((n for n in self.results if self._margins(n)[margin] >= 0), default=0)

    def _double(self) -> None:
        """Try 1, 2, 4, … up to the limit. A fleet of one plant entry stops once it is hopeless."""
        count, self.results[1] = 1, self.result_at(1)
        while count < self.limit:
            before, count = count, min(2 * count, self.limit)
            self.results[count] = self.result_at(count)
            worsens = self._beats(before, count) or self.estimate(count) is None
            if worsens and self._margins(count)[_BEST] < 0 and not self.is_mixed:
                return

    def _near_a_dip(self) -> int | None:
        """The next count to try in a dip: halfway to the farther of its tried neighbours."""
        tried, largest = sorted(self.results), self._largest(_MEAN)
        for place, count in enumerate(tried):
            around = tried[max(place - 1, 0) : place + 2]
            is_best = count == max(around, key=lambda n: self._margins(n)[_MEAN])
            if count > largest and is_best and any(self._beats(count, n) for n in tried[:place]):
                widest = max(around, key=lambda n: abs(n - count))
                if abs(widest - count) > 1 and any(self._beats(count, n) for n in around):
                    return (count + widest) // 2
        return None

    def _near_an_edge(self) -> int | None:
        """Halfway from the largest count that meets the target to the next that was tried."""
        for low in map(self._largest, (_MEAN, _WORST, _BEST)):
            high = min((n for n in self.results if n > low), default=low)
            if high - low > 1:
                return (low + high) // 2
        return None
