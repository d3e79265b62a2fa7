"""Linear control laws."""

import numpy as np

from cosim.core.arrays import Array, zeros
from cosim.core.errors import InputError
from cosim.core.linear import bind_products
from cosim.core.loop import Controller, ControllerView
from cosim.core.parameters import Matrix, check_shape
from cosim.core.plant import Plant
from cosim.core.stages import Call, Stage


def _feedback(gain: Array, view: ControllerView) -> Stage:
    action = zeros(len(view.estimate), view.plant.actions)
    return Stage(bind_products(action, (-gain, view.estimate)), action)


class LinearLaw(Controller):
    """u = -gain . x̂"""

    gain: Matrix
    """actions x states; a flat list for one action."""

    def check(self, plant: Plant) -> None:
        check_shape(self.gain, (plant.actions, plant.states), "gain", "actions x states")

    def start(self, view: ControllerView) -> Call:
        return _feedback(np.array(self.gain), view)


class Lqr(Controller):
    """The linear-quadratic regulator for the plant's cost, linearized at the origin if need be."""

    def check(self, plant: Plant) -> None:
        plant.regulator()

    def start(self, view: ControllerView) -> Call:
        return _feedback(view.plant.regulator().gain, view)


class TrackingLaw(Controller):
    """The paper's optimal law, v = (y' - a x̂) / b, with y' the next slot's reference."""

    def check(self, plant: Plant) -> None:
        if plant.target(0) is None:
            raise InputError(f"{plant.title} has no reference to track; use lqr or linear")
        if not plant.linearized().b.all():
            raise InputError("with b = 0 no action moves the plant (not stabilizable); correct b")

    def start(self, view: ControllerView) -> Call:
        system = view.plant.linearized()
        feedback = _feedback(system.a / system.b, view)

        def act() -> None:
            feedback()[:] += view.plant.target(view.slot + 1) / system.b

        return Stage(act, feedback.output)
