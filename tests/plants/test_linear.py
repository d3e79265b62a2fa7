import control
import numpy as np
import pytest

import cosim
from helpers import assert_near, example, first, scenario
from plants.linear import Linear

A, B, W = [[1.1, 0.3], [0, 0.7]], [[0.1], [1]], [[1, 0.4], [0.4, 2]]
COST = {"q": [[2, 0.5], [0.5, 1]], "r": 0.3}


@pytest.mark.parametrize(
    ("sequence", "published"), [([1, 0, 2, 0], 385.9708), ([1, 2, 0], 576.2013)]
)
def test_the_published_lqg_costs(sequence, published):
    results = cosim.run(example("lqg"), {"schedulers.0.sequence": sequence})
    assert_near(results[0].metrics["control_cost"], published / 3)


def test_full_information_costs_the_trace_of_the_riccati_solution():
    plant = {"kind": "linear", "a": A, "b": B, "noise_cov": W, "cost": COST}
    riccati = control.dlqr(A, B, COST["q"], COST["r"])[1]
    assert_near(first(plant, ["ideal"], 8).metrics["control_cost"], np.trace(riccati @ W))


def test_the_kalman_sensor_has_the_error_of_python_controls_filter():
    sensor = {"kind": "kalman", "c": [1, 0], "noise_cov": 3}
    plant = {"kind": "linear", "a": A, "b": B, "noise_cov": W, "sensor": sensor}
    predicted = control.dlqe(A, np.eye(2), [[1, 0]], W, 3)[1]
    assert_near(first(plant, ["ideal"], 8).metrics["mse"], np.trace(predicted))


def test_sampling_a_double_integrator():
    plant = Linear(a=[[0, 1], [0, 0]], b=[[0], [1]], noise_cov=[[0, 0], [0, 1]], sample_time=5)
    system = plant.linear_system()
    np.testing.assert_allclose(
        np.hstack([system.a, system.b]), [[1, 5, 12.5], [0, 1, 5]], atol=1e-12
    )
    np.testing.assert_allclose(system.noise_cov, [[125 / 3, 12.5], [12.5, 5]])


def test_sampling_a_stiff_plant():
    assert Linear(a=-1e4, sample_time=1).linear_system().noise_cov.item() == pytest.approx(0.5e-4)


def test_a_state_space_is_taken_in_either_time_base():
    continuous = control.ss([[0, 1], [2, -1]], B, np.eye(2), 0)
    ours = Linear(system=continuous, sample_time=0.2).linear_system()
    theirs = Linear(system=continuous.sample(0.2)).linear_system()
    np.testing.assert_allclose(np.hstack([ours.a, ours.b]), np.hstack([theirs.a, theirs.b]))
    with pytest.raises(cosim.InputError, match="sample_time: the system is continuous"):
        cosim.run(scenario({"kind": "linear", "system": continuous}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"a": 2, "b": 0}, "not stabilizable"),
        ({"a": [[1, 2, 3], [4, 5, 6]]}, r"plants\.0\.a: has the shape 2 x 3"),
        ({"a": [[1, 2], [3]]}, "rows should have one length"),
        ({"a": A, "b": [[1], [2], [3]]}, r"plants\.0\.b: has the shape 3 x 1"),
        (
            {"a": A, "b": B, "cost": {"q": [[1, 0.5], [0.4, 1]], "r": 1}},
            r"cost\.q: is not symmetric",
        ),
        ({"a": A, "b": B, "cost": {"q": [1, 1, 1], "r": 1}}, r"cost\.q: has the shape 3 x 3"),
        ({"a": A, "b": B, "noise_cov": [[1, 2], [2, 1]]}, "positive semidefinite"),
        (
            {"a": A, "b": B, "sensor": {"kind": "kalman", "c": [0, 1], "noise_cov": 1}},
            "not detectable",
        ),
        ({"a": 1.5, "predictor": "hold"}, "runs away"),
        ({"a": 0.5, "controller": "lqr"}, "takes no actions"),
    ],
)
def test_a_faulty_model_gets_a_named_cause(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario({"kind": "linear", **keys}))


def test_asymmetry_of_round_off_size_is_accepted():
    cost = Linear(a=A, b=B, cost={"q": [[1, 0.1 + 0.2], [0.3, 1]], "r": 1}).cost
    assert cost.q[0][1] == cost.q[1][0]


def test_a_discrete_system_is_never_sampled_again():
    table = scenario({"kind": "linear", "system": control.ss(0.5, 1, 1, 0, dt=0.1)})
    for change in ({"plants.0.sample_time": 0.1}, {"sweep": {"plants.0.sample_time": [0.1]}}):
        with pytest.raises(cosim.InputError, match="discrete already"):
            cosim.run(cosim.load(table), change)


def test_systems_can_be_swept():
    systems = [control.ss(pole, 1, 1, 0, dt=1) for pole in (0.5, 2)]
    plant = {"kind": "linear", "system": systems[0], "cost": {"q": 1, "r": 1}}
    table = scenario(plant, ["round-robin"], 2, sweep={"plants.0.system": systems})
    results = cosim.run(table)
    assert len(list(results.by_point())) == 2
    for result, pole in zip(results, (0.5, 2), strict=True):
        assert_near(result.metrics["mse"], 1 + pole**2 / 2)
