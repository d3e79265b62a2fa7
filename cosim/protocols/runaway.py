"""Which sources run in a moving frame, where only differences between vectors have a meaning.

The state of an unstable source grows like Aᵗ, while its errors stay small. Before each step the
engine therefore subtracts the state from itself and from every estimate, which changes no error.
"""

import numpy as np

from cosim.protocols.plant import Plant

_LONG_RUN = 10**5
_SAFE_GROWTH = 1e7


def runs_away(plant: Plant) -> bool:
    """Whether a plant runs in a moving frame, since its noise would soon be lost in round-off."""
    return _grows(plant) is True and not plant.context.reads_state(plant)


def cannot_overflow(plant: Plant) -> bool:
    """Whether a plant is known to be a source whose state stays small in any practical run."""
    return _grows(plant) is False


def _grows(plant: Plant) -> bool | None:
    """Whether an entry of A^100,000 passes 10⁷; None unless a linear, exactly known source."""
    system = plant.linear_system()
    if system is None or plant.actions or not plant.predictor.is_exact(plant):
        return None
    with np.errstate(all="ignore"):
        return not np.abs(np.linalg.matrix_power(system.a, _LONG_RUN)).max() < _SAFE_GROWTH
