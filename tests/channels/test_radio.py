"""Modes, energy, batteries and capture, against closed forms."""

import gymnasium
import numpy as np
import pytest

import cosim
import cosim.envs
from helpers import assert_near, first, recorded, scenario

TWO_POWERS = {"modes": [{"success": 0.4, "energy": 1}, {"success": 0.9, "energy": 4}]}
BEST = {"kind": "index", "index": "age >= 2", "mode": "age >= 4"}
FADING = {"kind": "rayleigh", "snr_db": 10}


class Best(cosim.Scheduler):
    def start(self, view):
        return lambda: (view.age >= 2, view.age >= 4)


def with_battery(capacity, harvest=0.1):
    return {"kind": "wiener", "battery": {"capacity": capacity, "harvest": harvest}}


@pytest.mark.parametrize("scheduler", [BEST, Best])
def test_the_best_two_power_policy(scheduler):
    result = first("wiener", [scheduler], channel=TWO_POWERS, metrics={"paid": "energy"})
    assert_near(result.metrics["age"], 2.148148)
    assert_near(result.metrics["energy"], 1.066667)
    assert result.metrics["paid"] == result.metrics["energy"]
    assert (result.exact, result.bounds.lower, result.warnings) == ({}, None, [])


@pytest.mark.parametrize(
    ("capacity", "wait", "age"), [(1, 1, 10), (1, 9, 9.212988), (2, 9, 7.995832)]
)
def test_a_battery_gives_the_known_ages(capacity, wait, age):
    result = first(
        with_battery(capacity), [{"kind": "index", "index": f"age >= {wait}"}], slots=10**4
    )
    assert_near(result.metrics["age"], age)
    if wait == 1:
        assert_near(result.metrics["energy_outage"], 0.9)


@pytest.mark.parametrize("scheduler", [BEST | {"mode": "battery >= 5"}, Best, "aloha"])
def test_energy_is_conserved_and_never_borrowed(scheduler):
    harvest = {"values": [0, 0.5, 3], "probabilities": [0.6, 0.3, 0.1]}
    link = TWO_POWERS | {"subchannels": 3}
    trace = recorded(with_battery(6, harvest), [scheduler], 3, channel=link, slots=500)
    left = trace["battery"] - trace["energy"]
    overflow = (left + trace["harvest"] - 6).clip(min=0)
    change = (trace["harvest"] - overflow - trace["energy"])[:-1].sum(axis=0)
    assert (change == trace["battery"][-1] - 6).all()
    assert left.min() >= 0
    assert overflow.any()
    assert (trace["energy"] == np.nan_to_num(1 + 3 * trace["mode"])).all()


def test_a_better_mode_never_does_worse_and_the_scheduler_sees_its_chance():
    link = FADING | {"modes": [{"gain_db": -6}, {"gain_db": 3}]}
    weak, strong = (
        recorded("wiener", [{"kind": "round-robin", "mode": m}], channel=link) for m in (0, 1)
    )
    assert (strong["delivered"] >= weak["delivered"]).all()
    assert weak["success_now"] == pytest.approx(np.exp(-(10**-0.4)))
    assert strong["success_now"] == pytest.approx(np.exp(-(10**-1.3)))


def test_each_terminal_may_have_its_own_delay():
    link = {"subchannels": 3, "modes": [{"delay": delay} for delay in (0, 2, 5)]}
    result = first("wiener", [{"kind": "aoi", "mode": "terminal"}], 3, channel=link)
    assert result.per_terminal["age"].tolist() == [1, 3, 6]


def test_a_parameter_of_the_mode_is_tuned_on_any_scheduler():
    aoi = {"kind": "aoi", "mode": "age >= high", "tune": {"high": [1, 10]}}
    result = first("wiener", [aoi], channel=TWO_POWERS, metrics={"cost": "age + energy"})
    assert 2 < result.tuned["high"] <= 4


def test_capture_helps_aloha_and_is_said_to_do_nothing_without_contention():
    aloha = {"kind": "aloha", "probability": 0.3}
    table = scenario("wiener", [aloha, "round-robin"], 5, channel=FADING, slots=5000)
    plain, capturing = (cosim.run(table, {"channel.capture": own}) for own in (False, True))
    assert_near(capturing[0].metrics["age"], 7.057201)
    assert_near(plain[0].metrics["age"], 1 / (0.3 * 0.7**4 * np.exp(-0.1)))
    assert capturing[1].metrics == plain[1].metrics
    assert "capture has no effect" in capturing[1].warnings[0]
    assert "age" not in capturing[0].exact


def test_a_users_link_decides_after_it_has_seen_the_senders():
    class TwoAtOnce(cosim.Link):
        sees_senders = True

        def success_probability(self, terminals):
            return 1

        def start(self, view):
            return lambda: view.sent & (view.sent.sum(axis=1, keepdims=True) <= 2)

    result = first("wiener", [{"kind": "aloha", "probability": 0.5}], 3, channel=TwoAtOnce())
    assert_near(result.metrics["age"], 1 / (0.5 * 0.75))
    assert "age" not in result.exact


def test_an_agent_chooses_modes_and_sees_its_battery():
    def act(seen):
        age = np.expm1(seen[:, 2:3]).round()
        return np.hstack([age, np.where(age >= 2, 0.5, -0.5)])

    table = scenario(with_battery(100, 1), [{"kind": "agent", "function": act}], channel=TWO_POWERS)
    env = gymnasium.make("cosim/Scheduling-v0", scenario=table, metric="energy")
    assert env.reset(seed=0)[0][-1] == pytest.approx(np.log1p(100))
    assert [env.step(np.array([0, wish]))[1] for wish in (-1, 1)] == [-1, -4]
    keys = {
        "plants.0.battery": None,
        "schedulers": [*table["schedulers"], {"kind": "aoi", "mode": "age >= 2"}],
    }
    agent, twin = cosim.run(table, keys)
    assert agent.metrics == twin.metrics


class Wild(cosim.Scheduler):
    def start(self, view):
        return lambda: (view.age > 0, view.age)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"schedulers": [BEST | {"mode": 2}]}, "is out of range"),
        ({"schedulers": [BEST | {"mode": "age"}]}, "mode = 'age' gave a value outside 0 to 1"),
        ({"schedulers": [BEST | {"mode": "0.5 * (age > 0)"}]}, "outside 0 to 1"),
        ({"schedulers": [Wild]}, "mode that is out of range"),
        ({"schedulers": [BEST | {"mode": "success_now > 0"}]}, "follows from the mode"),
        ({"channel": {}}, "it has none"),
        ({"channel.modes.0.fresh": True}, "has no meaning on link 'bernoulli'"),
        ({"plants.0": with_battery(0.5)}, "can never pay"),
        ({"plants.0": with_battery(1, 2)}, "chance of one unit"),
        ({"channel": FADING | TWO_POWERS | {"capture": True}}, "give each mode a gain_db"),
        ({"channel": {"kind": "parallel", "links": [{}, {}]} | TWO_POWERS}, "parallel"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario("wiener", [BEST], channel=TWO_POWERS), keys)


def test_a_mode_that_the_battery_never_affords_gets_a_warning():
    result = first(with_battery(2), [{"kind": "aoi", "mode": 1}], channel=TWO_POWERS)
    assert "terminal 0 could never pay" in " ".join(result.warnings)
