"""Seeded random scenarios for the reference simulator, and the comparison with the engine."""

import numpy as np
import pytest

import cosim
from reference import Model

A, B, GAIN = np.array([[1.05, 0.3], [0, 0.8]]), np.array([[0.1], [1]]), np.array([[0.5, 0.6]])


class Wobbly(cosim.EpisodicPlant):
    actions = 1

    def step(self, state, action, noise):
        return state + 0.3 * np.sin(state) + action + noise

    def failed(self, state):
        return np.abs(state[:, 0]) > 5


PLANTS = {
    "wiener": ({"kind": "wiener"}, Model(1, lambda x, u, w: x + w)),
    "source": ({"kind": "linear", "a": 1.06}, Model(1, lambda x, u, w: 1.06 * x + w)),
    "loop": (
        {"kind": "linear", "a": A, "b": B, "controller": {"kind": "linear", "gain": GAIN}},
        Model(2, lambda x, u, w: A @ x + B @ u + w, lambda x: -GAIN @ x, actions=1),
    ),
    "episodic": (
        {"kind": Wobbly, "max_steps": 23, "controller": {"kind": "linear", "gain": 0.7}},
        Model(1, Wobbly().step, lambda x: -0.7 * x, lambda x: abs(x[0]) > 5, 23, 1),
    ),
}
DELAYS = [0, 1, 4, {"values": [0, 2, 7], "probabilities": [0.3, 0.4, 0.3]}]
LINKS = [
    {"kind": "bernoulli", "success": 0.7},
    {"kind": "harq", "success": [0.3, 0.6, 0.9]},
    {"kind": "gilbert-elliott", "good_to_bad": 0.2, "bad_to_good": 0.4}
    | {"success_good": 0.9, "success_bad": 0.2},
    {"kind": "markov", "success": [0, 0.5, 1]}
    | {"transitions": [[0.5, 0.5, 0], [0.2, 0.3, 0.5], [0.1, 0.1, 0.8]]},
]
ACKS = [
    "on-arrival",
    "instant",
    {"success": 0.7, "delay": 0},
    {"success": 1, "delay": 2},
    {"success": 0.8, "delay": {"values": [0, 3], "probabilities": [0.5, 0.5]}},
    "none",
]
SAMPLING = [
    {"kind": "periodic", "period": 3, "offset": 1},
    {"kind": "bernoulli", "probability": 0.4},
]
RAW = {"kind": "raw", "c": [[1, 0], [1, 1]], "noise_cov": [[1, 0.3], [0.3, 2]]}


def picker(seed):
    rng = np.random.default_rng(seed)
    return lambda options: options[rng.integers(len(options))]


def random_network(pick, plants=tuple(PLANTS)):
    plant, model = PLANTS[pick(plants)]
    plant = plant | {"count": pick([1, 2, 4]), "aoii_tolerance": 0.8}
    if pick([False, True, True]):
        plant["sampling"] = pick(SAMPLING)
        plant |= pick([{}, {"queue": {"kind": "fifo", "capacity": pick([1, 3, 50])}}])
    links = [pick(LINKS) | {"delay": pick(DELAYS)} for _ in range(pick([1, 1, 2, 3]))]
    single = links[0] | {"subchannels": pick([1, 2])}
    channel = single if len(links) == 1 else {"kind": "parallel", "links": links}
    ack = pick(ACKS[:-1] if any(link["kind"] == "harq" for link in links) else ACKS)
    channel |= {
        "ack": ack,
        "in_flight": pick(["assume-delivered", *["ignore"] * (ack != "none")]),
        "occupies": pick([False, False, True]),
        "knowledge": pick(["none", "previous", "present"]),
    }
    table = {"seed": pick(range(1000)), "slots": 140, "record": 140, "warmup": 0, "replications": 1}
    table |= {"measure": pick(["before", "after"]), "plants": [plant], "channel": channel}
    return table | {"schedulers": [pick(["round-robin", "aoi", "max-error", "aloha"])]}, model


def random_control(pick):
    """The same, with a downlink, a raw sensor, or both."""
    sensor = pick([None, None, RAW])
    table, model = random_network(pick, ["loop"] if sensor else ["loop", "episodic"])
    (plant,) = table["plants"]
    plant |= {"count": pick([1, 2]), "actuator": pick(["zero", "hold", "buffer"])}
    if sensor:
        plant["sensor"], table["slots"], table["record"] = sensor, 50, 50
    if not sensor or pick([True, False]):
        plant |= {"buffer_length": pick([1, 4]), **pick([{}, {"action_limit": 1.5}])}
        delay = pick([*DELAYS, {"values": [1, 3], "probabilities": [0.6, 0.4]}])
        table["downlink"] = pick([LINKS[0], LINKS[2]]) | {"delay": delay, "ack": pick(ACKS)}
    return table, model


def assert_agrees(simulator, table, model):
    result = cosim.run(table, workers=1)[0]
    trace = result.recorded
    expected = simulator(table, model, trace).run()

    def minus(name):
        return np.stack(
            [trace[f"state_{d}"] - trace[f"{name}_{d}"] for d in range(model.states)], 2
        )

    found = trace | {"error": minus("estimate"), "believed_error": minus("believed")}
    for name, values in expected.items():
        if name in found:
            np.testing.assert_allclose(found[name], values, rtol=1e-7, atol=1e-7, err_msg=name)
        elif result.metrics[name] is not None:
            assert result.metrics[name].mean == pytest.approx(values.mean()), name
