"""Simulate many plants that share a scarce, lossy uplink, and compare schedulers on them.

To run a study
    `run` simulates a scenario and gives `Results`. `load` reads a `Scenario`, and `load_results`
    reads stored results.
To search
    `capacity` finds the most plants that meet a target, and `best_periodic` the best fixed
    schedule. `train` learns a policy, and `identify` fits a model to data.
To write a component
    Subclass `Plant`, `EpisodicPlant`, `Context`, `Sensor`, `Sampler`, `Predictor`, `Controller`,
    `Link`, `Scheduler` or `Metric`, and try it with `check`. The help of each says what to define.
The closed forms of the Urgency of Information paper
    `single_terminal_bound`, `multi_terminal_bound`, `expected_window` and `water_filling`.

These names, and the Gymnasium environments in `cosim.envs`, are the public interface. They load on
first use, so that ``import cosim`` is quick. Bad input raises `InputError`, and a result that is in
doubt gives a `ResultWarning`.

Examples
--------
Five random walks share one lossless sub-channel. Taking turns gives them the ages 1 to 5, and a
scheduler that sees the errors does better.

>>> import cosim
>>> plants = [{"kind": "wiener", "count": 5}]
>>> results = cosim.run({"plants": plants, "schedulers": ["round-robin", "uoi"], "slots": 1000})
>>> results["round-robin"].metrics["age"].mean
3.0
>>> results["uoi"].metrics["mse"].mean < results["round-robin"].metrics["mse"].mean
True
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from channels.solvers.theory import (
        expected_window,
        multi_terminal_bound,
        single_terminal_bound,
        water_filling,
    )
    from cosim.checker import check
    from cosim.errors import InputError, ResultWarning
    from cosim.learning.api import identify, train
    from cosim.output.presentation import Results, load_results
    from cosim.protocols.link import Link
    from cosim.protocols.loop import Context, Controller, Predictor, Sensor
    from cosim.protocols.metric import Metric
    from cosim.protocols.plant import EpisodicPlant, Plant
    from cosim.protocols.scheduler import Scheduler
    from cosim.protocols.traffic import Sampler
    from cosim.scenario.loading import load
    from cosim.scenario.model import Scenario
    from cosim.study.capacity import capacity
    from cosim.study.periodic import best_periodic
    from cosim.study.runner import run

__all__ = [
    "Context",
    "Controller",
    "EpisodicPlant",
    "InputError",
    "Link",
    "Metric",
    "Plant",
    "Predictor",
    "ResultWarning",
    "Results",
    "Sampler",
    "Scenario",
    "Scheduler",
    "Sensor",
    "best_periodic",
    "capacity",
    "check",
    "expected_window",
    "identify",
    "load",
    "load_results",
    "multi_terminal_bound",
    "run",
    "single_terminal_bound",
    "train",
    "water_filling",
]

_HOMES = {
    "channels.solvers.theory": (
        "expected_window",
        "multi_terminal_bound",
        "single_terminal_bound",
        "water_filling",
    ),
    "cosim.checker": ("check",),
    "cosim.learning.api": ("identify", "train"),
    "cosim.errors": ("InputError", "ResultWarning"),
    "cosim.protocols.link": ("Link",),
    "cosim.protocols.loop": ("Context", "Controller", "Predictor", "Sensor"),
    "cosim.protocols.traffic": ("Sampler",),
    "cosim.protocols.metric": ("Metric",),
    "cosim.protocols.plant": ("EpisodicPlant", "Plant"),
    "cosim.protocols.scheduler": ("Scheduler",),
    "cosim.scenario.loading": ("load",),
    "cosim.scenario.model": ("Scenario",),
    "cosim.study.capacity": ("capacity",),
    "cosim.output.presentation": ("Results", "load_results"),
    "cosim.study.periodic": ("best_periodic",),
    "cosim.study.runner": ("run",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("uoi-cosim")
    for module, names in _HOMES.items():
        if name in names:
            try:
                return getattr(import_module(module), name)
            except ImportError as error:
                raise import_module("cosim.errors").shadowing(error) or error from None
    raise AttributeError(f"cosim has no {name!r}; it offers {', '.join(__all__)}")


def __dir__() -> list[str]:
    return __all__
