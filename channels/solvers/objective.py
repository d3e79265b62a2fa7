"""A metric of a linear plant, as a quadratic in the error that a slot's deliveries leave."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.compute.arrays import Array
from cosim.control_theory.riccati import regulator_of
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet
from cosim.protocols.plant import (
    EpisodicPlant,
    LinearSystem,
    Plant,
    action_limit_of,
    raw_outputs_of,
)

Goal = Literal["control_cost", "tracking_error", "uoi", "mse"]
_WEIGHTED, _OF_THE_STATE = ("uoi", "tracking_error"), ("control_cost", "tracking_error")


@dataclass(frozen=True, eq=False)
class Objective:
    """The error e costs constant + e' matrix e, times the context's weight if `is_weighted`."""

    system: LinearSystem
    matrix: Array
    constant: float
    is_weighted: bool


def first_metric(fleet: Fleet) -> Goal:
    if any(plant.cost for plant in fleet.plants):
        return "control_cost"
    return "tracking_error" if any(p.target(0) is not None for p in fleet.plants) else "uoi"


def objective_of(plant: Plant, metric: Goal, measure: str) -> Objective:
    """The metric itself where `check_exact` passes, and otherwise a guide to it."""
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
    if need := fleet.unlike_the_papers_uplink() or fleet.unlike_the_papers_downlink():
        raise InputError(f"needs {need}")
    for plant in fleet.plants:
        system = objective_of(plant, metric, fleet.measure).system
        is_plain = raw_outputs_of(plant) is None and plant.predictor.is_exact(plant)
        if not is_plain or isinstance(plant, EpisodicPlant):
            raise InputError("needs an exact predictor, and neither a raw sensor nor episodes")
        if system.has_drift:
            raise InputError("needs noise of mean 0")
        if metric in _WEIGHTED and plant.context.weight_chain() is None:
            raise InputError("needs constant, iid or markov weights")
        if metric in _OF_THE_STATE and not _is_best_control(plant, metric, fleet):
            law = "lqr without a reference" if metric == "control_cost" else "tracking"
            lacks = "no downlink and no action_limit"
            raise InputError(f'needs for {metric} the controller {law}, {lacks}; or metric = "uoi"')


def _is_best_control(plant: Plant, metric: Goal, fleet: Fleet) -> bool:
    if plant.controller is None or fleet.downlink or action_limit_of(plant) is not None:
        return False
    if metric == "tracking_error":
        return plant.controller.kind == "tracking" and plant.sensor is None
    return plant.controller.kind in ("lqr", "mpc") and plant.target(0) is None
