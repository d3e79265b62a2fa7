"""Users' Python on one worker and on two. Each run starts its own worker processes."""

import multiprocessing
import sys
import warnings

import torch
from speed import HERE, SCENARIOS, mean_times, runner

import cosim

sys.path.insert(0, str(HERE.parent / "examples"))


def workloads():
    """By name, each scenario and the slots with which one worker takes several seconds."""
    from own_plant import Pendulum
    from own_scheduler import UrgentAndOld
    from pendulum import SCENARIO

    torch.manual_seed(0)
    layers = [torch.nn.Linear(4, 64), torch.nn.Tanh(), torch.nn.Linear(64, 64), torch.nn.Tanh()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(64, 2))
    classes = {
        "plants": [Pendulum(count=12, controller="lqr")],
        "schedulers": ["uoi", UrgentAndOld()],
    }
    carts = {"plants.0.controller": network, "schedulers": ["uoi"], "replications": 64}
    return {
        "NumPy classes, two schedulers": (cosim.load(classes), 20_000),
        "Pendulum-v1": (cosim.load(SCENARIO, {"replications": 64}), 400),
        "a torch controller": (cosim.load(SCENARIOS / "cartpole.toml", carts), 6000),
    }


def compare(label, scenario, rounds):
    one, two = mean_times(runner(scenario, 1), runner(scenario, 2), rounds=rounds, seconds=2)
    print(f"  {label}: {one:.2f} s; two workers over one {one / two:.2f}", flush=True)


def main():
    print("Users' Python:")
    loads = workloads()
    for label, (scenario, slots) in loads.items():
        compare(label, cosim.load(scenario, {"slots": slots, "warmup": 0}), 2)
        compare(f"{label}, short", cosim.load(scenario, {"slots": slots // 20, "warmup": 0}), 3)
    multiprocessing.set_start_method("spawn", force=True)
    scenario, slots = loads["NumPy classes, two schedulers"]
    compare("NumPy classes, fresh interpreters", cosim.load(scenario, {"slots": slots}), 2)
    multiprocessing.set_start_method(None, force=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cosim.ResultWarning)
    main()
