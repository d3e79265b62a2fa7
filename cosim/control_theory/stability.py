"""How fast the modes of a linear system grow, and which of them an input reaches.

Nothing here depends on the units of the states, and repeated eigenvalues keep their accuracy.
"""

from collections.abc import Sequence

import numpy as np

from cosim.compute.arrays import Array, remembered
from cosim.protocols.plant import LinearSystem

MARGIN = 1e-9
"""A growth within this of 1 counts as 1."""
_MOST_REPEATS = 12
_RANK_TOLERANCE = 1e-11


def eigenvalues(matrix: Array) -> list[complex]:
    """Return the distinct eigenvalues of a matrix, with each repeated one accurate.

    Round-off of size ε scatters a k-fold eigenvalue over a circle of radius ε^(1/k), so a chain of
    integrators could pass for unstable. The mean of such a cluster is still accurate, and is
    returned in its place.

    Examples
    --------
    This is the companion matrix of (z − 1)³:

    >>> (value,) = eigenvalues(np.array([[3.0, -3, 1], [1, 0, 0], [0, 1, 0]]))
    >>> round(abs(value), 12)
    1.0
    """
    values, found = np.linalg.eigvals(matrix), []
    size = np.abs(values).max(initial=0.0)
    if size == 0:
        return [0j][: len(values)]
    tolerance = 1e-13 * len(values) * min(np.abs(matrix).max() / size + 1, 100) ** 2
    while len(values):
        values = values[np.argsort(np.abs(values - values[np.abs(values).argmax()]))]
        near = int((np.abs(values - values[0]) < 0.2 * size).sum())
        count = min(near, _MOST_REPEATS)
        while count > 1:
            offsets = (values[:count] - values[:count].mean()) / size
            # A true cluster's offsets are the roots of z^k, but for round-off in its coefficients.
            if np.abs(np.poly(offsets)[1:]).max() < tolerance:
                break
            count -= 1
        found.append(complex(values[:count].sum()) / count)
        values = values[count:]
    return found


def spectral_radius(matrix: Array) -> float:
    """The largest absolute value of an eigenvalue, or 0 for an empty matrix."""
    return (
        abs(matrix.item()) if matrix.size == 1 else max(map(abs, eigenvalues(matrix)), default=0.0)
    )


def _natural_units(matrices: Sequence[Array], inputs: Array) -> tuple[Array, Array]:
    """For each state, how far the inputs could move it; and the inputs in those units.

    A tolerance on the rank means the same for all states in these units. A state that no input
    reaches gets an infinite unit.
    """
    inputs = inputs[:, np.abs(inputs).any(axis=0)]
    inputs = inputs / np.abs(inputs).max(axis=0, initial=0.0)
    coupling = np.max(np.abs(matrices), axis=0)
    coupling = coupling / (np.abs(np.linalg.eigvals(coupling)).max() or 1)
    reach = np.abs(inputs).max(axis=1, initial=0.0)
    for _ in range(len(inputs)):
        reach = np.maximum(reach, (coupling * reach).max(axis=1))
    units = np.where(reach > 0, reach, np.inf)
    inputs = inputs / units[:, None]
    return units, inputs / np.abs(inputs).max(axis=0, initial=0.0)


def _in_units(matrix: Array, units: Array) -> Array:
    """The matrix in those units. States whose unit is infinite are cut off."""
    return matrix * np.where(np.isfinite(units), units, 0) / units[:, None]


def reachable_part(matrices: Sequence[Array], inputs: Array) -> tuple[Array, Array]:
    """Return a basis V of the reachable subspace, and a left inverse of it.

    That subspace is the smallest one that holds the columns of `inputs`, and that each of the
    matrices maps into itself. For one matrix it is the span of B, AB, A²B and so on. The matrix A
    acts on it as inverse @ A @ V.

    Returns
    -------
    basis : (states, rank)
    inverse : (rank, states)
    """
    units, fresh = _natural_units(matrices, inputs)
    scaled = [_in_units(matrix, units) for matrix in matrices]
    scaled = [matrix / (np.abs(matrix).max() or 1) for matrix in scaled]
    basis = np.zeros((len(units), 0))
    while fresh.size and basis.shape[1] < len(units):
        # One pass of Gram-Schmidt leaves round-off in proportion to what it took away.
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, sizes > _RANK_TOLERANCE]
        basis = np.hstack([basis, directions])
        fresh = np.hstack([matrix @ directions for matrix in scaled])
    return basis * np.where(np.isfinite(units), units, 0)[:, None], basis.T / units


def error_growth(system: LinearSystem) -> float:
    """The factor g by which an uncorrected error grows in a slot, in the long run.

    It is the spectral radius of A on the subspace that the noise reaches.
    """
    basis, inverse = reachable_part([system.a], system.noise_cov)
    return spectral_radius(system.a if len(inverse) == len(basis) else inverse @ system.a @ basis)


@remembered
def unreachable_modes(a: Array, b: Array) -> list[float]:
    """Return the sizes of the eigenvalues of A that are not stable and that B cannot move.

    By the test of Hautus (1969), these are the λ of size 1 or more at which [λI − A, B] loses rank.
    The largest comes first. The pair (A, B) is stabilizable if there are none, and (A, C) is
    detectable if (A', C') has none.

    Examples
    --------
    >>> unreachable_modes(np.diag([2.0, 3.0, 0.5]), np.array([[1.0], [0.0], [0.0]]))
    [3.0]
    """
    units, inputs = _natural_units([a], b)
    cut_off, scaled = np.isinf(units), _in_units(a, units)
    stuck = eigenvalues(a[np.ix_(cut_off, cut_off)])
    scaled, inputs = scaled[np.ix_(~cut_off, ~cut_off)], inputs[~cut_off]
    for value in eigenvalues(scaled):
        if abs(value) >= 1 - MARGIN:
            pencil = np.hstack([np.eye(len(scaled)) - scaled / value, inputs])
            sizes = np.linalg.svd(pencil, compute_uv=False)
            if sizes[-1] < _RANK_TOLERANCE * sizes[0]:
                stuck.append(value)
    return sorted((abs(value) for value in stuck if abs(value) >= 1 - MARGIN), reverse=True)
