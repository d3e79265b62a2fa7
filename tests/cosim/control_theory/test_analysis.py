import numpy as np
import pytest

from cosim.control_theory.riccati import solve_regulator
from cosim.control_theory.stability import error_growth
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
