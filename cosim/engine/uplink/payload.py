"""What the packets of a plant entry carry."""

from dataclasses import dataclass

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.stages import nothing
from cosim.packets.stores import Prediction


@dataclass(frozen=True)
class Payload:
    measurement: Array
    """(batch, states): what a sample of the present slot holds."""
    estimate: Array
    """(batch, states): what an adopted packet replaces."""
    prediction: Prediction


def stamps_only(batch: int) -> Payload:
    """An empty payload. The filter for raw sensors looks up a packet's outputs by its stamp."""
    empty, no_matrix = zeros(batch, 0), np.zeros((0, 0))
    return Payload(
        empty, empty, Prediction(lambda _: nothing, empty, empty, (no_matrix, no_matrix))
    )
