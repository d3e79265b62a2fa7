"""A metric of a linear plant, as a quadratic in the error e that a slot's deliveries leave.

The mean of the metric is that of constant + e' M e. With W the noise covariance, and S the
diagonal matrix of 1 / scale²::

    metric                              M                   constant
    uoi or mse, measured after          S                   0
    the same before; tracking_error     A' S A              tr(S W)
    control_cost                        K' (R + B'PB) K     tr(P W)

In the second row, e is charged for the error A e + w that it causes in the next slot. In the
third, P and K are the Riccati solution and the gain of the optimal regulator (Åström, 1970).
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.compute.arrays import Array
from cosim.control_theory.riccati import regulator_of
from cosim.errors import InputError
from cosim.features.analyses import OBJECTIVES
from cosim.protocols.fleet import Fleet
from cosim.protocols.plant import LinearSystem, Plant

Goal = Literal["control_cost", "tracking_error", "uoi", "mse"]
_WEIGHTED = ("uoi", "tracking_error")


@dataclass(frozen=True, eq=False)
class Objective:
    """The error e costs constant + e' matrix e, times the context's weight if `is_weighted`."""

    system: LinearSystem
    matrix: Array
    constant: float
    is_weighted: bool


def first_metric(fleet: Fleet) -> Goal:
    """The metric that leads the fleet's table, which the solvers minimize by default."""
    if any(plant.cost for plant in fleet.plants):
        return "control_cost"
    return "tracking_error" if any(p.target(0) is not None for p in fleet.plants) else "uoi"


def objective_of(plant: Plant, metric: Goal, measure: str) -> Objective:
    """Return the quadratic. It is the metric if `check_exact` passes, and otherwise a proxy."""
    if (system := plant.linear_system()) is None:
        raise InputError("needs linear plants")
    a, noise, is_weighted = system.a, system.noise_cov, metric in _WEIGHTED
    if metric == "control_cost":
        if plant.cost is None or not plant.actions:
            raise InputError('needs a cost and actions on every plant, or metric = "uoi"')
        law = regulator_of(plant)
        return Objective(system, law.error_cost, float(np.trace(law.riccati @ noise)), is_weighted)
    square = np.diag(np.array(plant.scale()) ** -2.0)
    if measure == "after" and metric != "tracking_error":
        return Objective(system, square, 0.0, is_weighted)
    return Objective(system, a.T @ square @ a, float(np.trace(square @ noise)), is_weighted)


def check_exact(fleet: Fleet, metric: Goal) -> None:
    """Raise an InputError that says what keeps the objective from being the metric."""
    for plant in fleet.plants:
        if objective_of(plant, metric, fleet.measure).system.has_drift:
            raise InputError("needs noise of mean 0")
        if metric == "tracking_error" and plant.controller is None:
            raise InputError('needs the controller tracking on every plant, or metric = "uoi"')
    try:
        OBJECTIVES[metric].require(fleet)
    except InputError as error:
        if metric == "uoi" or not OBJECTIVES["uoi"].covers(fleet):
            raise
        raise InputError(f'{error.problem} for {metric}, or metric = "uoi"') from None
