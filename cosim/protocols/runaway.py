"""Which sources run in a moving frame, where only differences between vectors have a meaning."""

import numpy as np

from cosim.protocols.plant import Plant

_LONG_RUN = 10**5
_SAFE_GROWTH = 1e7


def runs_away(plant: Plant) -> bool:
    """Whether a source's state would soon drown its noise in round-off."""
    return _grows(plant) is True and not plant.context.reads_state(plant)


def cannot_overflow(plant: Plant) -> bool:
    return _grows(plant) is False


def _grows(plant: Plant) -> bool | None:
    """None unless it is a linear source with an exact predictor."""
    system = plant.linear_system()
    if system is None or plant.actions or not plant.predictor.is_exact(plant):
        return None
    with np.errstate(all="ignore"):
        return not np.abs(np.linalg.matrix_power(system.a, _LONG_RUN)).max() < _SAFE_GROWTH
