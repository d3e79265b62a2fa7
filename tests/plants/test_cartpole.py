import gymnasium
import numpy as np
import pytest

import cosim
from helpers import GOOD_GAIN, assert_near, example, first, recorded
from plants.cartpole import CartPole


def gymnasium_cartpole(pole_mass=0.1, length=0.5):
    env = gymnasium.make("CartPole-v1").unwrapped
    env.masspole, env.length = pole_mass, length
    env.total_mass, env.polemass_length = env.masscart + pole_mass, pole_mass * length
    return env


def test_one_step_from_rest():
    state = CartPole().step(np.zeros((1, 4)), [[10.0]], [[0.0]])
    np.testing.assert_allclose(state[0], [0, 0.195122, 0, -0.292683], atol=1e-6)


@pytest.mark.parametrize("pole_mass", [0.1, 0.7])
@pytest.mark.parametrize("gain", [[0, 0, 0, 0], [0, 0, -1, 0], [0.3, 0, -1, -0.2]])
def test_without_noise_whole_episodes_follow_gymnasium_and_the_predictor_is_exact(pole_mass, gain):
    plant = {"kind": "cartpole", "force_noise_std": 0, "pole_mass": pole_mass, "max_steps": 10**6}
    plant["controller"] = {"kind": "linear", "gain": gain}
    trace = recorded(plant, success=0.0, slots=600)
    states, estimates = (
        np.hstack([trace[f"{n}_{d}"] for d in range(4)]) for n in ("state", "estimate")
    )
    np.testing.assert_array_equal(states, estimates)
    assert trace["failed"].sum() >= 2

    env, terminated = gymnasium_cartpole(pole_mass), True
    for state, failed in zip(states, trace["failed"][:, 0], strict=True):
        if terminated:
            assert np.abs(state).max() <= 0.05
            env.reset(seed=0)
            env.state = state
        np.testing.assert_allclose(state, env.state, rtol=0, atol=1e-9)
        terminated = env.step(int(-np.dot(gain, state) > 0))[2]
        assert terminated == failed


@pytest.mark.parametrize("angle", [3.0, -2000.0, 1e7, 1e15])
def test_a_lost_estimate_steps_accurately_at_any_angle(angle):
    env = gymnasium_cartpole(0.3, 0.8)
    env.reset(seed=0)
    env.state = start = np.array([1.0, -2.0, angle, 3.0])
    env.step(0)
    state = CartPole(pole_mass=0.3, pole_half_length=0.8).step([start], [[-4.0]], [[-0.6]])
    np.testing.assert_allclose(state[0], env.state, rtol=1e-13)


def test_the_error_after_one_slot_has_the_derived_variance():
    variance = (0.195122 / 2.4) ** 2 + (0.292683 / np.radians(12)) ** 2
    assert CartPole().error_variance() == pytest.approx(variance, rel=1e-5)


TABLE = {
    4: (169.8, 182.2, 190.0, 176.7, 196.8),
    10: (89.7, 108.1, 174.0, 135.0, 196.8),
    20: (42.9, 45.1, 98.7, 54.8, 196.8),
    30: (31.2, 33.9, 50.8, 34.0, 196.8),
}


@pytest.mark.parametrize("count", TABLE)
def test_survival_meets_the_independent_implementation(count):
    results = cosim.run(
        example("cartpole"), {"plants.0.controller": GOOD_GAIN, "plants.0.count": count}
    )
    for result, steps in zip(results, TABLE[count], strict=True):
        assert_near(result.metrics["steps_survived"], steps, reference_error=0.005)


def test_lqr_balances_it():
    assert (
        first({"kind": "cartpole", "controller": "lqr"}, ["ideal"], 20)
        .metrics["steps_survived"]
        .mean
        > 195
    )
