"""Linear control laws."""

from collections.abc import Callable
from functools import partial

import numpy as np

from controllers.set_points import check_reference, near_set_point
from cosim.compute.arrays import Array, zeros
from cosim.compute.products import bind_products
from cosim.compute.signals import bind_signal
from cosim.compute.stages import Call, Stage, chain
from cosim.control_theory.linearization import linearized
from cosim.control_theory.riccati import regulator_of
from cosim.control_theory.tracking import SetPoints
from cosim.errors import InputError
from cosim.inputs.matrices import Matrix, check_shape
from cosim.protocols.loop import Controller, ControllerView
from cosim.protocols.plant import Plant


def _feedback(gain: Array, view: ControllerView) -> Stage:
    action, seen = zeros(len(view.estimate), view.plant.actions), near_set_point(view)
    return Stage(chain(seen.run, bind_products(action, (-gain, seen.output))), action)


def _with_offsets(
    feedback: Stage, offsets: Callable[[range], Array], view: ControllerView
) -> Stage:
    action = feedback.output
    return Stage(chain(feedback.run, bind_signal(view.clock, offsets, action, action)), action)


class _Linear(Controller):
    reads_age = False


class LinearLaw(_Linear):
    """u = -gain . x̂; on a linear plant with a reference, about its set point."""

    gain: Matrix
    """actions x states; a flat list for one action."""

    def check(self, plant: Plant) -> None:
        check_shape(self.gain, (plant.actions, plant.states), "gain", "actions x states")
        check_reference(plant)

    def feedback_gain(self, plant: Plant) -> Array:
        return np.array(self.gain)

    def start(self, view: ControllerView) -> Call:
        gain, set_points = np.array(self.gain), SetPoints.of(view.plant)
        law = _feedback(gain, view)
        return _with_offsets(law, partial(set_points.offsets, gain), view) if set_points else law


class Lqr(_Linear):
    """The linear-quadratic regulator for the plant's cost, linearized at the origin if need be."""

    def check(self, plant: Plant) -> None:
        regulator_of(plant)
        check_reference(plant)

    def feedback_gain(self, plant: Plant) -> Array:
        return regulator_of(plant).gain

    def start(self, view: ControllerView) -> Call:
        regulator, set_points = regulator_of(view.plant), SetPoints.of(view.plant)
        law = _feedback(regulator.gain, view)
        if set_points is None:
            return law
        return _with_offsets(law, partial(set_points.optimal_offsets, regulator), view)


class TrackingLaw(_Linear):
    """The paper's optimal law, v = (y' - a x̂) / b, with y' the next slot's reference."""

    def check(self, plant: Plant) -> None:
        if plant.target(0) is None:
            raise InputError(f"{plant.title} has no reference to track; use lqr or linear")
        if SetPoints.of(plant) is not None or plant.own_reference:
            raise InputError('is the law of the plant kind "tracking"; use lqr, mpc or linear')
        if not linearized(plant).b.all():
            raise InputError("with b = 0 no action moves the plant (not stabilizable); correct b")

    def feedback_gain(self, plant: Plant) -> Array:
        system = linearized(plant)
        return system.a / system.b

    def start(self, view: ControllerView) -> Call:
        system = linearized(view.plant)

        def offsets(slots: range) -> Array:
            return view.plant.targets(range(slots.start + 1, slots.stop + 1)) / system.b

        return _with_offsets(_feedback(system.a / system.b, view), offsets, view)
