"""Seeded random scenarios for the reference simulator, and the comparison with the engine."""

import numpy as np

import cosim
from cosim.engine.block import BEFORE_CONTROL, END_OF_SLOT
from helpers import block_of
from reference import Model, terminals_of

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


def random_shared_plant(pick):
    """A plant with two or three sensors, each of which is a terminal."""
    table, model = random_network(pick, ["loop"])
    one_output = [{"c": [c], "noise_cov": [[0.3]]} for c in ([1, 0], [0.5, -1])]
    sensors = pick([one_output, [one_output[1], RAW], [*one_output, RAW]])
    table["plants"][0] |= {"count": pick([1, 2]), "sensors": sensors}
    return table | {"slots": 30, "record": 30}, model


def random_radio(pick):
    """A network with modes, and perhaps batteries or capture."""
    table, model = random_network(pick)
    (plant,), channel = table["plants"], table["channel"]
    fading = {"kind": "rayleigh", "snr_db": 8, "rate": 0.7, "capture": pick([False, True])}
    link, own = pick(
        [
            (LINKS[0], [{"success": 0.3}, {}, {"success": 0.95}]),
            (LINKS[1], [{}, {"fresh": True}]),
            (LINKS[2], [{}, {}]),
            (fading, [{"gain_db": -3}, {}, {"gain_db": 6}]),
        ]
    )
    modes = [mode | {"energy": pick([0.5, 1, 2])} | pick([{}, {}, {"delay": 2}]) for mode in own]
    shared = {key: channel[key] for key in ("ack", "in_flight", "occupies", "knowledge")}
    channel = link | shared | {"modes": modes, "delay": pick(DELAYS), "subchannels": pick([1, 2])}
    if link["kind"] == "harq":
        plant.pop("queue", None)
        channel["ack"] = pick(ACKS[:-1])
    harvest = {"values": [0, 0.5, 2], "probabilities": [0.6, 0.3, 0.1]}
    plant |= {"count": 4} | pick([{}, {"battery": {"capacity": 3, "harvest": harvest}}])
    kind = "aloha" if link.get("capture") else table["schedulers"][0]
    scheduler = {"kind": kind, "mode": f"(slot + terminal) % {len(modes)}"}
    return table | {"channel": channel, "schedulers": [scheduler], "replications": pick([1, 2])}, [
        model
    ]


def random_fleet(pick, draw):
    """One of `draw`'s scenarios, with more replications and entries, and unequal terminals."""
    table, model = draw(pick)
    plants, models, slots = table["plants"], [model], table["slots"]
    for _ in range(pick([0, 1, 1, 2])):
        # A downlink also meets sources, which take no commands.
        other, model = draw(pick) if pick([True, True, False]) else random_network(pick)
        plant = {"actuator": "zero", "buffer_length": 2} if model.actions else {}
        place = pick([0, len(plants)])
        plants.insert(place, plant | other["plants"][0])
        models.insert(place, model)
        slots = min(slots, other["slots"])
    for plant in plants if len(plants) > 1 else ():
        plant["count"] = pick([1, 1, 2])
    count = sum(map(terminals_of, plants))
    for link in (table["channel"], *table["channel"].get("links", []), table.get("downlink")):
        if link and pick([True, True, False]):
            link |= _per_terminal(pick, link, count)
    replications = pick([1, 1, 2, 3])
    # Larger cases are shorter, but still outlast an episode.
    slots = max(round(slots / (replications * len(plants)) ** 0.6), 30)
    return table | {"replications": replications, "slots": slots, "record": slots}, models


def _per_terminal(pick, link, count):
    def chances():
        return [pick([0.5, 0.7, 0.95]) for _ in range(count)]

    keys = {"bernoulli": ["success"], "gilbert-elliott": ["bad_to_good", "success_good"]}
    changes = {key: chances() for key in keys.get(link["kind"], [])}
    if isinstance(link.get("ack"), dict):
        changes["ack"] = link["ack"] | {"success": chances()}
    return changes


def _play_engine(table):
    """Who sent where, (replications, slots, terminals), and the sums before any verdict."""
    block, sent, taken = block_of(table, table["replications"]), [], []
    for _ in range(table["slots"]):
        block.play_until(BEFORE_CONTROL)
        sent.append(block.terminals.through | block.terminals.failed)
        taken.append(np.copy(block.decision.subchannel))
        block.play_until(END_OF_SLOT)
    totals = block.totals
    sums = {name: own[:, totals.terminals[name].argsort()] for name, own in totals.sums.items()}
    choices = {"transmitted": sent} | ({"subchannel": taken} if block.uplink.assigns else {})
    return {name: np.stack(rows, axis=1) for name, rows in choices.items()}, sums


def assert_agrees(simulator, table, models):
    """The trace must agree in each slot, and the metrics in each replication and terminal."""
    result, (choices, sums) = cosim.run(table, workers=1)[0], _play_engine(table)
    runs = [
        simulator(table, models, r, {name: made[r] for name, made in choices.items()}).run()
        for r in range(table["replications"])
    ]
    trace = dict(result.recorded)
    for d in range(max(model.states for model in models)):
        trace[f"error_{d}"] = trace[f"state_{d}"] - trace[f"estimate_{d}"]
        trace[f"believed_error_{d}"] = trace[f"state_{d}"] - trace[f"believed_{d}"]
    for name in runs[0]:
        assert name in trace or name in result.metrics, name
        close = {"rtol": 1e-7, "atol": 1e-7, "err_msg": name}
        if name in trace:
            np.testing.assert_allclose(trace[name], runs[0][name], **close)
        if name not in result.metrics:
            continue
        # The sums exist also for a metric that is struck out, so none goes unchecked.
        expected = np.array([run[name] for run in runs])
        np.testing.assert_allclose(sums[name], np.nansum(expected, axis=1), **close)
        if result.metrics[name] is None:
            assert name in result.verdicts, f"{name} is struck out without a reason"
        else:
            np.testing.assert_allclose(result.metrics[name].mean, np.nanmean(expected), **close)
