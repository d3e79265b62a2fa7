import json
import pickle

import control
import numpy as np
import pytest

import cosim
from cosim.scenario.identity import to_data
from helpers import assert_near, example, first, scenario
from plants.kalman import Kalman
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


HEATER = control.ss(control.tf(2, [10, 1]))
SPRING = control.ss([[0, 1], [-4, -0.2]], [[0], [1]], [[3, 0]], 0)


def followed(plant):
    return plant.linear_system().output.tolist()


def test_the_output_of_a_system_follows_the_reference():
    plant = {"kind": "linear", "system": HEATER, "sample_time": 0.5, "noise_cov": 1e-6}
    results = cosim.run(scenario(plant, ["ideal"], 1, record=50), {"plants.0.reference": 1})
    assert HEATER.C.item() * results.trace().state_0.mean() == pytest.approx(1, abs=0.01)


def with_system(plant, system):
    table = {"plants": [plant], "schedulers": ["ideal"]}
    return cosim.load(table, {"plants.0.system": system}).plants[0]


def test_the_output_is_derived_afresh_when_a_key_changes():
    plant = pickle.loads(pickle.dumps(Linear(system=SPRING, sample_time=0.1)))
    assert plant.output is None
    plant = plant.model_copy(update={"reference": 1})
    assert followed(plant) == [[3, 0]]
    assert followed(with_system(plant, HEATER)) == HEATER.C.tolist()
    assert followed(plant.model_copy(update={"reference": [1, 0]})) == [[1, 0], [0, 1]]
    assert plant.model_copy(update={"reference": None}).output is None
    own = plant.model_copy(update={"output": [1, 0]})
    assert followed(with_system(own, SPRING * 2)) == [[1, 0]]
    with pytest.raises(cosim.InputError, match="3 entries for 1 outputs and 2 states"):
        plant.model_copy(update={"reference": [1, 2, 3]})
    with pytest.raises(cosim.InputError, match="D that is not 0"):
        with_system(plant, SPRING + 1)


def test_a_stored_plant_keeps_its_output_or_says_that_it_has_none():
    def stored(**keys):
        table = json.loads(json.dumps(to_data(Linear(system=HEATER, sample_time=1, **keys))))
        return Linear(**{key: value for key, value in table.items() if key != "kind"})

    assert followed(stored(reference=1)) == HEATER.C.tolist()
    assert stored(reference=1).reading_notes() == []
    assert "not stored" in stored().model_copy(update={"reference": 1}).reading_notes()[0]


def delayed_servo(order, delay):
    system = control.ss(control.tf(*control.pade(delay, order)) * control.tf(1, [1, 1, 0]))
    keys = {"noise_cov": system.B @ system.B.T, "cost": {"q": system.C.T @ system.C, "r": 0.1}}
    return {"kind": "linear", "system": system, "sample_time": 0.01, **keys}


@pytest.mark.parametrize(("order", "delay"), [(4, 0.05), (8, 0.05), (6, 0.01), (12, 0.1)])
def test_a_companion_form_costs_what_its_balanced_realization_does(order, delay):
    # A Padé delay passes all frequencies, so every order has the cost of the plain servo.
    plant = delayed_servo(order, delay)
    assert first(plant, ["ideal"], 1).exact["control_cost"] == pytest.approx(0.172105, rel=1e-5)
    assert_near(first(plant | {"reference": 2}, ["ideal"], 4).metrics["control_cost"], 0.172105)


def test_the_filter_of_a_companion_form_is_that_of_the_plain_servo():
    def innovation_variance(order):
        keys = delayed_servo(order, 0.05)
        plant = Linear(**{key: value for key, value in keys.items() if key != "kind"})
        return Kalman(c=keys["system"].C, noise_cov=0.01)._filter(plant)[1].item()

    assert innovation_variance(10) == pytest.approx(innovation_variance(1), rel=1e-5)
