"""Whether samples arise faster than any schedule could deliver them."""

from collections.abc import Callable

import numpy as np

from cosim.inputs.parameters import spread
from cosim.protocols.fleet import Fleet
from cosim.protocols.plant import EpisodicPlant, queue_of, sampler_of
from cosim.protocols.scheduler import Scheduler


def overload(fleet: Fleet, scheduler: Scheduler) -> Callable[[slice], str | None]:
    """For some terminals, the reason why their unlimited queues must grow, if there is one."""
    signalling, rates, is_random = fleet.signalling, np.zeros(fleet.terminals), False
    for plant, span in zip(fleet.plants, fleet.slices, strict=True):
        if queue_of(plant).unlimited and not isinstance(plant, EpisodicPlant):
            rates[span] = sampler_of(plant).rate(plant)
            is_random |= bool(sampler_of(plant).drought_decay(plant).any())
    if scheduler.ideal or fleet.link.subchannel_links():
        return lambda _: None
    heard = spread(signalling.answer.success, fleet.terminals, "") if signalling.answer else 1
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
