"""The largest fleet that each scheduler carries at a target."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from cosim import metrics
from cosim.errors import InputError
from cosim.inputs.parameters import MAX_TERMINALS
from cosim.results.model import Result
from cosim.results.statistics import Estimate
from cosim.scenario.loading import ScenarioSource, load
from cosim.scenario.points import single_point
from cosim.study.options import Options
from cosim.study.progress import progress_bar
from cosim.study.runner import run_quietly

DEFAULT_MAX_COUNT = 512


@dataclass(frozen=True)
class Capacity:
    """The mean meets the target with `count` terminals, and not with one more."""

    scheduler: str
    metric: str
    count: int
    certain: int
    """The largest count whose whole 95% interval meets the target."""
    possible: int
    """The largest count whose interval touches the target."""
    estimate: Estimate | None
    """The metric at `count`."""
    warnings: list[str]


def capacity(
    scenario: ScenarioSource,
    target: float,
    overrides: Mapping[str, Any] | None = None,
    *,
    metric: str | None = None,
    entry: int = 0,
    max_count: int = DEFAULT_MAX_COUNT,
    workers: int | None = None,
    progress: bool = False,
) -> list[Capacity]:
    """Search the `count` of one plant entry, assuming that the metric worsens as it grows."""
    scenario = load(scenario, overrides)
    single_point(scenario, "capacity")
    if not math.isfinite(target):
        raise InputError(f"should be a finite number, but is {target}", "--target")
    if not 1 <= max_count <= MAX_TERMINALS:
        raise InputError(
            f"should be from 1 to {MAX_TERMINALS:,}, but is {max_count}", "--max-count"
        )
    if not 0 <= entry < len(scenario.plants):
        raise InputError(
            f"should be from 0 to {len(scenario.plants) - 1}, but is {entry}", "--entry"
        )
    if scenario.replications < 2:
        raise InputError("capacity needs intervals; use 2 or more", "replications", scenario._file)

    def sized(count: int, index: int) -> dict[str, Any]:
        return {
            f"plants.{entry}.count": count,
            "record": 0,
            "schedulers": [scenario.schedulers[index]],
        }

    indices, options = range(len(scenario.schedulers)), Options(workers=workers, metric=metric)
    for index in indices:
        for count in (1, max_count):
            try:
                single_point(load(scenario, sized(count, index)), "capacity")
            except InputError as error:
                problem = f"with count = {count}, which the search may try: {error.problem}"
                raise InputError(problem, error.key, error.file) from None

    with progress_bar(progress, unit=" runs", delay=0.5) as bar:

        @cache
        def result_at(index: int, count: int) -> Result:
            bar.update()
            return run_quietly(load(scenario, sized(count, index)), options)[0]

        name = metric or next(iter(result_at(0, 1).metrics))
        return [_search(lambda n, i=i: result_at(i, n), name, target, max_count) for i in indices]  # type: ignore[misc]


def _search(result_at: Callable[[int], Result], metric: str, target: float, limit: int) -> Capacity:
    sign = metrics.direction(metric)

    def largest(pick: Callable[[list[float]], float]) -> int:
        def meets(count: int) -> bool:
            found = result_at(count).metrics.get(metric)
            if found is None or found.ci95 is None:
                return False
            return pick([sign * (value - target) for value in (found.mean, *found.ci95)]) >= 0

        return _last_true(meets, limit)

    count = largest(lambda margins: margins[0])
    certain, possible = min(largest(min), count), max(largest(max), count)
    deciding = [n for n in (count, count + 1) if 1 <= n <= limit]
    warnings = [f"with count = {n}: {text}" for n in deciding for text in result_at(n).warnings]
    if count == limit:
        warnings.append(
            f"still meets the target at the search's limit of {limit:,}; raise --max-count"
        )
    estimate = result_at(count).metrics[metric] if count else None
    return Capacity(result_at(1).scheduler, metric, count, certain, possible, estimate, warnings)


def _last_true(holds: Callable[[int], bool], limit: int) -> int:
    """Double, then bisect. 0 if it does not hold for 1."""
    low, high = 0, 1
    while holds(high):
        if high == limit:
            return limit
        low, high = high, min(2 * high, limit)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
