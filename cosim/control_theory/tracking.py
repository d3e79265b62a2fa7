"""Following a reference: its set points, and the optimal use of knowing it ahead."""

import math
from dataclasses import replace

import numpy as np

from cosim.compute.arrays import Array
from cosim.control_theory.balancing import balancing_units
from cosim.control_theory.linearization import linearized
from cosim.control_theory.riccati import Regulator
from cosim.control_theory.stability import spectral_radius
from cosim.errors import InputError
from cosim.protocols.plant import LinearSystem, Plant

_NEGLIGIBLE = 1e-10
_LONGEST_PREVIEW = 20_000


def set_point_maps(system: LinearSystem) -> tuple[Array, Array]:
    """Return the matrices that take a reference y to its set point x̄, and to the ū that holds it.

    They solve::

        (A − I) x̄ + B ū = 0,    C x̄ = y

    If C is invertible, y fixes x̄, and ū solves the first equation by least squares. Otherwise an
    InputError is raised if there is no solution. The shapes are (states, outputs) and
    (actions, outputs).
    """
    a, b, c, size = system.a, system.b, np.asarray(system.output), len(system.a)
    if np.linalg.matrix_rank(c) == len(c) == size:
        to_state = np.linalg.inv(c)
        return to_state, np.linalg.pinv(b) @ (np.eye(size) - a) @ to_state
    wanted = np.vstack([np.zeros((size, len(c))), np.eye(len(c))])
    balanced, given = balancing_units(a, b, c), np.ones(size)
    # With spare inputs there are many set points, and the least in the given units is taken.
    for units in (given, balanced) if b.shape[1] > len(c) else (balanced, given):
        change = (a - np.eye(size)) * units / units[:, None]
        at_rest = np.block(
            [[change, b / units[:, None]], [c * units, np.zeros((len(c), b.shape[1]))]]
        )
        maps = np.linalg.lstsq(at_rest, wanted)[0]
        if np.allclose(at_rest @ maps, wanted, atol=1e-8):
            return maps[:size] * units[:, None], maps[size:]
    remedy = "choose other outputs, or give a reference for each state"
    raise InputError(f"no steady state holds these outputs at a reference; {remedy}")


class SetPoints:
    """The set points of a plant whose state or outputs follow a reference.

    Each method returns one row for each slot of a range.
    """

    def __init__(self, plant: Plant, system: LinearSystem) -> None:
        self._plant, self._system = plant, system
        self._maps = set_point_maps(system)

    @staticmethod
    def of(plant: Plant) -> "SetPoints | None":
        """Return a plant's set points, or None if it has no outputs that follow a reference."""
        system = plant.linear_system()
        if plant.own_reference and plant.is_tracking:
            try:
                system = replace(linearized(plant), output=np.eye(plant.states))
            except InputError:  # Nothing is known then of the action that holds a set point.
                same, no_effect = np.eye(plant.states), np.zeros((plant.states, plant.actions))
                system = LinearSystem(same, no_effect, same, output=same)
        return None if system is None or system.output is None else SetPoints(plant, system)

    def over(self, slots: range) -> tuple[Array, Array]:
        """Return x̄, of shape (slots, states), and ū, of shape (slots, actions)."""
        targets = self._plant.targets(slots)
        return targets @ self._maps[0].T, targets @ self._maps[1].T

    def offsets(self, gain: Array, slots: range) -> Array:
        """Return the o for which u = −K x + o is the law ū − K (x − x̄), with K the `gain`."""
        states, actions = self.over(slots)
        return actions + states @ gain.T

    def optimal_offsets(self, regulator: Regulator, slots: range) -> Array:
        """Return the o for which u = −K x + o has the least cost about the set points.

        This law moves ahead of a change in the reference. The amount d by which each set point
        misses the next is a known disturbance, which the optimal regulator feeds forward (Anderson
        and Moore, 1990, chapter 4)::

            d(t) = A x̄(t) + B ū(t) − x̄(t+1)
            s(t) = P d(t) + (A − BK)' s(t+1)
            o(t) = ū(t) + K x̄(t) − (R + B'PB)⁻¹ B' s(t)

        s is summed backwards, from so far ahead that the powers of A − BK have died out.
        """
        a, b, gain = self._system.a, self._system.b, regulator.gain
        closed = a - b @ gain
        fading = -math.log(max(spectral_radius(closed), 1e-3))
        preview = len(a) + min(math.ceil(-math.log(_NEGLIGIBLE) / fading), _LONGEST_PREVIEW)
        states, actions = self.over(range(slots.start, slots.stop + preview + 1))
        costate = (states[:-1] @ a.T + actions[:-1] @ b.T - states[1:]) @ regulator.riccati
        for slot in reversed(range(len(costate) - 1)):
            costate[slot] += costate[slot + 1] @ closed
        early = np.linalg.solve(regulator.curvature, (costate[: len(slots)] @ b).T).T
        return (actions + states @ gain.T)[: len(slots)] - early
