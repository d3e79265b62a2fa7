"""The coordinates in which a plant entry runs, and how its predictions move in them."""

from cosim.compute.arrays import Array, zeros
from cosim.compute.products import bind_copy, bind_difference
from cosim.compute.stages import Call, chain, nothing
from cosim.packets.stores import Prediction
from cosim.protocols.plant import Plant
from cosim.protocols.runaway import runs_away


def start_frame(
    plant: Plant, state: Array, measurement: Array, estimate: Array, action: Array
) -> tuple[Call, Prediction]:
    """Return the call that precedes the plant's step, and the prediction that goes with it.

    The state x of an unstable source would soon drown its noise in round-off. So the origin moves
    to x before each step, and each estimate or stored sample v steps as::

        v <- A (v - x)

    All vectors move alike, so no difference between them changes. Other plants keep their origin.
    """

    def bind_step(vector: Array) -> Call:
        return plant.predictor.bind_step(plant, vector, action)

    matrices = plant.predictor.matrices(plant)
    if matrices is None or not runs_away(plant):
        return nothing, Prediction(bind_step, estimate, action, matrices)
    origin, (a, _) = zeros(*state.shape), matrices

    def shift(vector: Array) -> Call:
        return bind_difference(vector, origin, vector)

    sensed = nothing if measurement is state else shift(measurement)
    moving = Prediction(lambda v: chain(shift(v), bind_step(v)), estimate, origin, (a, -a))
    return chain(bind_copy(state, origin), shift(state), sensed), moving
