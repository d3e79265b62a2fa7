"""From the summed blocks of one scheduler to its result."""

import math

import numpy as np

from channels.solvers.relaxation import relax
from cosim import metrics
from cosim.compute.arrays import Array
from cosim.errors import InputError
from cosim.protocols.scheduler import Scheduler
from cosim.results.model import Bounds, Result
from cosim.results.statistics import Estimate, estimate, rare_limits, ratio
from cosim.scenario.identity import to_data
from cosim.scenario.points import Point
from cosim.study.diagnosis import diagnose
from cosim.study.tally import Tally

_FEW_REPLICATIONS_SAW_IT = 0.5


def analyse(point: Point, scheduler: Scheduler, tally: Tally) -> Result:
    values = to_data(point.values, point.scenario._folder)
    with np.errstate(all="ignore"):
        samples = {
            name: halves.sum(axis=0) for name, halves in tally.joined("replications").items()
        }
    if not samples:
        warning = "diverged: errors grow too fast for this scheduler's solver, so it was not run"
        return Result(scheduler.label, values, {"uoi": None, "mse": None}, [warning], point.warmup)

    diagnosis = diagnose(point, scheduler, tally)
    estimates: dict[str, Estimate | None] = dict.fromkeys(metrics.ordered(samples))
    for name in estimates:
        if not samples[name][1].any():
            diagnosis.warnings.append(
                f"{name}: no episode began in the measured slots; raise slots"
            )
        elif name not in diagnosis.diverged:
            estimates[name] = _estimate(name, samples, point)
    sound = [name for name, found in estimates.items() if found is not None]
    with np.errstate(invalid="ignore"):
        per_terminal = {name: np.divide(*tally.terminals[name]) for name in sound}
    return Result(
        scheduler.label,
        values,
        estimates,
        diagnosis.warnings,
        point.warmup,
        bounds=_bounds(point, scheduler) if "uoi" in sound and not scheduler.ideal else Bounds(),
        ideal=scheduler.ideal,
        samples={name: samples[name] for name in sound},
        per_terminal=per_terminal,
        recorded=tally.trace,
    )


def _estimate(name: str, samples: dict[str, Array], point: Point) -> Estimate:
    sample = samples[name]
    totals, exposure = sample[0], sample[1].sum()
    if name == "steps_survived":
        # What is rare here is a failure, which can cost all but one step of an episode.
        longest = point.longest_episode
        found, shortfall = estimate(sample, 1, longest), longest * sample[1] - totals
        if found.ci95 is None or not _is_rare(shortfall):
            return found
        least, most = rare_limits(shortfall, exposure, longest - 1)
        lower, upper = min(found.ci95[0], longest - most), max(found.ci95[1], longest - least)
        return Estimate(found.mean, (max(lower, 1), upper))
    if name not in metrics.EVENTS:
        return estimate(sample, -math.inf if name in ("episode_return", "uoi") else 0)
    found = estimate(sample, 0, 1)
    if found.ci95 is None or not _is_rare(totals):
        return found
    # A violation lasts until the next delivery: on average no longer than twice the mean age.
    least, most = rare_limits(totals, exposure, 2 * ratio(samples["age"]))
    return Estimate(found.mean, (min(found.ci95[0], least), min(max(found.ci95[1], most), 1)))


def _is_rare(totals: Array) -> bool:
    return int(np.count_nonzero(totals)) <= _FEW_REPLICATIONS_SAW_IT * len(totals)


def _bounds(point: Point, scheduler: Scheduler) -> Bounds:
    theorem, upper = scheduler.upper_bound(point.fleet) or (None, None)
    try:
        relaxation = relax(point.fleet, scheduler.mean_budget(point.fleet))
    except InputError:
        relaxation = None
    if relaxation is None or not relaxation.converged:
        return Bounds(upper=upper, theorem=theorem)
    return Bounds(relaxation.uoi, relaxation.grid_error, upper, theorem)
