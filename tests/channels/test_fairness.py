"""Common sense that must hold for every built-in scheduler, on random fleets and uplinks.

The true exceptions are in `keeps_step_with_the_clock`, and these, which no fleet here has:

- A plant that needs no service may get none, such as a stable one beside larger errors.
- `max-error` and `threshold` do not look at links, so a terminal that can never deliver takes all
  their slots. So does, under any index of errors, a plant that has diverged.
- With `occupies`, knowledge can lure a terminal onto a far slower sub-channel, since no index waits
  for a better one.
"""

from contextlib import suppress
from functools import cache

import numpy as np
import pytest

import cosim
from cosim.inputs.registry import kinds
from helpers import GOOD_GAIN, block_of
from random_networks import ACKS, DELAYS, LINKS, picker

SEEDS = range(4)
# An agent is as fair as its user has made it. Seeds go by place, so later kinds come last.
KINDS = sorted(set(kinds("schedulers")) - {"agent"}, key=lambda kind: (kind == "index", kind))
REPLICATIONS, SLOTS, STANDARD_ERRORS = 64, 600, 5

SOURCES = [
    {"kind": "wiener"},
    {"kind": "wiener", "noise_std": 2},
    {
        "kind": "wiener",
        "noise": {"kind": "discrete", "values": [-1, 1], "probabilities": [0.5] * 2},
    },
]
LOOPS = [{"kind": "linear", "a": a, "b": 1, "cost": {"q": 1, "r": 1}} for a in (1, 1.01)]
CHAINS = [{"kind": "markov", "transitions": [[1 - p, p], [p, 1 - p]]} for p in (0.05, 0.2)]
CARTS = [{"kind": "cartpole", "controller": GOOD_GAIN}]
PLANTS = {"voi": LOOPS, "learned": CARTS, "aoii": CHAINS, "max-error": SOURCES + CHAINS}
PLANTS |= dict.fromkeys(["uoi-whittle", "uoi-optimal"], SOURCES[:2])
RARE_SAMPLES = [
    {"kind": "bernoulli", "probability": 0.02},
    {"kind": "periodic", "period": 47, "offset": 1},
]
TRAFFIC = [
    {},
    {},
    {"sampling": {"kind": "bernoulli", "probability": 0.4}},
    {"sampling": {"kind": "periodic", "period": 4}},
    *({"sampling": rare, "queue": "fifo"} for rare in RARE_SAMPLES),
    {
        "sampling": {"kind": "bernoulli", "probability": 0.4},
        "queue": {"kind": "fifo", "capacity": 2},
    },
]
UPLINKS = [*LINKS, {"kind": "bernoulli", "success": 1}, {"kind": "harq", "success": [0.1, 0.9]}]
POOR = {"kind": "bernoulli", "success": 0.05}
SOLVED_FOR_THE_PAPERS_UPLINK = {"uoi-whittle", "uoi-optimal", "aoi-optimal", "fleet-optimal"}
ONE_SUBCHANNEL_EACH = {"uoi-adaptive", "uoi-optimal", "aoi-optimal"}
JUDGED_BY_AGE = {"aoi", "max-weight", "round-robin", "randomized", "periodic", "aloha", "ideal"}
JUDGED_BY_AGE |= {"index"}


def draw_scenario(kind, pick):
    is_plain = kind in SOLVED_FOR_THE_PAPERS_UPLINK
    counts = pick([(2, 2), (3, 2), (4,)])
    counts = {"fleet-optimal": (2, 1), "uoi-optimal": (1,)}.get(kind, counts)
    plants = [
        pick(PLANTS.get(kind, SOURCES + LOOPS))
        | {"count": count, "aoii_tolerance": 0.5}
        | pick(TRAFFIC[: 1 if is_plain else None])
        for count in counts
    ]
    channel = {"kind": "bernoulli", "success": pick([0.7, 1]), "subchannels": pick([1, 2])}
    if not is_plain:
        links = [pick(UPLINKS) | {"delay": pick([0, *DELAYS])}]
        links += [
            pick([*UPLINKS, POOR]) | {"delay": pick([0, 1])} for _ in range(pick([0, 0, 1, 2]))
        ]
        channel = {"kind": "parallel", "links": links}
        channel = channel if links[1:] else links[0] | {"subchannels": pick([1, 2])}
        channel |= {"ack": pick(ACKS), "occupies": pick([False, False, True])}
        channel |= {"in_flight": pick(["assume-delivered"] * 3 + ["ignore"])}
        channel |= {"knowledge": pick(["previous", "present"])}
    if kind in ONE_SUBCHANNEL_EACH:
        channel = (
            channel if "links" not in channel else channel["links"][0] | {"knowledge": "present"}
        )
        channel["subchannels"] = sum(counts)
    keys = {
        "index": {"index": "(success_now + 0.1) * receiver_age * (receiver_age + 1)"},
        "periodic": {"sequence": list(range(sum(counts)))},
        "threshold": {"threshold": 0.5},
        "tournament": {"window": 32},
    } | {name: {"rate": 0.3} for name in ONE_SUBCHANNEL_EACH}
    table = {"seed": pick(range(1000)), "plants": plants, "channel": channel}
    return table | {"schedulers": [{"kind": kind, **keys.get(kind, {})}]}


def keeps_step_with_the_clock(table):
    """A fixed order gives each terminal its own phase against periodic samples or round trips."""
    kind, fleet = table["schedulers"][0]["kind"], block_of(table).fleet
    if kind == "round-robin":
        return any(plant.sampling.kind == "periodic" for plant in fleet.plants)
    return kind == "periodic" and not fleet.always_ready


@cache
def accepted_scenario(kind, seed):
    pick = picker([seed, KINDS.index(kind)])
    for _ in range(100):
        table = draw_scenario(kind, pick)
        with suppress(cosim.InputError):
            if not keeps_step_with_the_clock(table):
                return table
    raise AssertionError(f"{kind} refuses every scenario")


def means(table):
    """For the two halves of a run: by metric, each replication's and terminal's mean."""
    block, halves = block_of(table, REPLICATIONS), []
    block.play(max(SLOTS, int(block.scheduler.settling_slots(block.fleet))))
    for _ in range(2):
        for total in block.totals.sums.values():
            total[:] = 0
        block.play(SLOTS)
        halves.append({name: total / SLOTS for name, total in block.totals.sums.items()})
    return halves


@cache
def usual_means(kind, seed):
    return means(accepted_scenario(kind, seed))


def excess(one, other):
    """By how many standard errors the first mean over the replications lies above the second."""
    error = np.sqrt((one.var(axis=0) + other.var(axis=0)) / (len(one) - 1))
    return (one.mean(axis=0) - other.mean(axis=0)) / (error + 1e-9)


def each_case(test):
    return pytest.mark.parametrize("kind", KINDS)(pytest.mark.parametrize("seed", SEEDS)(test))


@each_case
def test_identical_terminals_fare_alike(kind, seed):
    table, first = accepted_scenario(kind, seed), 0
    for plant in table["plants"]:
        for metric in ("age", "update_rate"):
            twins = usual_means(kind, seed)[1][metric][:, first : first + plant["count"]]
            assert abs(excess(twins, twins[:, :1])).max() < STANDARD_ERRORS, table
        first += plant["count"]


@each_case
def test_the_order_of_terminals_and_subchannels_changes_no_mean(kind, seed):
    table = accepted_scenario(kind, seed)
    channel = table["channel"]
    channel = channel | {"links": channel["links"][::-1]} if "links" in channel else channel
    mirrored = means(table | {"plants": table["plants"][::-1], "channel": channel})[1]
    for metric in ("age", "mse", "delivery_rate"):
        both = [found[metric].mean(axis=1) for found in (usual_means(kind, seed)[1], mirrored)]
        assert abs(excess(*both)) < STANDARD_ERRORS, table


@each_case
def test_no_terminal_starves_where_round_robin_serves_it(kind, seed):
    table = accepted_scenario(kind, seed)

    def starves(halves):
        first, second = (half["age"].mean(axis=0) for half in halves)
        return second > first + 0.05 * SLOTS

    served = ~starves(means(table | {"schedulers": ["round-robin"]}))
    assert not starves(usual_means(kind, seed))[served].any(), table


@each_case
def test_knowledge_of_the_link_does_no_harm(kind, seed):
    table = accepted_scenario(kind, seed)
    blind = means(table | {"channel": table["channel"] | {"knowledge": "none"}})[1]
    metric = "age" if kind in JUDGED_BY_AGE else {"aoii": "aoii"}.get(kind, "mse")
    both = [found[metric].mean(axis=1) for found in (usual_means(kind, seed)[1], blind)]
    assert excess(*both) < STANDARD_ERRORS, table


@pytest.mark.parametrize("kind", ["round-robin", "aoi", "uoi", "max-error", "index", "aloha"])
@pytest.mark.parametrize("seed", range(3))
def test_the_sensors_of_one_plant_fare_alike_and_none_starves(kind, seed):
    table = accepted_scenario(kind, seed)
    each_state = [{"c": c, "noise_cov": 0.5} for c in np.eye(2)]
    traffic = {key: own for key, own in table["plants"][0].items() if key in ("sampling", "queue")}
    plant = {"kind": "linear", "a": 0.98 * np.eye(2), "count": 2, "sensors": each_state, **traffic}
    first, second = means(table | {"plants": [plant]})
    for metric in ("age", "update_rate"):
        assert abs(excess(second[metric], second[metric][:, :1])).max() < STANDARD_ERRORS, table
    assert (second["age"].mean(axis=0) < first["age"].mean(axis=0) + 0.05 * SLOTS).all(), table


@pytest.mark.parametrize("kind", ["round-robin", "aoi", "uoi", "uoi-csma", "tournament", "aloha"])
@pytest.mark.parametrize("harvest", [0.15, 0.9])
def test_with_modes_batteries_and_capture_twins_fare_alike_and_none_starves(kind, harvest):
    modes = [{"gain_db": -3}, {"gain_db": 5, "energy": 3, "delay": 1}]
    channel = {"kind": "rayleigh", "snr_db": 6, "capture": True, "modes": modes}
    plant = {"kind": "wiener", "count": 5, "battery": {"capacity": 4, "harvest": harvest}}
    scheduler = {"kind": kind, "mode": "receiver_age > 8"}
    first, second = means({"plants": [plant], "channel": channel, "schedulers": [scheduler]})
    for metric in ("age", "energy"):
        assert abs(excess(second[metric], second[metric][:, :1])).max() < STANDARD_ERRORS
    assert (second["age"].mean(axis=0) < first["age"].mean(axis=0) + 0.05 * SLOTS).all()
