"""A change of the states' units that brings a system's entries to like sizes."""

import numpy as np

from cosim.compute.arrays import Array


def balancing_units(a: Array, inputs: Array | None = None, outputs: Array | None = None) -> Array:
    """Return t such that, with x = diag(t) z, each state's row and column have like norms.

    This is the balancing of Parlett and Reinsch (1969), applied to [[A, b], [c, 0]], where b and c
    hold the largest entry of B and C for each state. The units are powers of 2, so the change
    costs no accuracy. A companion form, whose entries may span 30 decades, needs it.

    Parameters
    ----------
    a : (states, states)
    inputs : (states, inputs), optional
    outputs : (outputs, states), optional

    Examples
    --------
    >>> units = balancing_units(np.array([[0.0, 16.0], [1 / 16, 0.0]]))
    >>> float(units[0] / units[1])
    16.0
    """
    from scipy.linalg.lapack import dgebal

    bordered = np.pad(np.abs(a), (0, 1))
    if inputs is not None and outputs is not None:
        bordered[:-1, -1] = np.abs(inputs).max(axis=1, initial=0.0)
        bordered[-1, :-1] = np.abs(outputs).max(axis=0, initial=0.0)
    units: Array = dgebal(bordered, scale=1, permute=0)[3]
    return np.asarray(units[:-1] / units[-1])
