"""Whittle's index for the cost that a plant's own error covariance gives each age."""

from functools import lru_cache

import numpy as np

from channels.schedulers.ranking import serve
from channels.solvers.ages import age_costs
from channels.solvers.objective import Goal, objective_of
from cosim.compute.arrays import Array, flat
from cosim.compute.kernels import bind, kernel
from cosim.compute.stages import Call, Stage, chain
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import Scheduler
from cosim.protocols.scheduler_view import SchedulerView

_tables_of = lru_cache(maxsize=4)(age_costs)


@kernel
def _look_up(age: Array, waited: int, tables: Array, row: Array, scale: Array, out: Array) -> None:
    last = tables.shape[1] - 1
    for i in range(out.size):
        own = max(int(age[i]) - waited, 0)
        # It goes on rising past the table, so that no terminal waits for ever behind a tie.
        beyond = max(own / last, 1.0)
        out[i] = scale[i] * tables[row[i], min(own, last)] * beyond


class AgeWhittle(Scheduler):
    """For linear plants: the K largest Whittle indices of the ages."""

    reads_errors, fills_subchannels = False, True

    metric: Goal | None = None
    """What to minimize; control_cost if every plant has a cost, and otherwise uoi."""

    def _goal(self, fleet: Fleet) -> Goal:
        has_costs = all(plant.cost and plant.actions for plant in fleet.plants)
        return self.metric or ("control_cost" if has_costs else "uoi")

    def check(self, fleet: Fleet) -> None:
        with self.explaining():
            for plant in fleet.plants:
                objective_of(plant, self._goal(fleet), fleet.measure)

    def start(self, view: SchedulerView) -> Call:
        view = view.for_ranking
        fleet, index, calls = view.fleet, view.zeros(), []
        # The tables allow for the delay, and an age that awaits its answer holds it already.
        awaits = fleet.signalling.answer is not None and not fleet.signalling.assumes_delivery
        waited = round(fleet.mean_delay) * awaits
        for entry, span in zip(_tables_of(fleet, self._goal(fleet)), fleet.slices, strict=True):
            tabulated = entry.success[entry.quality_of]
            scale = fleet.success[span] / np.where(tabulated > 0, tabulated, 1)
            rows, scales = (np.repeat(x, view.replications) for x in (entry.quality_of, scale))
            tables, ages = np.ascontiguousarray(entry.index), flat(view.age[:, span])
            calls.append(bind(_look_up, ages, waited, tables, rows, scales, flat(index[:, span])))
        return serve(view, Stage(chain(*calls), index))
