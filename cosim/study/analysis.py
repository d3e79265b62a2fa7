"""From the summed blocks of one scheduler to its result."""

import math

import numpy as np

from cosim.engine.tally import Tally
from cosim.protocols.scheduler import Scheduler
from cosim.results.model import Bounds, Result
from cosim.results.statistics import Estimate
from cosim.scenario.points import Point
from cosim.study.bounds import bounds_of_its_class, bounds_on_uoi
from cosim.verdicts.diagnosis import diagnose
from cosim.verdicts.intervals import interval_of


def analyse(point: Point, scheduler: Scheduler, tally: Tally) -> tuple[Result, float]:
    """The result, and the factor by which the run is too small for its rare causes."""
    with np.errstate(all="ignore"):
        samples = {name: part.sum(axis=0) for name, part in tally.joined("replications").items()}
    found = diagnose(point, scheduler, tally)
    estimates: dict[str, Estimate | None] = dict.fromkeys(found.names)
    for name in found.sound:
        if samples[name][1].any():
            estimates[name] = interval_of(name, samples, point.longest_episode)
        else:
            found.warnings.append(f"{name}: no episode began in the measured slots; raise slots")
    sound = [name for name, estimate in estimates.items() if estimate is not None]
    with np.errstate(invalid="ignore"):
        per_terminal = {name: np.divide(*tally.terminals[name]) for name in sound}
    uoi, bounds = estimates.get("uoi"), Bounds()
    if uoi is not None and not scheduler.ideal:
        bounds = bounds_on_uoi(point, scheduler)
        found.warnings += _below_bound(uoi, bounds)
    others = {} if scheduler.ideal or not sound else bounds_of_its_class(point, scheduler)
    result = Result(
        scheduler.label,
        point.values,
        estimates,
        found.warnings,
        point.warmup,
        bounds=bounds,
        ideal=scheduler.ideal,
        samples={name: samples[name] for name in sound},
        per_terminal=per_terminal,
        recorded=tally.trace,
        exact=found.exact,
        verdicts=found.verdicts,
        limits={name: limit for name, limit in others.items() if name in sound},
    )
    return result, found.shortfall


def _below_bound(uoi: Estimate, bounds: Bounds) -> list[str]:
    least = (bounds.lower or -math.inf) * (1 - 1e-6) - 2 * (bounds.grid_error or 0)
    if uoi.mean + 2 * uoi.half_width >= least:
        return []
    problem = f"uoi is {uoi.mean:.4g}, clearly below the lower bound of {bounds.lower:.4g}"
    return [f"{problem}; the run has not settled, or has missed the rare large errors"]
