"""A plant's dynamics near the origin."""

import numpy as np

from cosim.errors import InputError
from cosim.protocols.plant import LinearSystem, Plant


def linearized(plant: Plant) -> LinearSystem:
    """Return A, B and the noise covariance G G' in x⁺ ≈ A x + B u + G w.

    They are exact for a linear plant. Otherwise they are central differences of its step at
    x = u = w = 0. An InputError says why a plant has no such model, as when the origin is no
    equilibrium.
    """
    if (exact := plant.linear_system()) is not None:
        return exact
    if not plant.has_equations:
        remedy = "use a linear, mlp or function controller"
        raise InputError(f"{plant.title} has no known equations, so cannot be linearized; {remedy}")
    if plant.place_inputs() - {"slot"}:
        problem = f"the equations of {plant.title} read terminal or terminals, so no one linear"
        raise InputError(f"{problem} model serves them; give each its own plant entry")
    size, nudge = plant.states + plant.actions + plant.disturbances, 1e-6
    points = np.vstack([np.eye(size), -np.eye(size), np.zeros(size)]) * nudge
    cuts = [plant.states, plant.states + plant.actions]
    state, action, noise = (np.array(part, order="F") for part in np.split(points, cuts, 1))
    plant.bind_step(state, action, noise)()
    if not np.isfinite(state).all():
        raise InputError(f"{plant.title} has no slope at the origin; shift its state")
    if np.abs(state[-1]).max() > 1e-9:
        raise InputError(f"the origin is not at rest for {plant.title}; shift its state")
    a, b, g = np.split((state[:size] - state[size:-1]).T / (2 * nudge), cuts, axis=1)
    return LinearSystem(a, b, g @ g.T)
