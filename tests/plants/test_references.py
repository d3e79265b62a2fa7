import gymnasium
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import cosim
import cosim.envs
from helpers import assert_near, first, recorded, scenario

A, B, Q = np.array([[1, 0.2], [-0.1, 0.9]]), np.array([[0], [0.2]]), np.diag([1, 0.1])
SPRING = {"kind": "linear", "a": A, "b": B, "cost": {"q": Q, "r": 0.1}}
QUIET = SPRING | {"noise_cov": np.zeros((2, 2)), "output": [1, 0]}


@pytest.mark.parametrize("keys", [{"reference": [5, 0]}, {"reference": 5, "output": [1, 0]}])
def test_about_a_constant_reference_the_loop_is_the_regulator(keys):
    result, p = first(SPRING | keys, ["ideal"], 4), solve_discrete_are(A, B, Q, [[0.1]])
    gain = np.linalg.solve(0.1 + B.T @ p @ B, B.T @ p @ A)
    spread = np.diag(solve_discrete_lyapunov(A - B @ gain, np.eye(2)))
    assert_near(result.metrics["control_cost"], np.trace(p))
    assert_near(result.metrics["tracking_error"], spread[0] if "output" in keys else spread.sum())


@pytest.mark.parametrize("law", ["lqr", "mpc", {"kind": "linear", "gain": [1, 2]}])
def test_a_step_is_followed_without_an_offset(law):
    plant = QUIET | {"reference": {"kind": "step", "slot": 60, "before": 1, "after": 3}}
    position = recorded(plant | {"controller": law}, slots=300)["state_0"].ravel()
    assert position[[0, -1]] == pytest.approx([1, 3])


def test_lqr_has_the_least_cost_of_all_action_sequences():
    plant, slots = QUIET | {"reference": {"kind": "step", "slot": 20}}, 120
    y = np.arange(slots) >= 20
    powers = [np.linalg.matrix_power(A, k) @ B for k in range(slots)]
    response = np.block([[powers[k - j - 1] * (j < k) for j in range(slots)] for k in range(slots)])
    rows = np.vstack([np.kron(np.eye(slots), Q**0.5) @ response, 0.1**0.5 * np.eye(slots)])
    best = np.linalg.lstsq(rows, np.append(np.kron(y, [1, 0]), 0.1**0.5 * 0.5 * y))[0]
    np.testing.assert_allclose(recorded(plant, slots=60)["action_0"].ravel(), best[:60], atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reference": 1}, r"such as output = \[1, 0\]"),
        ({"reference": 1, "output": [0, 1]}, "no steady state holds"),
        ({"output": [1, 0]}, "give one too"),
        ({"reference": [1, 0], "controller": "tracking"}, "use lqr, mpc or linear"),
        ({"reference": [1, 0], "controller": "mlp"}, "does not see the reference"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario(SPRING | keys))


def test_an_agent_of_the_environment_acts_alike_as_a_controller():
    def agent(seen):
        return np.tanh(seen[..., 3:] - seen[..., :1] - seen[..., 1:2] * (1 + seen[..., 2:3] / 9))

    plant = QUIET | {"reference": {"kind": "sine", "period": 30}}
    delayed = {"downlink": {"kind": "bernoulli", "delay": 1}}
    table = scenario(plant, ["round-robin"], 3, **delayed)
    env = gymnasium.make("cosim/RemoteControl-v0", scenario=table, action_scale=2)
    seen, commands = env.reset(seed=0)[0], []
    for _ in range(40):
        commands.append(2 * agent(seen)[0])
        seen = env.step(agent(seen))[0]
    law = {"kind": "function", "function": agent, "with_age": True, "with_reference": True}
    trace = recorded(
        plant | {"controller": law | {"action_scale": 2}}, ["round-robin"], 3, **delayed
    )
    np.testing.assert_allclose(trace["action_0"][1:41, 0], commands, atol=1e-5)
