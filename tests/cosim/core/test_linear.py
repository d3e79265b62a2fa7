import numpy as np
import pytest

from cosim.core.linear import LinearSystem, solve_regulator


def test_riccati_of_the_delay_chain():
    found = solve_regulator(
        np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.eye(2), np.eye(1)
    )
    np.testing.assert_allclose(found.riccati, np.diag([1, 2]), atol=1e-12)


def test_error_growth_ignores_modes_that_the_noise_cannot_reach():
    a, b = np.array([[3.0, 0], [1, 0.5]]), np.zeros((2, 0))
    assert LinearSystem(a, b, np.diag([0.0, 1])).error_growth() == pytest.approx(0.5)
    assert LinearSystem(a.T, b, np.diag([0.0, 1])).error_growth() == pytest.approx(3)
    assert LinearSystem(a, b, np.zeros((2, 2))).error_growth() == 0
