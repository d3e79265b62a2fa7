"""Which sources run in a moving frame, where only differences between vectors have a meaning."""

import numpy as np

from cosim.protocols.plant import Plant

_LONG_RUN = 10**5
_SAFE_GROWTH = 1e7


def runs_away(plant: Plant) -> bool:
    """Whether a source's state would soon drown its noise in round-off."""
    system = plant.linear_system()
    if system is None or plant.actions or plant.context.reads_state(plant):
        return False
    with np.errstate(all="ignore"):
        growth = np.abs(np.linalg.matrix_power(system.a, _LONG_RUN)).max()
    return not growth < _SAFE_GROWTH and plant.predictor.is_exact(plant)
