"""What a training run trains, and on which fleets."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from controllers.training import Recipe
from cosim.engine.agents import changed, check_outside_control
from cosim.errors import InputError, located
from cosim.inputs.files import InputFile
from cosim.scenario.loading import load
from cosim.scenario.model import Scenario
from cosim.scenario.points import Point, count_points, points

MAX_POINTS = 16
MAX_TERMINALS = 4096
_OTHER_SIZES = (0.5, 1.5)
_FULLY_OBSERVED = {
    "slots": 2000,
    "replications": 512,
    "plants": [{"kind": "cartpole", "controller": "lqr"}],  # only to find the inputs' scales
    "schedulers": ["ideal"],
}


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    recipe: Recipe
    lessons: list[Point]

    def overrides(self, policy: InputFile) -> dict[str, Any]:
        """What puts a trained policy into the scenario."""
        learned = [{"kind": "learned", "path": policy}]
        schedulers = learned if self.recipe.scheduler else self.scenario.schedulers[:1]
        controller = {"plants.0.controller": {"kind": "mlp", "path": policy}}
        return {
            "record": 0,
            "schedulers": schedulers,
            **(controller if self.recipe.controller else {}),
        }


def make_plan(scenario: Scenario | None, target: str | None, iterations: int | None) -> Plan:
    """Without a scenario: the fully observed CartPole, from scratch."""
    if scenario is None:
        scenario = load(_FULLY_OBSERVED)
        recipe = Recipe(
            controller=True, scheduler=False, iterations=32, warm_start=False, trace_decay=0.9
        )
    else:
        target = target or ("both" if _has_one_controller(scenario) else "scheduler")
        recipe = Recipe(
            controller=target != "scheduler", scheduler=target != "controller", iterations=160
        )
    with located(file=scenario._file):
        if count_points(scenario) > MAX_POINTS:
            raise InputError(f"training takes at most {MAX_POINTS} points; sweep fewer", "sweep")
        lessons = [_checked(point, recipe) for point in points(scenario)]
        plants = [plant for point in lessons for plant in point.scenario.plants]
        if len({(plant.states, plant.actions) for plant in plants}) > 1:
            problem = "one network serves all plants, but their states or actions differ in number"
            raise InputError(f"{problem}; train for one kind at a time", "plants")
    if recipe.scheduler and not scenario.sweep:
        lessons += _other_sizes(lessons[0], recipe)
    return Plan(scenario, replace(recipe, iterations=iterations or recipe.iterations), lessons)


def _has_one_controller(scenario: Scenario) -> bool:
    first, *others = scenario.plants
    return not others and first.actions > 0 and first.target(0) is None


def _checked(point: Point, recipe: Recipe) -> Point:
    (changed(point, {"schedulers": ["uoi"]}) if recipe.scheduler else point).check()
    if point.fleet.terminals > MAX_TERMINALS:
        raise InputError(f"training takes at most {MAX_TERMINALS:,} terminals; use fewer", "plants")
    if recipe.controller:
        check_outside_control(point)
        if not _has_one_controller(point.scenario):
            problem = "a controller is trained for one plant entry without a reference"
            raise InputError(f"{problem}; use --target scheduler", "plants")
    return point


def _other_sizes(point: Point, recipe: Recipe) -> list[Point]:
    """A scheduler that is to serve any N also meets a smaller and a larger fleet."""
    found, plants = [], list(enumerate(point.scenario.plants))
    for factor in _OTHER_SIZES:
        with suppress(InputError):  # such as a list with one value for each terminal
            counts = {
                f"plants.{index}.count": round(factor * plant.count) for index, plant in plants
            }
            found.append(_checked(changed(point, counts), recipe))
    return [other for other in found if other.fleet.terminals > other.fleet.subchannels]
