"""Value of information: the control cost that a delivery would save."""

import numpy as np

from cosim.compute.arrays import Array, flat, zeros
from cosim.compute.products import quadratic_form
from cosim.compute.stages import Call
from cosim.control_theory.riccati import regulator_of
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet
from cosim.protocols.scheduler import LoopView, Scheduler, SchedulerView


class Voi(Scheduler):
    """For LQG loops: the K largest p · e' M e, where e' M e is the control cost of the error e."""

    def check(self, fleet: Fleet) -> None:
        for index, plant in enumerate(fleet.plants):
            if plant.cost is None:
                mend = f"give plants.{index} a cost = {{ q, r }}, or use uoi"
                raise InputError(f"{self.title} weighs errors by their control cost; {mend}")
            regulator_of(plant)

    def _bind_index(self, view: SchedulerView, loop: LoopView, index: Array) -> Call:
        error = zeros(view.replications * loop.plant.count, loop.plant.states)
        by_terminal = error.reshape(loop.estimate.shape, order="F")
        value = quadratic_form(regulator_of(loop.plant).error_cost, error)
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
