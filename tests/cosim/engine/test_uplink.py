import itertools

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cosim
import cosim.envs
from cosim.inputs.registry import kinds
from helpers import GOOD_GAIN, assert_near, first, recorded, scenario

COIN = {"kind": "bernoulli", "success": 0.7}
BURSTY = {"kind": "gilbert-elliott", "good_to_bad": 0.1, "bad_to_good": 0.3}
SOMETIMES = {"kind": "bernoulli", "probability": 0.3}
FIFO = {"kind": "wiener", "sampling": SOMETIMES, "queue": "fifo"}
FEATURES = {
    "delay": {"channel.delay": {"values": [0, 3], "probabilities": [0.5, 0.5]}},
    "occupies": {"channel.delay": 2, "channel.occupies": True},
    "lossy ack": {"channel.ack": {"success": 0.8, "delay": 1}},
    "knowledge": {"channel.knowledge": "present"},
    "sampling": {"plants.0.sampling": SOMETIMES},
    "after": {"measure": "after"},
    "retire": {"plants.0.on_failure": "retire"},
}
NEED_LINEAR_PLANTS = ("uoi-whittle", "uoi-optimal", "aoi-optimal", "age-whittle", "fleet-optimal")
KEYS = {
    "agent": {
        "function": lambda seen: seen[:, 15:] * np.tile(seen[:, 10:15], seen.shape[1] // 5 - 3)
    },
    "index": {"index": "success_now * age * (1 + norm(sample - estimate))"},
    "periodic": {"sequence": [[0, 1], [2, 3], 4]},
    "threshold": {"threshold": 0.1},
    "uoi-adaptive": {"rate": 0.3},
}


def warned(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "kind",
    sorted(set(kinds("schedulers")) - {*NEED_LINEAR_PLANTS, "ideal"}),
)
def test_every_scheduler_keeps_to_free_subchannels_with_all_features_at_once(kind):
    cost = {"q": np.eye(4), "r": 1}
    plant = {"kind": "cartpole", "controller": GOOD_GAIN, "aoii_tolerance": 0.1, "cost": cost}
    schedulers, count = [{"kind": kind, **KEYS.get(kind, {})}], 2 if "adaptive" in kind else 5
    for channel in (COIN | {"subchannels": 2}, {"kind": "parallel", "links": [COIN, BURSTY]}):
        table = scenario(plant, schedulers, count, channel=channel, slots=400, record=400)
        everything = dict(itertools.chain(*(keys.items() for keys in FEATURES.values())))
        result = cosim.run(table, everything | {"replications": 17})[0]
        assert result.metrics["delivery_rate"].mean > 0.01
        taken = result.recorded["subchannel"]
        np.testing.assert_array_equal(np.isfinite(taken), result.recorded["transmitted"] > 0)
        for starts in (*np.isfinite(taken).T, *((taken == k).any(axis=1) for k in (0, 1))):
            assert (np.diff(np.flatnonzero(starts)) >= 3).all()


@pytest.mark.parametrize(
    "kind", ["aoi", "uoi", "uoi-csma", "priority-csma", "max-error", "learned"]
)
def test_no_scheduler_learns_of_a_loss_before_the_acknowledgement_is_due(kind):
    def decisions(half_stay_good):
        class Switching(cosim.Link):
            def success_probability(self, terminals):
                return 0.8

            def start(self, view):
                others = view.tiled(np.arange(view.terminals) > 5)
                return lambda: others | (view.slot < 30 or half_stay_good)

        # The estimate would show in the cart's motion, so the control is held fixed.
        plant = {"kind": "cartpole", "controller": {"kind": "linear", "gain": [0, 0, 0, 0]}}
        link = Switching(ack={"delay": 6})
        return recorded(plant | {"force": 0.01}, [kind], 12, slots=200, channel=link)["transmitted"]

    assert (decisions(True) != decisions(False)).any(axis=1).argmax() > 36


def test_identical_parallel_links_are_plain_subchannels():
    plain = first("wiener", ["aoi"], 6, 0.7, 2, replications=256).metrics["age"]
    twins = first("wiener", ["aoi"], 6, channel={"kind": "parallel", "links": [COIN, COIN]})
    assert_near(twins.metrics["age"], plain.mean, plain.half_width / plain.mean)


def test_a_markov_link_of_two_states_is_gilbert_elliott():
    link = {"kind": "markov", "transitions": [[0.95, 0.05], [0.25, 0.75]], "success": [1, 0]}
    assert_near(first(channel=link, replications=256).metrics["age"], 1 + (0.05 / 0.3) / 0.25)


def test_a_trace_tells_its_own_frequencies(tmp_path):
    (tmp_path / "link.csv").write_text("1\n1\n1\n0\n")
    channel = {"kind": "trace", "path": tmp_path / "link.csv", "knowledge": "previous"}
    assert recorded(channel=channel, slots=4)["success_now"].ravel() == pytest.approx(
        [1, 2 / 3, 2 / 3, 2 / 3]
    )


@pytest.mark.parametrize("delay", [0, 3, 70])
def test_an_unstable_source_runs_for_any_number_of_slots(delay):
    channel = COIN | {"success": 0.9, "delay": delay}
    result = first({"kind": "linear", "a": 1.2}, ["aoi"], channel=channel, slots=20_000)
    growth = 1.44**delay * 0.9 * 1.44 / (1 - 0.1 * 1.44)  # E[a^(2 age)]
    assert_near(result.metrics["mse"], (growth - 1) / 0.44)
    assert result.warnings == []


def test_a_markov_source_has_error_one_between_any_two_states():
    rows = [[0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.8, 0.1, 0.1]]
    for predictor, wrong in (("hold", 0.9), ("model", 0.2)):
        plant = {"kind": "markov", "transitions": rows, "predictor": predictor}
        result = first(plant | {"penalty": "absolute"})
        assert_near(result.metrics["mse"], wrong)
        assert result.metrics["uoi"] == result.metrics["mse"]


def test_every_sample_of_a_fifo_queue_is_delivered_and_littles_law_holds():
    result = first(FIFO, ["aoi"], success=0.6, replications=128)
    assert_near(result.metrics["delivery_rate"], 0.3)
    assert_near(result.metrics["queue_length"], 0.3 * (1 - 0.3) / (0.6 - 0.3))
    assert result.warnings == []


@pytest.mark.parametrize(
    "keys",
    [
        {"success": 0.3},
        {"count": 4},
        {"channel": {"kind": "bernoulli", "delay": 3, "occupies": True}},
        {"channel": COIN | {"ack": {"success": 0.4}}},
    ],
)
def test_a_queue_that_grows_without_bound_gives_no_age(keys):
    result = first(FIFO, ["round-robin"], **keys)
    assert result.metrics["age"] is result.metrics["mse"] is None
    assert warned(result, "queue grows without bound")


def test_a_queue_that_its_scheduler_starves_is_named():
    turns = [{"kind": "periodic", "sequence": [0, [], [], []]}]
    assert warned(first(FIFO, turns), "queue")


def test_a_full_queue_counts_its_drops_and_warns():
    result = first(FIFO | {"queue": {"kind": "fifo", "capacity": 1}}, success=0.5)
    assert_near(result.metrics["drop_rate"], 0.3 * 0.15 / (0.15 + 0.5))
    assert warned(result, "a queue overflows")


def test_rare_samples_make_an_unstable_error_infinite():
    assert first({"kind": "linear", "a": 1.2, "sampling": SOMETIMES}).metrics["mse"] is None


def test_ideal_keeps_to_the_sampling():
    result = first({"kind": "wiener", "sampling": SOMETIMES}, ["ideal"], 3, 0.1)
    assert_near(result.metrics["age"], 1 / 0.3)


@pytest.mark.parametrize("feature", sorted(set(FEATURES) - {"retire"}))
def test_bounds_and_solvers_are_withheld_off_the_papers_uplink(feature):
    table = scenario(count=3, success=0.8, slots=50)
    bounds = cosim.run(table, FEATURES[feature])[0].bounds
    assert bounds.lower is bounds.upper is None
    with pytest.raises(cosim.InputError, match="'uoi-whittle' needs"):
        cosim.run(table, FEATURES[feature] | {"schedulers": ["uoi-whittle"]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plants.0.queue": "fifo"}, "fifo has no meaning with sampling"),
        ({"plants.0": FIFO, "schedulers": ["priority-csma"]}, "block a fifo queue"),
        ({"channel.ack": "none", "channel.in_flight": "ignore"}, "never count a packet"),
        ({"channel": {"kind": "harq", "success": [0.5], "ack": "none"}}, "harq resends"),
        ({"channel": {"kind": "harq", "success": [0.5, 0]}}, "resent for ever"),
        ({"channel.ack": {"success": 0}}, 'write ack = "none"'),
        ({"channel.ack": False}, 'should be "on-arrival"'),
        ({"channel.ack": {"delay": 1001}}, "ack.delay.*limit of 1,000"),
        ({"plants.0": FIFO, "plants.0.queue.capacity": 10_001}, "limit of 10,000"),
        ({"plants.0.sampling": {"kind": "periodic", "period": 3, "offset": 3}}, "below the period"),
        ({"plants.0": {"kind": "markov", "transitions": [[0.5, 0.4], [0, 1]]}}, "0: should sum"),
        ({"plants.0": {"kind": "markov", "transitions": [[0.9, 0.3], [0.1, 0.7]]}}, "transpose"),
        ({"plants.0": {"kind": "markov", "transitions": [[1, 0], [0, 1]]}}, "never reach"),
        ({"channel": {"kind": "markov", "transitions": [[1]], "success": [1, 0]}}, "2 entries"),
        ({"channel": {"kind": "parallel", "links": [COIN], "subchannels": 2}}, "1 links"),
        ({"channel": {"kind": "parallel", "links": [COIN | {"ack": "none"}]}}, "beside links"),
        ({"channel": {"kind": "parallel", "links": [COIN] * 65}}, "limit of 64"),
        ({"plants.0": {"kind": "linear", "a": 1.1, "predictor": "hold"}}, "runs away"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario(), keys)


def test_a_users_own_keys_keep_their_meaning_under_names_that_are_now_ours():
    class Walk(cosim.Plant):
        sampling: float = 2.0
        queue: int = 3

        def step(self, state, action, noise):
            return state + self.sampling * noise

    class Chatty(cosim.Link):
        ack: bool = False
        knowledge: float = 0.5

        def success_probability(self, terminals):
            return 1

        def start(self, view):
            return lambda: ~view.zeros(bool)

    assert_near(first(plants=[Walk()], channel=Chatty()).metrics["mse"], 4)


def telling(chance):
    class Mine(cosim.Link):
        def success_probability(self, terminals):
            return 0.5

        def start(self, view):
            told = view.zeros()
            view.tell(present=told)

            def draw():
                true = view.rng.choice([0.2, 0.8], told.shape)
                told[:] = chance(true)
                return view.rng.random(told.shape) < true

            return draw

    return Mine


@pytest.mark.parametrize(
    ("chance", "knowledge", "message"),
    [
        (lambda true: 100 * true, "present", "outside 0 to 1"),
        (lambda true: 0, "present", "a chance of 0 for a good link"),
        (lambda true: 1 - true, "present", "do not bear out"),
        (lambda true: true, "previous", "does not tell its previous state"),
    ],
)
def test_the_checker_catches_a_link_that_tells_wrong_chances(chance, knowledge, message):
    cosim.check(telling(lambda true: true)(knowledge="present"))
    with pytest.raises(cosim.InputError, match=message):
        cosim.check(telling(chance)(knowledge=knowledge))


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([(0, 0), (0, 1)], "a terminal on two"),
        ([(0, 0), (1, 0)], "two terminals on one"),
        ([(0, 0)], "an occupied sub-channel"),
    ],
)
def test_the_checker_catches_an_impossible_assignment(pairs, message):
    class Fixed(cosim.Scheduler):
        def start(self, view):
            mask = np.zeros(view.subchannel_success.shape, bool)
            mask[:, *zip(*pairs, strict=True)] = True
            return lambda: mask

    channel = {"kind": "parallel", "links": [COIN, COIN], "delay": 1, "occupies": True}
    with pytest.raises(cosim.InputError, match=message):
        cosim.check(Fixed, scenario(count=3, channel=channel))


@pytest.mark.filterwarnings("error")
def test_an_agent_that_reads_the_links_and_assigns_them_earns_the_closed_form_age():
    links = [BURSTY, BURSTY | {"good_to_bad": 0.2, "bad_to_good": 0.2}]
    table = scenario(channel={"kind": "parallel", "links": links, "knowledge": "previous"})
    check_env(gymnasium.make("cosim/Scheduling-v0", scenario=table).unwrapped)
    envs = gymnasium.make_vec("cosim/Scheduling-v0", 4096, scenario=table, metric="age")
    (observations, _), ages = envs.reset(seed=0), []
    for _ in range(200):
        observations, rewards, *_ = envs.step(observations[:, 3:])
        ages.append(-rewards)
    means = np.mean(ages[40:], axis=0)
    assert abs(means.mean() - 1.43163) < 4 * means.std() / len(means) ** 0.5


def test_an_agent_observes_beliefs():
    table = scenario(count=2, channel={"kind": "bernoulli", "delay": 5})
    env = gymnasium.make("cosim/Scheduling-v0", scenario=table)
    env.reset(seed=0)
    ages = np.expm1(env.step(np.array([1, 0]))[0][4:6])
    assert ages == pytest.approx([1, 2])
