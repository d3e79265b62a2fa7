"""Value of information: the control cost that a delivery would save."""

from typing import Annotated

import numpy as np

from cosim.core.arrays import Array, flat, zeros
from cosim.core.errors import InputError
from cosim.core.fleet import Fleet
from cosim.core.linear import quadratic_form
from cosim.core.parameters import whole
from cosim.core.plant import Plant
from cosim.core.scheduler import LoopView, Scheduler, SchedulerView
from cosim.core.stages import Call


class Voi(Scheduler):
    """For LQG loops: the K largest p · e' M e, where e' M e is the control cost of the error e."""

    horizon: Annotated[int, whole(1, 100)] = 1
    """For how many slots the error is assumed to last if it is not delivered."""

    def check(self, fleet: Fleet) -> None:
        for index, plant in enumerate(fleet.plants):
            if plant.cost is None:
                mend = f"give plants.{index} a cost = {{ q, r }}, or use uoi"
                raise InputError(f"{self.title} weighs errors by their control cost; {mend}")
            plant.regulator()

    def _error_cost(self, plant: Plant) -> Array:
        a, cost = plant.linearized().a, plant.regulator().error_cost
        total = cost
        for _ in range(self.horizon - 1):
            total = cost + a.T @ total @ a
        return total

    def _bind_index(self, view: SchedulerView, loop: LoopView, index: Array) -> Call:
        error = zeros(view.replications * loop.plant.count, loop.plant.states)
        by_terminal = error.reshape(loop.estimate.shape, order="F")
        value = quadratic_form(self._error_cost(loop.plant), error)
        success, out = (
            flat(view.tiled(view.success)[:, loop.terminals]),
            flat(index[:, loop.terminals]),
        )

        def compute() -> None:
            np.subtract(loop.measurement, loop.estimate, out=by_terminal)
            np.multiply(value(), success, out=out)

        return compute

    def start(self, view: SchedulerView) -> Call:
        index = view.zeros()
        return view.largest(index, *(self._bind_index(view, loop, index) for loop in view.loops))
