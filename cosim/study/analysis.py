"""From the summed blocks of one scheduler to its result."""

import math

import numpy as np

from channels.solvers.relaxation import relax
from cosim.engine.tally import Tally
from cosim.errors import InputError
from cosim.protocols.scheduler import Scheduler
from cosim.results.model import Bounds, Result
from cosim.results.statistics import Estimate
from cosim.scenario.points import Point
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
        bounds = _bounds(point, scheduler)
        found.warnings += _below_bound(uoi, bounds)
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
    )
    return result, found.shortfall


def _below_bound(uoi: Estimate, bounds: Bounds) -> list[str]:
    least = (bounds.lower or -math.inf) * (1 - 1e-6) - 2 * (bounds.grid_error or 0)
    if uoi.mean + 2 * uoi.half_width >= least:
        return []
    problem = f"uoi is {uoi.mean:.4g}, clearly below the lower bound of {bounds.lower:.4g}"
    return [f"{problem}; the run has not settled, or has missed the rare large errors"]


def _bounds(point: Point, scheduler: Scheduler) -> Bounds:
    theorem, upper = scheduler.upper_bound(point.fleet) or (None, None)
    try:
        relaxation = relax(point.fleet, scheduler.mean_budget(point.fleet))
    except InputError:
        relaxation = None
    if relaxation is None or not relaxation.converged:
        return Bounds(upper=upper, theorem=theorem)
    return Bounds(relaxation.uoi, relaxation.grid_error, upper, theorem)
