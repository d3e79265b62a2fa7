import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.control_theory.riccati import solve_regulator
from cosim.control_theory.stability import error_growth, spectral_radius, unreachable_modes
from cosim.protocols.plant import LinearSystem


def test_riccati_of_the_delay_chain():
    found = solve_regulator(
        np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.eye(2), np.eye(1)
    )
    np.testing.assert_allclose(found.riccati, np.diag([1, 2]), atol=1e-12)


def test_error_growth_ignores_modes_that_the_noise_cannot_reach():
    a, b = np.array([[3.0, 0], [1, 0.5]]), np.zeros((2, 0))
    assert error_growth(LinearSystem(a, b, np.diag([0.0, 1]))) == pytest.approx(0.5)
    assert error_growth(LinearSystem(a.T, b, np.diag([0.0, 1]))) == pytest.approx(3)
    assert error_growth(LinearSystem(a, b, np.zeros((2, 2)))) == 0


@pytest.mark.parametrize("r", [1, 1e6, 1e14])
def test_an_ill_conditioned_riccati_equation_keeps_its_digits(r):
    """Example 2.1 of the DAREX benchmark collection."""
    a, b, q = (
        np.array([[4, 3], [-4.5, -3.5]]),
        np.array([[1.0], [-1]]),
        np.array([[9.0, 6], [6, 4]]),
    )
    riccati = solve_regulator(a, b, q, np.array([[r]])).riccati
    np.testing.assert_allclose(riccati, q * (1 + (1 + 4 * r) ** 0.5) / 2, rtol=1e-6)


def test_one_that_cannot_be_solved_is_refused_for_its_conditioning():
    a, b, q = (
        np.array([[4, 3], [-4.5, -3.5]]),
        np.array([[1.0], [-1]]),
        np.array([[9.0, 6], [6, 4]]),
    )
    with pytest.raises(cosim.InputError, match="ill-conditioned"):
        solve_regulator(a, b, q, np.array([[1e40]]))


@given(st.integers(1, 5), st.integers(0, 10**6))
def test_a_chain_of_integrators_is_judged_alike_in_any_basis_and_units(size, seed):
    rng = np.random.default_rng(seed)
    basis = np.diag(10 ** rng.uniform(-5, 5, size)) @ np.linalg.qr(rng.normal(size=(size, size)))[0]
    a = basis @ (np.eye(size) + np.eye(size, k=1)) @ np.linalg.inv(basis)
    assert spectral_radius(a) == pytest.approx(1, abs=1e-9)
    assert unreachable_modes(a, basis[:, -1:]) == []
    assert len(unreachable_modes(a, basis[:, :-1])) == 1
