"""`cosim periodic`: a scenario's best periodic schedule."""

from collections.abc import Mapping
from typing import Any, get_args

from channels.solvers.objective import Goal, first_metric
from channels.solvers.periodic import PeriodicSchedule, search_periodic
from cosim.errors import InputError, located, unknown
from cosim.scenario.loading import ScenarioSource, load
from cosim.scenario.points import single_point


def best_periodic(
    scenario: ScenarioSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    max_period: int = 10,
    metric: Goal | None = None,
) -> PeriodicSchedule:
    """The schedule of at most `max_period` slots with the least exact `metric`."""
    if metric not in (None, *get_args(Goal)):
        raise InputError(unknown("metric", metric, get_args(Goal)), "--metric")
    loaded = load(scenario, overrides)
    with located(file=loaded._file):
        fleet = single_point(loaded, "the search").fleet
        try:
            return search_periodic(fleet, metric or first_metric(fleet), max_period)
        except InputError as error:
            raise InputError(f"the search {error.problem}") from None
