"""What a training run trains, by which method, and on which fleets."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from controllers.descent import Descent
from controllers.training import Recipe
from cosim.engine.agents import changed, check_outside_control
from cosim.errors import InputError, located, unknown
from cosim.inputs.files import InputFile
from cosim.protocols.plant import has_episodes
from cosim.scenario.loading import load
from cosim.scenario.model import Scenario
from cosim.scenario.points import Point, count_points, points

MAX_POINTS = 16
MAX_TERMINALS = 4096
TARGETS = ("controller", "scheduler", "both")
_OTHER_SIZES = (0.5, 1.5)
_FULLY_OBSERVED = {
    "slots": 2000,
    "replications": 512,
    "plants": [{"kind": "cartpole", "controller": "lqr"}],  # only to find the inputs' scales
    "schedulers": ["ideal"],
}


@dataclass(frozen=True)
class Course:
    """One method on some fleets. A later course starts from what an earlier one has trained."""

    recipe: Recipe | Descent
    lessons: list[Point]


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    courses: list[Course]
    with_age: bool


def using(policy: InputFile, roles: list[str], scenario: Scenario) -> dict[str, Any]:
    """The overrides that put a policy's networks into a scenario."""
    learned = [{"kind": "learned", "path": policy}]
    controller = {"plants.0.controller": {"kind": "mlp", "path": policy}}
    return {
        "record": 0,
        "schedulers": learned if "scheduler" in roles else scenario.schedulers[:1],
        **(controller if "controller" in roles else {}),
    }


def make_plan(
    scenario: Scenario | None, target: str | None, iterations: int | None, with_age: bool
) -> Plan:
    """Without a scenario: the fully observed CartPole, from scratch."""
    recipes: list[Recipe | Descent]
    if scenario is None:
        scenario = load(_FULLY_OBSERVED)
        recipes = [Recipe(True, False, iterations=32, warm_start=False, trace_decay=0.9)]
    else:
        recipes = _recipes(scenario, target, with_age)
    with located(file=scenario._file):
        if count_points(scenario) > MAX_POINTS:
            raise InputError(f"training takes at most {MAX_POINTS} points; sweep fewer", "sweep")
        courses = [
            Course(replace(r, iterations=iterations or r.iterations), _lessons(scenario, r))
            for r in recipes
        ]
    return Plan(scenario, courses, with_age)


def _recipes(scenario: Scenario, target: str | None, with_age: bool) -> list[Recipe | Descent]:
    if target not in (None, *TARGETS):
        raise InputError(unknown("target", target, TARGETS), "--target")
    target = target or ("both" if _has_one_controller(scenario) else "scheduler")
    controller, scheduler = target != "scheduler", target != "controller"
    if with_age and not controller:
        raise InputError("is an input of the controller; train that too", "--with-age")
    plant = scenario.plants[0]
    has_gradient = plant.cost and plant.has_equations and not has_episodes(plant)
    if not (controller and has_gradient and not plant.choices):
        return [Recipe(controller, scheduler, iterations=160, with_age=with_age)]
    return [Descent(with_age=with_age), *[Recipe(False, True, iterations=80)] * scheduler]


def _lessons(scenario: Scenario, recipe: Recipe | Descent) -> list[Point]:
    lessons = [_checked(point, recipe) for point in points(scenario)]
    plants = [plant for point in lessons for plant in point.scenario.plants]
    if len({(plant.states, plant.actions) for plant in plants}) > 1:
        problem = "one network serves all plants, but their states or actions differ in number"
        raise InputError(f"{problem}; train for one kind at a time", "plants")
    if isinstance(recipe, Recipe) and recipe.scheduler and not scenario.sweep:
        lessons += _other_sizes(lessons[0], recipe)
    return lessons


def _has_one_controller(scenario: Scenario) -> bool:
    first, *others = scenario.plants
    return not others and first.actions > 0 and first.target(0) is None


def _checked(point: Point, recipe: Recipe | Descent) -> Point:
    schedules = isinstance(recipe, Recipe) and recipe.scheduler
    (changed(point, {"schedulers": ["uoi"]}) if schedules else point).check()
    if point.fleet.terminals > MAX_TERMINALS:
        raise InputError(f"training takes at most {MAX_TERMINALS:,} terminals; use fewer", "plants")
    if isinstance(recipe, Recipe) and recipe.controller:
        check_outside_control(point)
    if (isinstance(recipe, Descent) or recipe.controller) and not _has_one_controller(
        point.scenario
    ):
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
