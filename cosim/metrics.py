"""What the metrics are called and which way is better."""

from collections.abc import Iterable

from cosim.errors import InputError, unknown

DESCRIPTIONS = {
    "episode_return": "Return per episode",
    "steps_survived": "Steps survived",
    "control_cost": "Control cost",
    "tracking_error": "Weighted tracking error",
    "uoi": "Mean UoI",
    "mse": "Mean squared error",
    "violation": "Violation probability",
    "age": "Mean age (slots)",
    "aoii": "Mean age of incorrect information (slots)",
    "queue_length": "Samples in the queue",
    "update_rate": "Attempts per slot",
    "delivery_rate": "Deliveries per slot",
    "collision_rate": "Collisions per slot",
    "drop_rate": "Dropped samples per slot",
}
"""In the order of display. The first that a run has is its headline metric."""

PER_EPISODE = ("episode_return", "steps_survived")
_HIGHER_IS_BETTER = (*PER_EPISODE, "delivery_rate")
EVENTS = ("violation", "update_rate", "delivery_rate", "collision_rate", "drop_rate")
OF_CONTROL = ("control_cost", "tracking_error")
OF_ERRORS = ("uoi", "mse", *OF_CONTROL)
OF_TRAFFIC = ("age", "queue_length", "update_rate", "delivery_rate", "collision_rate", "drop_rate")


def direction(metric: str) -> int:
    """1 if higher is better, -1 if lower is."""
    return 1 if metric in _HIGHER_IS_BETTER else -1


def ordered(names: Iterable[str]) -> list[str]:
    present = set(names)
    return [name for name in DESCRIPTIONS if name in present]


def chosen(metric: str | None, names: Iterable[str]) -> str:
    """The metric that was asked for, or the headline one, among those that a run has."""
    present = ordered(names)
    if metric is not None and metric not in present:
        raise InputError(unknown("metric", metric, present), "--metric")
    return metric or present[0]
