"""Schedulers on uplinks that tie a terminal to a sample, or whose sub-channels differ."""

import numpy as np
import pytest

import cosim
from cosim.engine.block import BEFORE_SCHEDULING
from helpers import assert_near, block_of, first, recorded, scenario

HARQ = {"kind": "harq", "success": [0.5, 0.9]}
SELDOM = {"kind": "bernoulli", "probability": 0.1}


def parallel(*links, **keys):
    links = [link if isinstance(link, dict) else {"success": link} for link in links]
    return {"kind": "parallel", "links": links, **keys}


@pytest.mark.parametrize("sensor", [None, {"kind": "raw", "c": 1, "noise_cov": 0.1}])
def test_no_index_freezes_under_harq(sensor):
    plant = {"kind": "linear", "a": 1, "sensor": sensor, "aoii_tolerance": 1}
    kinds = ["round-robin", "aoi", "uoi", "age-whittle", "max-error", "aoii", "tournament"]
    blind, *others = cosim.run(scenario(plant, kinds, 6, channel=HARQ))
    for result in others:
        assert result.minus(blind)["uoi"].ci95[1] < -2, result.scheduler


def test_the_public_age_is_still_that_of_the_next_packet():
    block = block_of(
        scenario(schedulers=["round-robin"], count=3, channel=HARQ | {"success": [0, 1]})
    )
    for _ in range(4):
        block.play_until(BEFORE_SCHEDULING)
    assert block.view.age[0].tolist() == [1, 2, 3]
    assert block.view.for_ranking.age[0].tolist() == [4, 4, 4]


@pytest.mark.parametrize("capacity", [None, 1])
def test_a_fifo_queue_is_served_beside_terminals_that_always_have_news(capacity):
    queued = {"kind": "wiener", "count": 2, "sampling": SELDOM}
    plants = [
        {"kind": "wiener", "count": 2},
        queued | {"queue": {"kind": "fifo", "capacity": capacity}},
    ]
    blind, *others = cosim.run(
        scenario(schedulers=["round-robin", "aoi", "uoi"], success=0.9, plants=plants)
    )
    for result in others:
        assert result.metrics["age"].mean < 1.3 * blind.metrics["age"].mean


def test_a_known_failure_is_still_attempted_if_the_next_attempt_needs_it():
    link = {"kind": "harq", "success": [0.1, 0.9], "knowledge": "present"}
    assert_near(first(schedulers=["aoi"], channel=link, replications=256).metrics["age"], 23 / 9)


def test_age_whittle_takes_the_index_of_the_shifted_cost():
    plants = [{"kind": "wiener", "noise_std": 3}, {"kind": "wiener", "count": 3}]
    table = scenario(schedulers=["age-whittle"], plants=plants, replications=256)
    for delay in (0, 10):  # on a lossless link, a delay adds the mean variance for each slot
        assert_near(cosim.run(table, {"channel.delay": delay})[0].metrics["uoi"], 6 + 3 * delay)


@pytest.mark.parametrize("good", [0.9, [0.899, 0.9, 0.901, 0.9]])
def test_blind_schedulers_get_their_subchannels_at_random(good):
    table = scenario(
        schedulers=["round-robin", "randomized"], count=4, channel=parallel(good, 0.02)
    )
    in_turn, at_random = cosim.run(table)
    assert_near(in_turn.metrics["age"], 2 / 0.46 - 0.5)
    assert_near(at_random.metrics["age"], 1 / (0.5 * 0.46))


def test_each_terminal_of_a_mask_gets_the_subchannel_that_suits_it():
    result = first("wiener", ["round-robin"], 2, channel=parallel([0.9, 0.1], [0.1, 0.9]))
    assert_near(result.metrics["delivery_rate"], 0.9)


@pytest.mark.parametrize("kind", ["aoi", "round-robin", "tournament"])
@pytest.mark.parametrize("fast", [0, 1])
def test_a_lone_terminal_takes_the_quicker_of_two_sure_subchannels(kind, fast):
    links = [{"success": 1, "delay": 5 * (k != fast)} for k in (0, 1)]
    taken = recorded("wiener", [kind], channel=parallel(*links))["subchannel"]
    assert set(taken[np.isfinite(taken)]) == {fast}


@pytest.mark.parametrize("order", [1, -1])
def test_the_winner_of_a_tournament_takes_the_subchannel_that_it_knows_to_be_good(order):
    channel = parallel(*[0.3, 0.9][::order], knowledge="present")
    result = first("wiener", ["tournament"], channel=channel, warmup=None)
    assert_near(result.metrics["age"], 1 / (1 - 0.7 * 0.1))


def test_spare_slots_go_to_the_oldest():
    source = {"kind": "markov", "transitions": [[0.95, 0.05], [0.05, 0.95]]}
    table = scenario(source, ["round-robin", "aoii"], 8, channel={"success": 0.8, "ack": "none"})
    blind, by_aoii = cosim.run(table)
    assert by_aoii.metrics["aoii"].ci95[1] < 0.7 * blind.metrics["aoii"].mean


@pytest.mark.parametrize("replications", [1, 16])
@pytest.mark.parametrize("channel", [{"subchannels": 2}, parallel(1, 1)])
def test_a_users_constant_priority_takes_turns_and_has_one_answer_in_a_slot(replications, channel):
    class Indifferent(cosim.Scheduler):
        def start(self, view):
            if "links" in channel:
                choose, ones = view.assign, np.ones(view.subchannel_success.shape)
            else:
                choose, ones = view.top_k, np.ones(view.age.shape)
            return lambda: choose(ones) & choose(ones)

    result = first(
        "wiener", [Indifferent()], 6, channel=channel, slots=60, replications=replications
    )
    assert result.metrics["age"].mean == 2
