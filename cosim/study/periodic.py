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
    """Find the periodic schedule with the least exact cost, as `cosim periodic` does.

    Nothing is simulated. A terminal's long-run cost depends only on the slots in which it
    transmits, so a dynamic program over the terminals covers every schedule of each period.

    Parameters
    ----------
    scenario : path, dict or Scenario
        As for `run`, with no sweep and up to 100 terminals. The search needs linear plants with an
        exact predictor, the paper's uplink, and weights that follow neither the clock nor the
        state. The scenario's schedulers play no part.
    overrides : dict, optional
        Values that replace the scenario's, by dotted key.
    max_period : int, default 10
        The longest period to try, in slots. With one sub-channel it can reach about 15, and with
        more it is less; the error message gives the limit.
    metric : {"control_cost", "tracking_error", "uoi", "mse"}, optional
        What to minimize. By default it is `control_cost` if a plant has a `cost`, else
        `tracking_error` if one has a reference, and else `uoi`.

    Returns
    -------
    PeriodicSchedule
        Its `sequence` lists the terminals that transmit in each slot of the period, as the
        `periodic` scheduler takes them. `mean` is the exact long-run `metric` per terminal, as
        `run` measures it, and `total` is the sum over the terminals.

    Raises
    ------
    InputError
        If the scenario has a feature that the search does not understand, which the message names,
        or if no schedule up to `max_period` keeps every error finite.

    Examples
    --------
    Three equal random walks on one lossless sub-channel are best served in rotation. Their squared
    errors then average (1 + 2 + 3) / 3.

    >>> import cosim
    >>> scenario = {"plants": [{"kind": "wiener", "count": 3}], "schedulers": ["round-robin"]}
    >>> best = cosim.best_periodic(scenario, max_period=4)
    >>> sorted(best.sequence), round(best.mean, 6)
    ([[0], [1], [2]], 2.0)
    >>> schedule = {"kind": "periodic", "sequence": best.sequence}
    >>> results = cosim.run(scenario, {"schedulers": [schedule], "slots": 600})
    >>> round(results["periodic"].exact["uoi"], 6)
    2.0
    """
    if metric not in (None, *get_args(Goal)):
        raise InputError(unknown("metric", metric, get_args(Goal)), "--metric")
    loaded = load(scenario, overrides)
    with located(file=loaded._file):
        fleet = single_point(loaded, "the search").fleet
        try:
            return search_periodic(fleet, metric or first_metric(fleet), max_period)
        except InputError as error:
            raise InputError(f"the search {error.problem}") from None
