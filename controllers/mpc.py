"""Model predictive control with bounds on the actions."""

from typing import Annotated

import numpy as np

from controllers.set_points import check_reference, near_set_point
from cosim.compute.arrays import Array, zeros
from cosim.compute.box_qp import bind_box_projection
from cosim.compute.products import bind_copy, bind_products
from cosim.compute.signals import bind_signal
from cosim.compute.stages import Call, chain, nothing
from cosim.control_theory.linearization import linearized
from cosim.control_theory.riccati import regulator_of
from cosim.control_theory.tracking import SetPoints
from cosim.errors import InputError
from cosim.inputs.parameters import whole
from cosim.protocols.loop import Controller, ControllerView, PlannedLaw
from cosim.protocols.plant import Plant, action_limit_of

MAX_UNKNOWNS = 400
_WORST_CONDITION = 1e11


class Mpc(Controller):
    """The least cost over a horizon, with the Riccati terminal cost, within action_limit."""

    reads_age = False

    horizon: Annotated[int, whole(1, MAX_UNKNOWNS)] = 10
    """In slots."""

    def _program(self, plant: Plant) -> tuple[Array, Array, Array]:
        """With u_k = -gain x_k + v_k the plan is M x + T v, and v costs Σ v_k' curvature v_k.

        Returns M, T and the inverse of the Hessian in the plan. Only the stable closed loop is
        raised to powers, so an unstable plant loses no digits here.
        """
        system, regulator, size = linearized(plant), regulator_of(plant), plant.actions
        rows = [-regulator.gain]
        for _ in range(self.horizon - 1):
            rows.append(rows[-1] @ (system.a - system.b @ regulator.gain))
        from_state, from_departures = np.vstack(rows), np.eye(self.horizon * size)
        for end in range(size, len(from_state), size):
            from_departures[end:, end - size : end] = from_state[:-end] @ system.b
        ease = np.kron(np.eye(self.horizon), np.linalg.inv(regulator.curvature))
        return from_state, from_departures, from_departures @ ease @ from_departures.T

    def check(self, plant: Plant) -> None:
        if self.horizon * plant.actions > MAX_UNKNOWNS:
            problem = f"times {plant.actions} actions is past the limit of {MAX_UNKNOWNS} unknowns"
            raise InputError(f"{problem}; shorten it", "horizon")
        check_reference(plant)
        inverse = self._program(plant)[2]
        scale = np.sqrt(np.diag(inverse))
        condition = np.linalg.cond(inverse / np.outer(scale, scale))
        if action_limit_of(plant) is not None and condition > _WORST_CONDITION:
            problem = f"makes the program ill-conditioned ({condition:.0e}) for this plant"
            raise InputError(f"{problem}; shorten it", "horizon")

    def feedback_gain(self, plant: Plant) -> Array:
        return regulator_of(plant).gain

    def start(self, view: ControllerView) -> Call:
        plant, batch = view.plant, len(view.estimate)
        from_state, from_departures, inverse = self._program(plant)
        plan, action = zeros(batch, len(inverse)), zeros(batch, plant.actions)
        limit, seen = action_limit_of(plant), near_set_point(view)
        solve = chain(
            seen.run,
            bind_products(plan, (from_state, seen.output)),
            self._bind_reference(view, from_departures, plan),
            nothing
            if limit is None
            else bind_box_projection(inverse, np.tile(limit, self.horizon), plan),
            bind_copy(plan[:, : plant.actions], action),
        )
        return PlannedLaw(solve, action, plan.reshape((batch, plant.actions, -1), order="F"))

    def _bind_reference(self, view: ControllerView, from_departures: Array, plan: Array) -> Call:
        if (set_points := SetPoints.of(view.plant)) is None:
            return nothing
        regulator = regulator_of(view.plant)

        def shifts(slots: range) -> Array:
            ahead = set_points.optimal_offsets(
                regulator, range(slots.start, slots.stop + self.horizon)
            )
            windows = [ahead[first : first + self.horizon].ravel() for first in range(len(slots))]
            return np.array(windows) @ from_departures.T

        return bind_signal(view.clock, shifts, plan, plan)
