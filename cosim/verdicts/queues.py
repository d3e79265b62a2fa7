"""Queues that overflow, or grow without bound."""

from collections.abc import Callable

import numpy as np

from cosim.control_theory.stability import error_growth
from cosim.engine.tally import Tally
from cosim.protocols.fleet import Fleet
from cosim.protocols.plant import EpisodicPlant, queue_of, sampler_of
from cosim.protocols.scheduler import Scheduler
from cosim.results.statistics import change, ratio
from cosim.results.verdicts import INFINITE, PROBABLY_INFINITE
from cosim.verdicts.findings import Findings
from cosim.verdicts.theory import moment_names


def _overload(fleet: Fleet, scheduler: Scheduler) -> Callable[[slice], str | None]:
    """For some terminals, the reason why their unlimited queues must grow, if there is one."""
    signalling, rates, is_random = fleet.signalling, np.zeros(fleet.terminals), False
    for plant, span in zip(fleet.plants, fleet.slices, strict=True):
        if queue_of(plant).unlimited and not isinstance(plant, EpisodicPlant):
            rates[span] = sampler_of(plant).rate(plant)
            is_random |= bool(sampler_of(plant).drought_decay(plant).any())
    if scheduler.ideal or fleet.link.subchannel_links():
        return lambda _: None
    heard = signalling.ack_success(fleet.terminals)
    leaves = fleet.success * heard if signalling.hears else np.ones(fleet.terminals)
    # On other links a scheduler can pick its moments, and so need fewer attempts.
    is_blind = fleet.link.memoryless and not fleet.success_varies
    with np.errstate(divide="ignore", invalid="ignore"):
        own = np.nan_to_num(rates / leaves) * (fleet.service_time if is_blind else 1)
    shared = (own if is_blind else rates).sum() / scheduler.mean_budget(fleet)
    # At a load of exactly 1, any chance in the arrivals makes the backlog a random walk.
    limit = 1 - 1e-9 if is_random else 1 + 1e-9

    def reason(terminals: slice) -> str | None:
        if (load := max(own[terminals].max(), shared)) < limit:
            return None
        return f"its samples need {load:.0%} of what the uplink can carry"

    return reason


def check_queues(found: Findings, fleet: Fleet, scheduler: Scheduler, tally: Tally) -> None:
    if "queue_length" not in found.names:
        return
    halves, mend = tally.joined("replications"), 'sample less often, or use queue = "newest"'
    overloaded, dropped = _overload(fleet, scheduler), tally.terminals["drop_rate"][0]
    for plant, span in zip(fleet.plants, fleet.slices, strict=True):
        queue, system = queue_of(plant), plant.linear_system()
        if not queue.unlimited or isinstance(plant, EpisodicPlant):
            continue
        forgets = plant.has_labelled_states or (system and error_growth(system) < 1)
        names = ["age", "queue_length", "drop_rate"]
        names += [] if forgets else moment_names(plant)
        problem = f"a {queue.kind} queue grows without bound"
        if cause := overloaded(span):
            found.strike(names, INFINITE, f"{problem}: {cause}; {mend}")
        elif dropped[span].any():
            cause = f"one passed {queue.depth():,} samples"
            found.strike(names, PROBABLY_INFINITE, f"{problem}: {cause}; {mend}")
    if "queue_length" in found.verdicts:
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
        found.warnings.append(f"a queue grew {growth}; if it goes on after a longer warmup, {mend}")
