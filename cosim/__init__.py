"""How well are many plants controlled over a scarce, lossy uplink, under each scheduler?

The names below, and the environments in `cosim.envs`, are the public interface. They load on first
use, so that `import cosim` is quick.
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
