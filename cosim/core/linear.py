"""Linear systems: the Riccati equation, error growth, and matrix products along a batch."""

from dataclasses import dataclass

import numpy as np

from cosim.core.arrays import Array, flat, zeros
from cosim.core.errors import InputError
from cosim.core.kernels import bind, kernel
from cosim.core.stages import Call, Stage, chain


@dataclass(frozen=True)
class LinearSystem:
    """x' = A x + B u + w with E[w w'] = noise_cov. Shapes (D, D), (D, U) and (D, D)."""

    a: Array
    b: Array
    noise_cov: Array

    def error_growth(self) -> float:
        """The spectral radius of A on the subspace that the noise reaches."""
        basis, rank = _span(self.noise_cov), -1
        while basis.shape[1] > max(rank, 0):
            rank = basis.shape[1]
            basis = _span(np.hstack([basis, self.a @ basis]))
        return spectral_radius(basis.T @ self.a @ basis)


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


@dataclass(frozen=True)
class Regulator:
    """u = -gain x minimizes the mean of x'Qx + u'Ru. Acting on x - e adds e' error_cost e."""

    riccati: Array
    gain: Array
    error_cost: Array


def solve_regulator(a: Array, b: Array, q: Array, r: Array) -> Regulator:
    from scipy.linalg import solve_discrete_are

    if (mode := unreachable_mode(a, b)) is not None:
        problem = f"the pair (a, b) is not stabilizable: b cannot move a mode of size {mode:.4g}"
        raise InputError(f"{problem}; correct a or b")
    try:
        riccati = solve_discrete_are(a, b, q, r)
        curvature = r + b.T @ riccati @ b
        gain = np.linalg.solve(curvature, b.T @ riccati @ a)
        if spectral_radius(a - b @ gain) < 1:
            return Regulator(riccati, gain, gain.T @ curvature @ gain)
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise InputError(
        "the Riccati equation has no stabilizing solution; check that b can move every unstable "
        "mode (a stabilizable pair), that q weighs each of them, and that r is positive definite"
    )


def square_root(covariance: Array) -> Array:
    """G with G G' = covariance. Unlike Cholesky's factor it exists for a singular matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values.clip(min=0)) @ vectors.T)


@kernel
def _add_product(matrix: Array, source: Array, out: Array, overwrite: bool) -> None:
    for row in range(out.shape[0]):
        if overwrite:
            for i in range(out.shape[1]):
                out[row, i] = 0.0
        for column in range(source.shape[0]):
            factor = matrix[row, column]
            for i in range(out.shape[1]):
                out[row, i] += factor * source[column, i]


@kernel
def _copy(source: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = source[i]


def bind_copy(source: Array, out: Array) -> Call:
    return bind(_copy, flat(source), flat(out))


def bind_products(out: Array, *terms: tuple[Array, Array]) -> Call:
    """out = the sum of matrix . vector over the terms, along the batch. `out` may be a vector."""
    in_place = any(vectors is out for _, vectors in terms)
    total = zeros(*out.shape) if in_place else out
    calls = [
        bind(_add_product, np.array(matrix, float, order="C"), vectors.T, total.T, index == 0)
        for index, (matrix, vectors) in enumerate(term for term in terms if term[0].size)
    ]
    return chain(*calls, bind_copy(total, out)) if in_place else chain(*calls)


@kernel
def _quadratic_form(matrix: Array, vectors: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for row in range(len(vectors)):
        for column in range(row + 1):
            factor = matrix[row, column] * (1.0 if row == column else 2.0)
            for i in range(out.size):
                out[i] += factor * vectors[row, i] * vectors[column, i]


def quadratic_form(matrix: Array, vectors: Array) -> Stage:
    """v' M v for each row v of (batch, D), with M symmetric."""
    out = zeros(len(vectors))
    return Stage(bind(_quadratic_form, np.array(matrix, float, order="C"), vectors.T, out), out)
