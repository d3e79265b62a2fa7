"""Judging a trained policy against the start of its training, on the same noise."""

import math
from dataclasses import dataclass

import numpy as np

from cosim.output.numbers import format_estimate
from cosim.output.presentation import Results
from cosim.results.model import Result
from cosim.results.statistics import Estimate
from cosim.scenario.loading import load
from cosim.scenario.model import Scenario
from cosim.scenario.points import points
from cosim.study.options import Options
from cosim.study.runner import run_quietly

_FEWEST_REPLICATIONS = 16
_ROUND_OFF = 1e-5
"""A copy in single precision departs from its law by less than this share of a metric."""


def evaluate(scenario: Scenario, seed: int, metric: str, *, is_final: bool) -> Results:
    """Run a scenario on a seed of its own.

    The run is shorter if it only chooses among checkpoints, or if its plants step in Python.
    """
    replications = max(scenario.replications, _FEWEST_REPLICATIONS)
    sizes = {"seed": seed, "replications": replications}
    if not is_final:
        sizes |= {"slots": min(scenario.slots, 2000), "replications": min(replications, 512)}
    if is_slow := not all(plant.has_equations for plant in scenario.plants):
        point = next(points(scenario))
        plants, fewest = (128, _FEWEST_REPLICATIONS) if is_final else (64, 8)
        sizes["replications"] = max(plants // point.fleet.terminals, fewest)
        sizes["slots"] = min(scenario.slots, 2 * point.longest_episode)
        sizes["warmup"] = min(point.warmup, point.longest_episode) if is_final else 0
        if not is_final and metric in ("episode_return", "steps_survived"):
            sizes["slots"] = 1  # Each terminal's first episode is still played to its end.
    options = Options(workers=1 if is_slow else None, metric=metric)
    return run_quietly(load(scenario, sizes), options)


def mean_of(results: list[Result], metric: str) -> float:
    """The metric's mean over the points of a sweep, or NaN if one of them has no mean."""
    found = [result.metrics.get(metric) for result in results]
    return float(np.mean([estimate.mean if estimate else math.nan for estimate in found]))


@dataclass(frozen=True)
class Comparison:
    """A trained policy against the start. Each list has a result for each point of a sweep."""

    trained: list[Result]
    start: list[Result]
    metric: str

    @property
    def difference(self) -> Estimate | None:
        """The paired difference, trained minus start, averaged over the points.

        The points share their noise, so their limits are averaged too, which errs on the wide side.
        """
        pairs = zip(self.trained, self.start, strict=True)
        found = [trained.minus(start).get(self.metric) for trained, start in pairs]
        rows = [(part.mean, *part.ci95) for part in found if part and part.ci95]
        if len(rows) < len(found):
            return None
        mean, low, high = np.mean(rows, axis=0).tolist()
        return Estimate(mean, (low, high))

    @property
    def sign_of_gain(self) -> int:
        """1 if the trained policy is significantly better, -1 if it is worse, and otherwise 0."""
        trained, start = (mean_of(side, self.metric) for side in (self.trained, self.start))
        if (found := self.difference) is None or found.ci95 is None:
            # A side that has a mean beats one that has none.
            return int(math.isfinite(trained)) - int(math.isfinite(start))
        (low, high), margin = found.ci95, _ROUND_OFF * abs(start)
        direction = self.trained[0].traits(self.metric).direction
        if low > margin:
            return direction
        return -direction if high < -margin else 0

    def warnings(self) -> list[str]:
        if self.sign_of_gain > 0:
            return []
        if (found := self.difference) is None:
            facts = f"its {self.metric} has no mean"
        else:
            facts = f"{self.metric} changed by {format_estimate(found, signed=True)}"
        outcome = "is worse than" if self.sign_of_gain else "has no significant gain over"
        remedy = "keep the start, or try more --minutes, another --discount or a larger --width"
        return [f"the trained policy {outcome} the start: {facts}; {remedy}"]
