"""Warnings about how a plant is estimated: a filter that diverges, or an angle that wraps."""

from collections.abc import Iterator

import numpy as np

from cosim.engine.error_clusters import REVOLUTIONS
from cosim.engine.tally import Tally
from cosim.protocols.fleet import Fleet

_MOST_LOST, _FEWEST_IN_A_CLUSTER = 0.01, 4


def estimator_warnings(fleet: Fleet, tally: Tally) -> Iterator[str]:
    if "too_old" in tally.terminals and (late := tally.terminals["too_old"][0].sum()):
        problem = f"{late:,.0f} raw measurements waited longer than the receiver's filter remembers"
        yield f"{problem}, and were discarded; shorten the queue"
    for entry, span in enumerate(fleet.slices if "filter_lost" in tally.terminals else ()):
        lost, slots = tally.terminals["filter_lost"][:, span].sum(axis=1)
        if lost > _MOST_LOST * slots:
            facts = (
                f"in {lost / slots:.0%} of the slots its error was over 10 times what it expected"
            )
            remedy = "measure more, or more often, or check the predictor and the angles"
            yield f"the extended Kalman filter of plants.{entry} diverges: {facts}; {remedy}"
    for key, counts in tally.joined("clusters").items():
        plant, (near, halfway) = fleet.plants[int(key)], counts.sum(axis=-1).transpose(2, 0, 1)
        # An angle that wraps puts errors near a whole revolution, and hardly any near half of one.
        is_cluster = (near >= _FEWEST_IN_A_CLUSTER + 10 * halfway) & ~plant.angle_mask()[:, None]
        for state, unit in np.argwhere(is_cluster).tolist():
            name = plant.formula_names[0][state] if plant.formula_names[0] else state
            size = "2 pi" if REVOLUTIONS[unit] < 360 else "360"
            remedy = f"list it in plants.{key}.angles"
            if size == "360":
                remedy = f"state it in radians and {remedy}"
            problem = f"errors of state {name} cluster at {size}"
            yield f"{problem}; if it is an angle that wraps, {remedy}"
