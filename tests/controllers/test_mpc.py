import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import lsq_linear

import cosim
from helpers import block_of, example, recorded, scenario

CART = {"kind": "linear", "a": [[1, 0.2], [0, 1]], "b": [[0.02], [0.2]]}
CART |= {"cost": {"q": [[1, 0], [0, 0.1]], "r": 0.1}}


def best_plan(a, b, q, r, limit, horizon, state):
    """The textbook program in the actions, by SciPy's bounded least squares."""
    powers = [np.linalg.matrix_power(a, k) for k in range(horizon + 1)]
    response = np.block(
        [[powers[k - j] @ b if j <= k else 0 * b for j in range(horizon)] for k in range(horizon)]
    )
    roots = [np.linalg.cholesky(m).T for m in (q, r, solve_discrete_are(a, b, q, r))]
    on_states = block_diag(*[roots[0]] * (horizon - 1), roots[2])
    rows = np.vstack([on_states @ response, block_diag(*[roots[1]] * horizon)])
    wanted = np.append(-on_states @ np.vstack(powers[1:]) @ state, np.zeros(response.shape[1]))
    bounds = np.tile(limit, horizon)
    return lsq_linear(rows, wanted, (-bounds, bounds), "bvls", tol=1e-15, max_iter=1000).x


@settings(max_examples=60)
@given(st.integers(1, 5), st.integers(1, 3), st.integers(1, 20), st.integers(0, 10**6))
@pytest.mark.slow
def test_the_plan_is_that_of_an_independent_solver(states, actions, horizon, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(states, states)), rng.normal(size=(states, actions))
    a *= rng.uniform(0.7, 1.2) / np.abs(np.linalg.eigvals(a)).max()
    q, r = (np.diag(10 ** rng.uniform(-2, 1, size)) for size in (states, actions))
    limit = 10 ** rng.uniform(-1, 0.5, actions)
    plant = {"kind": "linear", "a": a, "b": b, "cost": {"q": q, "r": r}, "action_limit": limit}
    plant["controller"] = {"kind": "mpc", "horizon": horizon}
    (loop,) = block_of(scenario(plant), 8).loops
    loop.estimate[:] = rng.normal(size=(8, states)) * 10 ** rng.uniform(-1, 1.5, (8, 1))
    loop.law.act()
    for state, plan in zip(loop.estimate, loop.law.plan, strict=True):
        expected = best_plan(a, b, q, r, limit, horizon, state)
        np.testing.assert_allclose(plan.T.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"action_limit": 1e6},
        {"reference": {"kind": "sine", "period": 30}, "output": [1, 0]},
        {"actuator": "buffer", "buffer_length": 6},
    ],
)
@pytest.mark.parametrize("delay", [0, 2])
def test_it_is_lqr_while_no_limit_binds(keys, delay):
    downlink = {"kind": "bernoulli", "success": 0.7, "delay": delay}
    lqr, mpc = (
        recorded(CART | keys | {"controller": law}, ["aoi"], 2, downlink=downlink)["action_0"]
        for law in ("lqr", {"kind": "mpc", "horizon": 4})
    )
    np.testing.assert_allclose(mpc, lqr, atol=1e-7)


def test_it_is_lqr_on_a_linearized_plant():
    lqr, mpc = (recorded({"kind": "cartpole", "controller": law}) for law in ("lqr", "mpc"))
    np.testing.assert_array_equal(mpc["action_0"], lqr["action_0"])


def test_its_own_plan_fills_the_buffer(tmp_path):
    (tmp_path / "down.csv").write_text("1\n" + "0\n" * 9)
    plant = CART | {"action_limit": 1, "start_state": [3, 0], "noise_cov": np.zeros((2, 2))}
    plant |= {"controller": {"kind": "mpc", "horizon": 8}, "actuator": "buffer", "buffer_length": 7}
    trace = recorded(plant, slots=8, downlink={"kind": "trace", "path": tmp_path / "down.csv"})
    matrices = map(np.atleast_2d, (CART["a"], CART["b"], *CART["cost"].values()))
    np.testing.assert_allclose(
        trace["action_0"].ravel(), best_plan(*matrices, 1, 8, [3, 0]), atol=1e-7
    )


@pytest.mark.slow
def test_it_beats_clipped_lqr_in_the_example():
    lqr, mpc = (result.metrics["control_cost"] for result in cosim.run(example("saturation")))
    assert mpc.ci95[1] < 0.9 * lqr.ci95[0]


def test_the_actuator_saturates_and_the_predictor_knows_it():
    plant = CART | {"action_limit": 0.5, "start_state": [3, 0], "noise_cov": np.zeros((2, 2))}
    trace = recorded(plant, ["round-robin"], 5)
    assert np.abs(trace["action_0"]).max() == 0.5
    np.testing.assert_array_equal(trace["state_0"], trace["estimate_0"])


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (CART | {"action_limit": [1, 2]}, "2 entries for 1 actions"),
        ({"kind": "wiener", "action_limit": 1}, "takes no actions"),
        (CART | {"controller": {"kind": "mpc", "horizon": 401}}, "limit of 400"),
        (
            {"kind": "linear", "a": 2, "b": 1, "action_limit": 9}
            | {"controller": {"kind": "mpc", "horizon": 40}},
            "ill-conditioned",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(plant, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario(plant))
