"""Angles, limits, references and local feedback, on any plant."""

import json

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import cosim
from cosim.compute.box_qp import bind_box_projection
from helpers import assert_near, first, recorded, scenario


class Unicycle(cosim.Plant):
    states, actions, disturbances = 3, 2, 3
    turn: float | None = None

    def step(self, state, action, noise):
        heading = state[:, 2]
        rates = np.column_stack([np.cos(heading), np.sin(heading), np.ones(len(state))])
        moved = state + 0.1 * rates * action[:, [0, 0, 1]] + 0.01 * noise
        if self.turn:
            moved[:, 2] = (moved[:, 2] + self.turn / 2) % self.turn - self.turn / 2
        return moved


COMPASS = {"c": np.eye(3), "noise_cov": 1e-4}


@pytest.mark.parametrize(
    "keys",
    [{}, {"penalty": "absolute"}, *({"sensor": COMPASS | {"kind": k}} for k in ("raw", "kalman"))],
)
@pytest.mark.parametrize("delay", [0, 1])
def test_a_declared_angle_may_wrap_without_changing_a_number(keys, delay):
    def run(**own):
        plant = Unicycle(count=4, controller={"kind": "formula", "action": [1, 1]}, **keys, **own)
        schedulers = ["uoi", {"kind": "index", "index": "norm(sample - estimate)"}]
        table = scenario(plants=[plant], channel={"success": 0.8, "delay": delay}, slots=200)
        sizes = {"replications": 8, "warmup": 20, "metrics": {"heading": "error[2]^2"}}
        return cosim.run(table | sizes | {"schedulers": schedulers})

    for plain, wrapped in zip(run(), run(turn=2 * np.pi, angles=[2]), strict=True):
        for name in ("mse", "uoi", "heading", "age"):
            assert wrapped.metrics[name].mean == pytest.approx(plain.metrics[name].mean, rel=1e-3)
        assert not any("cluster" in warning for warning in wrapped.warnings)


@pytest.mark.parametrize(("turn", "speed", "named"), [(2 * np.pi, 1, "2 pi"), (360, 30, "360")])
def test_an_angle_that_is_not_declared_gets_a_warning(turn, speed, named):
    plant = Unicycle(count=12, turn=turn, controller={"kind": "formula", "action": [0, speed]})
    warnings = first(plants=[plant], schedulers=["aoi"]).warnings
    assert any(f"errors of state 2 cluster at {named}" in warning for warning in warnings)


@pytest.mark.parametrize("law", ["lqr", "mpc", {"kind": "linear", "gain": 0.5}])
def test_a_linear_law_turns_the_short_way(law):
    dial = {"kind": "equations", "inputs": "u", "next": {"a": "a + u"}, "start": 3, "angles": "a"}
    keys = {"reference": -3, "controller": law, "cost": {"q": 1, "r": 1}}
    result = first(dial | keys, ["ideal"], slots=40, record=40, warmup=0)
    assert result.recorded["state_0"][-1] == pytest.approx(2 * np.pi - 3)
    for name in ("tracking_error", "control_cost"):
        assert 0 < 40 * result.metrics[name].mean < 0.2


def test_a_cart_follows_a_reference_and_a_formula_reads_one_of_any_length():
    cart = {"kind": "equations", "inputs": "u", "next": {"x": "x + v", "v": "v + u - 0.1 * sin(x)"}}
    step = {"kind": "step", "slot": 20, "after": 0.1}
    trace = recorded(cart | {"reference": [step, 0], "controller": "lqr"}, ["ideal"], slots=60)
    assert trace["state_0"][[5, -1], 0] == pytest.approx([0, 0.1], abs=1e-4)
    law = {"kind": "formula", "action": "0.2 * (reference - x) - v"}
    result = first(cart | {"reference": 2, "controller": law}, metrics={"goal": "reference"})
    assert (result.metrics["goal"].mean, "tracking_error" in result.metrics) == (2, False)
    with pytest.raises(cosim.InputError, match="give one for each state"):
        first(cart | {"reference": 2, "controller": "lqr"})


HEATER = {"kind": "linear", "a": 0.9, "b": 1, "cost": {"q": 1, "r": 0.1}, "reference": 5}


@pytest.mark.parametrize("law", ["lqr", "mpc"])
@pytest.mark.parametrize("high", [2, np.inf])
def test_a_heater_only_heats(law, high, tmp_path):
    heater = HEATER | {"controller": law, "action_limit": {"low": 0, "high": high}}
    results = cosim.run(scenario(heater, ["round-robin"], record=2000))
    actions = results[0].recorded["action_0"]
    assert (actions.min(), actions.max() == 2) == (0, high == 2)
    assert "control_cost" not in results[0].exact
    again = cosim.run(json.loads(json.dumps(results.scenario, allow_nan=False)))
    assert again[0].metrics == results[0].metrics


@pytest.mark.parametrize("seed", range(5))
def test_the_projection_on_any_box_is_that_of_scipy(seed):
    rng = np.random.default_rng(seed)
    root, points = (
        rng.normal(size=(6, 6)) + 2 * np.eye(6),
        np.asfortranarray(3 * rng.normal(size=(20, 6))),
    )
    limits = np.array([[0, -np.inf, 1, -2, -np.inf, -1], [2, 0, np.inf, -1, np.inf, 1]])
    wanted = [lsq_linear(root, root @ point, limits, "bvls").x for point in points]
    bind_box_projection(np.linalg.inv(root.T @ root), limits, points)()
    np.testing.assert_allclose(points, wanted, atol=1e-7)


def test_local_feedback_shrinks_the_error_between_deliveries():
    walk = {"kind": "linear", "a": 1, "b": 1, "controller": {"kind": "linear", "gain": 0.5}}
    result = first(walk | {"local_gain": 0.5}, ["round-robin"], 3)
    assert_near(result.metrics["mse"], np.mean(np.cumsum(0.25 ** np.arange(3))))
    assert "mse" not in result.exact


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"angles": [1]}, "unknown state"),
        ({"action_limit": {"low": 2, "high": 1}}, "below high"),
        ({"action_limit": {"low": [0, 0]}}, "2 entries for 1 actions"),
        ({"local_gain": [1, 2]}, "actions x states"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        first(HEATER | keys)


def test_a_users_class_keeps_its_own_meaning_for_these_keys():
    class Mine(cosim.Plant):
        angles: int = 7
        sensors: str = "many"
        reference: float = 2.5

        def step(self, state, action, noise):
            return state + self.reference * noise

        def local_gain(self):
            return 3

    plant = Mine(angles=9, sensors="few", reference=2)
    assert (plant.angles, plant.local_gain()) == (9, 3)
    assert_near(first(plants=[plant]).metrics["mse"], 4)
