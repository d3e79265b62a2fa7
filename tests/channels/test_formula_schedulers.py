"""The scheduler `index` and the formula of `aloha`, against built-in twins and closed forms."""

import numpy as np
import pytest

import cosim
from channels.schedulers.aloha import Aloha
from cosim.engine.block import BEFORE_CONTROL, BEFORE_SCHEDULING
from cosim.features import analyses
from cosim.scenario.identity import described
from cosim.scenario.points import single_point
from helpers import RARE_WEIGHTS, assert_near, block_of, first, recorded, scenario

HARQ = {"kind": "harq", "success": [0.2, 0.5, 0.9]}
OFTEN = {"kind": "bernoulli", "probability": 0.4}
PARALLEL = {"kind": "parallel", "links": [{"success": [0.9, 0.5, 0.3, 0.7]}, {"success": 0.4}]}
PAIR = {"kind": "linear", "a": [[0.9, 0.3], [0, 0.8]], "noise_cov": [[1, 0], [0, 2]]}
UNSTABLE = {"kind": "linear", "a": [[1.1, 0], [0, 1.05]], "noise_cov": [[1, 0], [0, 1]]}
NAMES = """age receiver_age aoii squared_error urgency success success_now mean_weight
    error_variance attempt queue_length"""


def index(text, **keys):
    return {"kind": "index", "index": text, **keys}


def aloha(probability, **keys):
    return {"kind": "aloha", "probability": probability, **keys}


def assert_twins(table):
    one, other = cosim.run(table | {"slots": 300})
    for metric in ("age", "mse", "update_rate"):
        np.testing.assert_array_equal(one.samples[metric], other.samples[metric])


@pytest.mark.parametrize(
    "channel",
    [
        {"success": [0.9, 0.5, 0.3, 0.7], "subchannels": 2},
        {"success": 0.5, "knowledge": "present"},
        {"success": 0.5, "subchannels": 2, "delay": 2, "occupies": True},
        {"kind": "parallel", "links": [{"success": [1, 0.5, 0.25, 0.5]}, {"success": 0.5}]},
    ],
)
def test_the_age_index_as_a_formula_is_aoi_to_the_bit(channel):
    plants = [{"kind": "wiener", "count": 3}, PAIR]
    twins = ["aoi", index("success_now * age * (age + 1)")]
    assert_twins(scenario(schedulers=twins, plants=plants, channel=channel))


@pytest.mark.parametrize("plant", [PAIR, UNSTABLE, PAIR | {"sampling": OFTEN}])
def test_a_formula_of_the_vectors_is_the_threshold_scheduler(plant):
    formula = index("gap * (gap > least)", parameters={"least": 2})
    formula["terms"] = {"error": "sample - estimate", "gap": "norm(error)"}
    assert_twins(scenario(plant, [{"kind": "threshold", "threshold": 2}, formula], 3, 0.8))


@pytest.mark.parametrize("measure", ["before", "after"])
def test_the_weight_is_that_in_the_urgency(measure):
    twins = [index("urgency", name="short"), index("weight * (sample - estimate)^2")]
    plant = {"kind": "wiener", "context": RARE_WEIGHTS}
    assert_twins(scenario(plant, twins, 4, 0.8, measure=measure))


@pytest.mark.parametrize("name", NAMES.split())
def test_a_name_means_the_attribute_of_the_view(name):
    queued = {"kind": "wiener", "count": 2, "sampling": OFTEN, "queue": "fifo", "noise_std": 2}
    plants = [{"kind": "wiener", "count": 2, "context": RARE_WEIGHTS}, queued]
    plants = [plant | {"aoii_tolerance": 0.5} for plant in plants]
    formula = index(f"{name} + terminal / terminals / 1000")
    block = block_of(scenario(schedulers=[formula], plants=plants, channel=HARQ))
    for _ in range(40):
        block.play_until(BEFORE_SCHEDULING)
        values = (getattr(block.view, name) + np.arange(4) / 4 / 1000) * block.view.active
        block.play_until(BEFORE_CONTROL)
        largest = (values == values.max(axis=1, keepdims=True)) & (values > 0)
        np.testing.assert_array_equal(block.decision.output, largest)


@pytest.mark.parametrize("queue", ["fifo", "newest"])
def test_the_view_counts_attempts_and_waiting_samples(queue):
    plant = {"kind": "wiener", "sampling": {"kind": "periodic", "period": 4, "offset": 0}}
    link, seen = {"kind": "harq", "success": [0, 0, 1]}, []
    block = block_of(scenario(plant | {"queue": queue}, [index("slot >= 5")], channel=link))
    for _ in range(12):
        block.play_until(BEFORE_SCHEDULING)
        seen.append((block.view.attempt[0, 0], block.view.queue_length[0, 0]))
    attempts, lengths = map(list, zip(*seen, strict=True))
    assert attempts == [0, 0, 0, 0, 0, 0, 1, 2, 0, 1, 2, 0]
    assert lengths[4:] == {"fifo": [2] * 7 + [1], "newest": [1] * 7 + [0]}[queue]


def test_without_a_queue_one_sample_always_waits():
    view = block_of(scenario(count=2)).view
    assert (view.queue_length == 1).all()
    assert not view.attempt.any()


@pytest.mark.parametrize("channel", [{"subchannels": 2}, PARALLEL])
@pytest.mark.parametrize("text", ["terminal - 2", "success_now * (terminal == 3)"])
def test_a_value_of_zero_or_less_is_not_served_even_on_an_idle_subchannel(channel, text):
    sent = recorded("wiener", [index(text)], 4, channel=channel, slots=20)["transmitted"]
    assert (sent == [0, 0, 0, 1]).all()


def test_equal_values_take_turns():
    assert first("wiener", [index(1)], 6, subchannels=2, slots=60).metrics["age"].mean == 2


@pytest.mark.parametrize(
    ("scheduler", "plant", "message"),
    [
        (index("agee"), "wiener", r"schedulers\.0\.index.*character 1.*'age'"),
        (aloha("0.1 * agee"), "wiener", r"schedulers\.0\.probability.*character 7.*'age'"),
        (index("t", terms={"t": "agee"}), "wiener", r"schedulers\.0\.terms\.t"),
        (index("sample"), PAIR, "gives 2 numbers"),
        (index("aoii"), "wiener", "set aoii_tolerance"),
        (index("sample[0]"), UNSTABLE, "only as"),
        (index("abs(sample[0] - estimate[1])"), UNSTABLE, "only as"),
        (index("norm(sample) - norm(estimate)"), UNSTABLE, "only as"),
        (aloha("estimate[terminal] > 0"), UNSTABLE, "only as"),
        (aloha(1.5), "wiener", "at most 1"),
        (index("sqrt(3 - slot)"), "wiener", r"index = 'sqrt\(3 - slot\)' gave NaN.*slot 4"),
        (index("c[age]", parameters={"c": [0, 0, 0]}), "wiener", "out of range.*slot 2"),
        (aloha("slot / 4"), "wiener", "probability.*outside 0 to 1.*slot 5"),
    ],
)
def test_a_fault_is_named(scheduler, plant, message):
    with pytest.raises(cosim.InputError, match=message):
        first(plant, [scheduler], 2, slots=20)


def test_a_terminal_that_cannot_send_makes_no_fault():
    plant = {"kind": "wiener", "sampling": OFTEN}
    assert_twins(scenario(plant, ["round-robin", index("age / age")]))


def test_a_plant_that_overflows_is_reported_as_such_and_not_as_a_fault_of_the_formula():
    plant = {"kind": "linear", "a": 3, "b": 1, "controller": {"kind": "linear", "gain": 0}}
    assert "mse" in first(plant, [index("urgency")], 4, 0.3).verdicts


def test_a_constant_formula_is_that_chance_to_the_bit():
    twins = [aloha("30%", name="number"), aloha("p", parameters={"p": 0.3})]
    assert_twins(scenario("wiener", twins, 5, 0.9, 2))


def test_a_number_has_the_description_that_stored_studies_hold():
    assert described(Aloha(probability=0.3)) == {"kind": "aloha", "probability": 0.3}


@pytest.mark.parametrize("scheduler", [index("age >= 3"), aloha("0.5 * (age >= 3)")])
def test_a_formula_is_analysed_as_a_users_own_scheduler(scheduler):
    point = single_point(cosim.load(scenario("wiener", [scheduler], 2)), "a test")
    fleet, (own,) = point.fleet, point.scenario.schedulers
    assert analyses.EXACT_AGE.unknown_in(fleet, own) == ["a scheduler of your own"]
    assert analyses.SOUND_CONDITIONS.covers(fleet, own)
    assert own.reads_errors
    assert own.turns_of(fleet) is None
    assert not own.outage_decay(fleet).any()


def test_a_trigger_that_avoids_collisions_is_not_judged_by_a_constant_chance():
    """At any constant chance these errors have no mean; in turns they have."""
    plant = {"kind": "linear", "a": 1.5}
    result = first(plant, [aloha("slot % terminals == terminal")], 2)
    assert_near(result.metrics["mse"], (1 + (1 + 1.5**2)) / 2)
