"""What an entry's packets carry."""

from dataclasses import dataclass

import numpy as np

from cosim.compute.arrays import Array, zeros
from cosim.compute.stages import nothing
from cosim.packets.stores import Prediction


@dataclass(frozen=True)
class Payload:
    measurement: Array
    estimate: Array
    """What an adopted packet replaces."""
    prediction: Prediction


def stamps_only(batch: int) -> Payload:
    """For a receiver that keeps the content by itself."""
    empty, no_matrix = zeros(batch, 0), np.zeros((0, 0))
    return Payload(
        empty, empty, Prediction(lambda _: nothing, empty, empty, (no_matrix, no_matrix))
    )
