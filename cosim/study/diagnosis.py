"""Finding the numbers that must not be trusted: diverged, unsettled or heavy-tailed."""

import math
from dataclasses import dataclass, field

import numpy as np

from cosim import metrics
from cosim.compute.arrays import Array
from cosim.control_theory.stability import error_growth
from cosim.protocols.plant import PENALTY_POWERS, EpisodicPlant, Plant, queue_of, sampler_of
from cosim.protocols.scheduler import Scheduler
from cosim.results.statistics import change, estimate, ratio
from cosim.scenario.points import MAX_AUTOMATIC_WARMUP, Point
from cosim.study.load import overload
from cosim.study.tally import Tally

_EXPLOSION = 1e3
_DRIFTING = ("uoi", "mse", "control_cost", "age", "aoii", "update_rate")


@dataclass
class Diagnosis:
    diverged: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)

    def strike(self, names: list[str], reason: str) -> None:
        if new := metrics.ordered(set(names) - self.diverged):
            self.diverged.update(new)
            self.warnings.append(f"diverged ({', '.join(new)}): {reason}")


def diagnose(point: Point, scheduler: Scheduler, tally: Tally) -> Diagnosis:
    found, halves = Diagnosis(), tally.joined("replications")
    with np.errstate(all="ignore"):
        _check_moments(found, point, scheduler, list(halves))
        _check_queues(found, point, scheduler, tally, halves)
        _check_explosion(found, scheduler, tally.overflowed, halves)
        sound = {name: values for name, values in halves.items() if name not in found.diverged}
        _check_drift(found, point, sound, tally.joined("drift"))
        _check_outliers(found, sound)
        _check_rate(found, point, scheduler, halves["update_rate"].sum(axis=0))
    _check_settings(found, point, scheduler, halves)
    return found


def _powers(plant: Plant, present: list[str]) -> dict[str, int]:
    """The power of the error that each metric grows with."""
    powers = {"mse": 2, "tracking_error": 2 * (plant.target(0) is not None)}
    powers["control_cost"] = 2 * (plant.cost is not None)
    # A user's penalty is treated like the square: no number is better than a wrong one.
    powers["uoi"] = PENALTY_POWERS[plant.penalty] if isinstance(plant.penalty, str) else 2
    return {name: power for name, power in powers.items() if power and name in present}


def _check_moments(
    found: Diagnosis, point: Point, scheduler: Scheduler, present: list[str]
) -> None:
    """A sample mean can look finite when the true one is not, so this uses no sample.

    If n slots pass without a delivery with probability d^n, and the error grows by g in each, its
    k-th moment is finite only if d g^k < 1.
    """
    fleet, downlink = point.fleet, point.scenario.downlink
    uplink_decay = scheduler.outage_decay(fleet)
    for plant, span in zip(fleet.plants, fleet.slices, strict=True):
        if isinstance(plant, EpisodicPlant):
            continue
        worst = span.start + int(uplink_decay[span].argmax())
        if uplink_decay[worst] >= 1:
            found.strike(["age"], f"terminal {worst} never delivers")
        if (system := plant.linear_system()) is None:
            continue
        growth, powers = np.float64(error_growth(system)), _powers(plant, present)
        drought = sampler_of(plant).drought_decay(plant).max()
        outages = [("uplink", uplink_decay[worst], powers), ("sampler", drought, powers)]
        if downlink is not None and plant.actions:
            of_control = {name: powers[name] for name in powers if name in metrics.OF_CONTROL}
            outages.append(
                ("downlink", downlink.outage_decay(fleet.terminals)[span].max(), of_control)
            )
        for link, decay, affected in outages:
            facts = (
                f"errors of {plant.title} grow by {growth:.4g} in a slot, and an outage of the "
                f"{link} lasts one more slot with probability {decay:.4g}"
            )
            infinite = [name for name, k in affected.items() if decay * growth**k >= 1 - 1e-12]
            found.strike(
                infinite, f"{facts}, so the mean is infinite however finite a sample looks"
            )
            wild = [name for name, k in affected.items() if decay * growth ** (2 * k) >= 1]
            if wild := metrics.ordered(set(wild) - found.diverged):
                found.warnings.append(
                    f"heavy tails ({', '.join(wild)}): {facts}, so the variance is infinite; "
                    "the mean is likely too low and its interval too narrow"
                )


def _check_queues(
    found: Diagnosis, point: Point, scheduler: Scheduler, tally: Tally, halves: dict[str, Array]
) -> None:
    if "queue_length" not in halves:
        return
    fleet, mend = point.fleet, 'sample less often, or use queue = "newest"'
    overloaded, dropped = overload(fleet, scheduler), tally.terminals["drop_rate"][0]
    for plant, span in zip(fleet.plants, fleet.slices, strict=True):
        queue = queue_of(plant)
        cause = overloaded(span) or (
            dropped[span].any() and f"one passed {queue.depth():,} samples"
        )
        if cause and queue.unlimited and not isinstance(plant, EpisodicPlant):
            system = plant.linear_system()
            forgets = plant.has_labelled_states or (system and error_growth(system) < 1)
            errors = [] if forgets else list(_powers(plant, list(halves)))
            names = ["age", "queue_length", "drop_rate", *errors]
            found.strike(names, f"a {queue.kind} queue grows without bound: {cause}; {mend}")
    if "queue_length" in found.diverged:
        return
    if dropped.any():
        lost = (
            f"{ratio(halves['drop_rate'].sum(axis=0)):.3g} samples a slot and terminal are dropped"
        )
        found.warnings.append(f"a queue overflows: {lost}; if that is not meant, {mend}")
    size, p_value = change(*halves["queue_length"])
    if size > 0.05 and p_value < 1e-3:
        first, second = map(ratio, halves["queue_length"])
        growth = f"from {first:.4g} samples in the first half to {second:.4g}"
        found.warnings.append(f"has not settled: a queue grew {growth}; raise warmup, or {mend}")


def _check_explosion(
    found: Diagnosis, scheduler: Scheduler, overflowed: bool, halves: dict[str, Array]
) -> None:
    mend = "check that the controller stabilizes the plant with this many deliveries"
    if overflowed:
        spared = () if scheduler.reads_errors else metrics.OF_TRAFFIC
        found.strike([name for name in halves if name not in spared], f"a state overflowed; {mend}")
    found.strike(
        [name for name, values in halves.items() if not np.abs(values).max() < 1e250],
        "values overflowed or are not numbers",
    )
    for name, family in (("mse", metrics.OF_ERRORS), ("control_cost", ("control_cost",))):
        if name in halves and 0 < _EXPLOSION * ratio(halves[name][0]) < ratio(halves[name][1]):
            reason = f"{name} grew over {_EXPLOSION:,.0f}-fold during the run; {mend}"
            found.strike([member for member in family if member in halves], reason)


def _check_drift(
    found: Diagnosis, point: Point, halves: dict[str, Array], states: dict[str, Array]
) -> None:
    # Weights that follow the clock make the halves differ for good.
    cyclic = any(plant.context.period() > 1 for plant in point.scenario.plants)
    drifts = []
    for name in _DRIFTING:
        if (
            name in halves
            and halves[name][:, 1].sum(axis=1).all()
            and not (cyclic and name == "uoi")
        ):
            size, p_value = change(*halves[name])
            if (abs(size) > 0.02 and p_value < 1e-3) or (abs(size) > 0.2 and p_value < 0.05):
                first, second = (ratio(half) for half in halves[name])
                drifts.append(f"{name} went from {first:.4g} in the first half to {second:.4g}")
    for name, ends in states.items():
        size, p_value = change(*(np.stack([end, np.ones_like(end)]) for end in ends))
        if not cyclic and (
            (abs(size) > 0.002 and p_value < 1e-3) or (size > 0.5 and p_value < 0.05)
        ):
            drifts.append(f"the {name} went from {ends[0].mean():.4g} to {ends[1].mean():.4g}")
    if drifts:
        mend = f"raise warmup (now {point.warmup:,}); if the drift stays, the run diverges"
        found.warnings.append(f"has not settled: {drifts[0]}; {mend}")


def _check_outliers(found: Diagnosis, halves: dict[str, Array]) -> None:
    for name in metrics.OF_ERRORS:
        totals = halves[name].sum(axis=0)[0] if name in halves else np.zeros(0)
        if len(totals) >= 4 and totals.max() > 10 * np.median(totals) > 0:
            problem = f"heavy tails ({name}): one replication is over 10 times the median"
            found.warnings.append(f"{problem}, so the interval is unreliable; raise slots")
            return


def _check_rate(found: Diagnosis, point: Point, scheduler: Scheduler, sample: Array) -> None:
    """A limit on the rate, unlike the per-slot budget, is met only in the long run."""
    budget, attempts = scheduler.mean_budget(point.fleet), estimate(sample)
    allowed = budget / point.fleet.terminals
    if budget < point.fleet.subchannels and attempts.ci95 and attempts.ci95[0] > 1.01 * allowed:
        problem = f"update_rate is {attempts.mean:.4g}, above the limit of {allowed:.4g}"
        found.warnings.append(f"{problem}, which flatters the other metrics; raise warmup")


def _check_settings(
    found: Diagnosis, point: Point, scheduler: Scheduler, halves: dict[str, Array]
) -> None:
    scenario, fleet, warnings = point.scenario, point.fleet, found.warnings
    warnings += scheduler.warnings(fleet.stretched(scheduler.slot_length()))
    for key, link in point.links.items():
        if key == "downlink" or not scheduler.ideal:
            warnings += link.warnings(fleet.terminals, point.slots_played)
    if "too_old" in halves and (late := halves["too_old"][:, 0].sum()):
        problem = f"{late:,.0f} raw measurements waited longer than the receiver's filter remembers"
        warnings.append(f"{problem}, and were discarded; shorten the queue, or sample less often")
    needed = scheduler.settling_slots(fleet)
    if scenario.warmup is None and needed > 4 * MAX_AUTOMATIC_WARMUP:
        problem = f"the automatic warm-up stops at {MAX_AUTOMATIC_WARMUP:,} slots"
        warnings.append(f"may not have settled: {problem}; set warmup near {needed:,.0f}")
    period = math.lcm(*(plant.context.period() for plant in scenario.plants))
    if scenario.slots % period and scenario.slots < 50 * period:
        problem = f"the measured slots hold only a part of the weights' period of {period:,}"
        warnings.append(f"{problem}; make slots a multiple of it")
    if halves["update_rate"].shape[-1] < 2:
        warnings.append("one replication gives no interval and no check that the run has settled")
