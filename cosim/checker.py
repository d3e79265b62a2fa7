"""Trying a user's component on small runs, before it is trusted with a long one."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim.engine.agents import OutsideScheduler
from cosim.engine.block import Block
from cosim.engine.measurement import measure, to_the_end
from cosim.engine.summary import Summary, summarize
from cosim.errors import InputError
from cosim.inputs.component import Component
from cosim.protocols.link import Link
from cosim.protocols.loop import Context, Controller
from cosim.protocols.metric import Metric
from cosim.protocols.plant import Plant
from cosim.protocols.scheduler import Scheduler
from cosim.scenario.loading import ScenarioSource, load
from cosim.scenario.points import Point, single_point

_SHORT = {"slots": 100, "warmup": 0, "record": 0, "sweep": {}}
# Sizes that all differ, so that a swapped axis cannot pass; and 1, where shapes degenerate.
_REPLICATIONS = (3, 1)
_FLEETS = ((7, 2), (5, 1), (2, 4))
_CALIBRATION_REPLICATIONS, _CALIBRATION_SLOTS = 16, 400
_BURSTY = {"kind": "iid", "weights": [1, 100], "probabilities": [0.9, 0.1]}


def check(component: Component | type[Component], scenario: ScenarioSource | None = None) -> None:
    """Raise an InputError if a component returns wrong shapes, overspends or does not repeat.

    It is tried in `scenario`, in place of the scheduler, the channel, the metrics, the first
    plant, or that plant's context or controller. Without one, a few small fleets are used.
    """
    instance = component() if isinstance(component, type) else component
    for point in _trials(instance, scenario):
        if isinstance(instance, Link):
            _check_told_chances(point)
        for replications in _REPLICATIONS:
            first = _summary(point, replications, disturb=False)
            second = _summary(point, replications, disturb=True)
            if any(not np.array_equal(first[key], second[key], equal_nan=True) for key in first):
                raise InputError(
                    f"{instance.title} gave two results for one seed; draw random numbers from "
                    "view.rng, and keep run state inside start(), not on the class or module"
                )
            if not all(np.isfinite(first[key]).all() for key in first if key.startswith("repl")):
                raise InputError(f"{instance.title} led to NaN or infinity within 100 slots")


def _summary(point: Point, replications: int, *, disturb: bool) -> Summary:
    """With `disturb`, another block runs in between, as it would on a second thread."""
    scheduler = point.scenario.schedulers[0]
    block = Block(point, scheduler, 0, replications)
    other = Block(point, scheduler, 1, replications) if disturb else None
    played = to_the_end(
        measure(block, point.scenario.slots), lambda _: other.play(1) if other else None
    )
    return summarize([played])


def _check_told_chances(point: Point) -> None:
    """A chance that a link tells must be the frequency with which packets then get through."""
    if point.fleet.signalling.knowledge == "none" or point.fleet.link.subchannel_links():
        return
    block, misses = Block(point, OutsideScheduler(), 0, _CALIBRATION_REPLICATIONS), []
    channel, usual = block.uplink.channel, point.fleet.success
    for _ in range(_CALIBRATION_SLOTS):
        block.play(1)
        miss = channel.good - channel.chance
        misses.append([miss.mean(), (miss * (channel.chance - usual)).mean()])
    error = np.std(misses, axis=0) / np.sqrt(_CALIBRATION_SLOTS)
    if (np.abs(np.mean(misses, axis=0)) > 6 * error + 1e-3).any():
        raise InputError(
            f"{point.fleet.link.title} tells chances that its packets do not bear out; tell the "
            f"chance of delivery in this slot, given the {point.fleet.link.knowledge} state"
        )


def _trials(component: Component, scenario: ScenarioSource | None) -> Iterator[Point]:
    placed: dict[str, Any]
    if isinstance(component, Scheduler):
        placed = {"schedulers": [component]}
    elif isinstance(component, Link):
        placed = {"channel": component}
    elif isinstance(component, Metric):
        placed = {"metrics": {"checked": component}}
    elif isinstance(component, Plant):
        placed = {"plants.0": component}
    elif isinstance(component, Context | Controller):
        placed = {f"plants.0.{component.family.removesuffix('s')}": component}
    else:
        raise InputError("check() takes a Plant, Context, Link, Scheduler, Controller or Metric")
    if scenario is not None:
        yield single_point(load(scenario, _SHORT | placed), "check")
        return
    on_vectors = isinstance(component, Controller) or getattr(component, "per_dimension", False)
    for count, subchannels in _FLEETS:
        small = {
            "plants": [{"kind": "cartpole" if on_vectors else "wiener", "context": _BURSTY}],
            "channel": {"kind": "bernoulli", "success": 0.8},
            "schedulers": ["uoi"],
        }
        sizes = {"plants.0.count": count}
        if not (isinstance(component, Link) and component.subchannel_links()):
            sizes["channel.subchannels"] = subchannels
        yield single_point(load(small, _SHORT | placed | sizes), "check")
