"""The linear-quadratic regulator."""

from dataclasses import dataclass

import numpy as np

from cosim.compute.arrays import Array
from cosim.control_theory.linearization import linearized
from cosim.control_theory.stability import spectral_radius, unreachable_mode
from cosim.errors import InputError
from cosim.protocols.plant import Plant


@dataclass(frozen=True)
class Regulator:
    """u = -gain x minimizes the mean of x'Qx + u'Ru. Acting on x - e adds e' error_cost e."""

    riccati: Array
    gain: Array
    curvature: Array
    """R + B'PB: the cost of departing from that law."""

    @property
    def error_cost(self) -> Array:
        return self.gain.T @ self.curvature @ self.gain


def solve_regulator(a: Array, b: Array, q: Array, r: Array) -> Regulator:
    from scipy.linalg import solve_discrete_are

    if (mode := unreachable_mode(a, b)) is not None:
        problem = f"the pair (a, b) is not stabilizable: b cannot move a mode of size {mode:.4g}"
        raise InputError(f"{problem}; correct a or b")
    try:
        riccati = solve_discrete_are(a, b, q, r)
        curvature = r + b.T @ riccati @ b
        gain = np.linalg.solve(curvature, b.T @ riccati @ a)
        if spectral_radius(a - b @ gain) < 1:
            return Regulator(riccati, gain, curvature)
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise InputError(
        "the Riccati equation has no stabilizing solution; check that b can move every unstable "
        "mode (a stabilizable pair), that q weighs each of them, and that r is positive definite"
    )


def regulator_of(plant: Plant) -> Regulator:
    """The optimal linear law for the plant's `cost`, or for Q = I and R = I without one."""
    system = linearized(plant)
    q, r = (plant.cost.q, plant.cost.r) if plant.cost else map(np.eye, system.b.shape)
    return solve_regulator(system.a, system.b, np.array(q), np.array(r))
