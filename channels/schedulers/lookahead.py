"""A late packet mends the error as it will be on arrival, not as it is when the packet leaves."""

from contextlib import suppress

import numpy as np

from cosim.compute.arrays import Array
from cosim.control_theory.linearization import linearized
from cosim.errors import InputError
from cosim.protocols.fleet import Fleet
from cosim.protocols.plant import Plant


def _error_dynamics(plant: Plant) -> Array:
    if (matrices := plant.predictor.matrices(plant)) is not None:
        return matrices[0]
    if plant.predictor.is_exact(plant) and not plant.has_labelled_states:
        with suppress(InputError):
            return linearized(plant).a
    return np.eye(plant.states)


def growth_in_flight(fleet: Fleet) -> list[Array] | None:
    """For each plant entry A^d, for the mean delay d, over one factor that is common to all.

    None if that would change no ranking.
    """
    slots = round(fleet.mean_delay) * fleet.signalling.assumes_delivery
    if not slots:
        return None
    dynamics = [_error_dynamics(plant) for plant in fleet.plants]
    if all(np.array_equal(abs(a), abs(dynamics[0][0, 0]) * np.eye(len(a))) for a in dynamics):
        return None
    # So that an index keeps its size, which thresholds rely on, and cannot overflow.
    fastest = max(np.abs(np.linalg.eigvals(a)).max() for a in dynamics) or 1.0
    return [np.linalg.matrix_power(a / fastest, slots) for a in dynamics]
