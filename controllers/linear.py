"""Linear control laws."""

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.products import bind_products
from cosim.compute.stages import Call, Stage
from cosim.control_theory.linearization import linearized
from cosim.control_theory.riccati import regulator_of
from cosim.errors import InputError
from cosim.inputs.parameters import Matrix, check_shape
from cosim.protocols.loop import Controller, ControllerView
from cosim.protocols.plant import Plant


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
        regulator_of(plant)

    def start(self, view: ControllerView) -> Call:
        return _feedback(regulator_of(view.plant).gain, view)


class TrackingLaw(Controller):
    """The paper's optimal law, v = (y' - a x̂) / b, with y' the next slot's reference."""

    def check(self, plant: Plant) -> None:
        if plant.target(0) is None:
            raise InputError(f"{plant.title} has no reference to track; use lqr or linear")
        if not linearized(plant).b.all():
            raise InputError("with b = 0 no action moves the plant (not stabilizable); correct b")

    def start(self, view: ControllerView) -> Call:
        system = linearized(view.plant)
        feedback = _feedback(system.a / system.b, view)

        def act() -> None:
            feedback()[:] += view.plant.target(view.slot + 1) / system.b

        return Stage(act, feedback.output)
