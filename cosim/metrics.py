"""What the metrics are. Intervals, verdicts and warnings follow from these properties."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from cosim.errors import InputError, unknown


@dataclass(frozen=True)
class Metric:
    description: str
    of: Literal["episode", "state", "error", "traffic"]
    is_event: bool = False
    """A probability, which may be too small to be seen."""
    is_moment: bool = False
    """A power of the state or of the error, which is infinite if they have heavy tails."""
    is_weighted: bool = False
    higher_is_better: bool = False
    lowest: float = 0.0


METRICS = {
    "episode_return": Metric(
        "Return per episode", "episode", higher_is_better=True, lowest=-math.inf
    ),
    "steps_survived": Metric("Steps survived", "episode", higher_is_better=True, lowest=1),
    "control_cost": Metric("Control cost", "state", is_moment=True),
    "tracking_error": Metric("Weighted tracking error", "state", is_moment=True, is_weighted=True),
    "uoi": Metric("Mean UoI", "error", is_moment=True, is_weighted=True, lowest=-math.inf),
    "mse": Metric("Mean squared error", "error", is_moment=True),
    "violation": Metric("Violation probability", "error", is_event=True, is_weighted=True),
    "age": Metric("Mean age (slots)", "traffic"),
    "aoii": Metric("Mean age of incorrect information (slots)", "error"),
    "queue_length": Metric("Samples in the queue", "traffic"),
    "update_rate": Metric("Attempts per slot", "traffic", is_event=True),
    "delivery_rate": Metric("Deliveries per slot", "traffic", is_event=True, higher_is_better=True),
    "collision_rate": Metric("Collisions per slot", "traffic", is_event=True),
    "drop_rate": Metric("Dropped samples per slot", "traffic", is_event=True),
}
"""In the order of display. The first that a run has is its headline metric."""

DESCRIPTIONS = {name: metric.description for name, metric in METRICS.items()}


def direction(metric: str) -> int:
    """1 if higher is better, -1 if lower is."""
    return 1 if METRICS[metric].higher_is_better else -1


def those(names: Iterable[str], accept: Callable[[Metric], bool]) -> list[str]:
    return [name for name in ordered(names) if accept(METRICS[name])]


def ordered(names: Iterable[str]) -> list[str]:
    present = set(names)
    return [name for name in DESCRIPTIONS if name in present]


def chosen(metric: str | None, names: Iterable[str]) -> str:
    """The metric that was asked for, or the headline one, among those that a run has."""
    present = ordered(names)
    if metric is not None and metric not in present:
        raise InputError(unknown("metric", metric, present), "--metric")
    return metric or present[0]
