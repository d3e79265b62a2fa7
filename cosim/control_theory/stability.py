"""How fast the modes of a linear system grow, and which of them an input reaches."""

import numpy as np

from cosim.compute.arrays import Array
from cosim.protocols.plant import LinearSystem


def error_growth(system: LinearSystem) -> float:
    """The spectral radius of A on the subspace that the noise reaches."""
    basis, rank = _span(system.noise_cov), -1
    while basis.shape[1] > max(rank, 0):
        rank = basis.shape[1]
        basis = _span(np.hstack([basis, system.a @ basis]))
    return spectral_radius(basis.T @ system.a @ basis)


def _span(vectors: Array) -> Array:
    directions, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return np.asarray(directions[:, sizes > 1e-13 * sizes.max()])


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def unreachable_mode(a: Array, b: Array) -> float | None:
    """The size of an eigenvalue of A, 1 or more, that B cannot move (the Hautus test)."""
    for value in np.linalg.eigvals(a):
        pencil = np.hstack([value * np.eye(len(a)) - a, b])
        if abs(value) >= 1 - 1e-10 and np.linalg.matrix_rank(pencil) < len(a):
            return float(abs(value))
    return None
