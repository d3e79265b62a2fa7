import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.engine.block import BEFORE_CONTROL, BEFORE_SCHEDULING
from cosim.inputs.registry import kinds
from cosim.protocols.scheduler import COLLIDES, SENDS
from helpers import (
    GOOD_GAIN,
    RARE_WEIGHTS,
    assert_near,
    block_of,
    example,
    first,
    oldest_first,
    recorded,
    scenario,
)

WIENER = {
    10: ((23.56, 1.1e-3), (21.04, 7.3e-4), (9.33, 5e-5), (15.65, 3.8e-4)),
    30: ((64.50, 6.9e-3), (56.38, 5.4e-3), (19.18, 2.8e-4), (33.28, 1.8e-3)),
    50: ((105.4, 1.4e-2), (91.62, 1.0e-2), (30.70, 1.1e-3), (52.91, 4.4e-3)),
}
SINGLE = {
    0.10: (4.73, 5.13, 7.09, 4.60, 13.47),
    0.25: (3.08, 3.77, 5.18, 3.05, 6.07),
    0.50: (2.62, 3.26, 3.63, 2.60, 3.68),
}
BURSTY_SOURCE = {"kind": "wiener", "context": RARE_WEIGHTS}


def csma(kind, window=16):
    return {"kind": kind, "window": window, "minislot": 0.01, "name": f"{kind} {window}"}


@pytest.mark.parametrize("count", WIENER)
def test_the_wiener_table(count):
    results = cosim.run(example("wiener"), {"plants.0.count": count})
    for result, (uoi, violation) in zip(results, WIENER[count], strict=True):
        assert_near(result.metrics["uoi"], uoi, reference_error=0.005)
        assert_near(result.metrics["violation"], violation, reference_error=0.05)
        assert result.warnings == []


def test_the_cost_of_contention_over_the_window():
    central, *others = cosim.run(
        example("wiener"), {"schedulers": ["uoi", *(csma("uoi-csma", w) for w in (8, 16, 32, 64))]}
    )
    for result, ratio in zip(others, (1.85, 1.74, 1.86, 2.26), strict=True):
        assert_near(
            result.metrics["uoi"], ratio * central.metrics["uoi"].mean, reference_error=0.01
        )


@pytest.mark.parametrize("rate", SINGLE)
def test_the_single_terminal_table(rate):
    adaptive = [{"kind": "uoi-adaptive", "v": v, "name": str(v)} for v in (1, 64, 512)]
    schedulers = [
        s | {"rate": rate} for s in (*adaptive, {"kind": "uoi-optimal"}, {"kind": "aoi-optimal"})
    ]
    results = cosim.run(example("single"), {"schedulers": schedulers, "warmup": None})
    for result, uoi in zip(results, SINGLE[rate], strict=True):
        assert_near(result.metrics["uoi"], uoi, reference_error=0.005)


@pytest.mark.parametrize("kind", ["round-robin", "aoi", "max-weight"])
def test_lossless_turn_taking_has_the_age_n_plus_one_over_two(kind):
    assert first("wiener", [kind], 8).metrics["age"].mean == 4.5


def test_a_terminal_served_at_random_has_the_age_one_over_p_pi():
    success = np.array([0.02, 0.5, 0.9, 1.0])
    result = first("wiener", ["randomized"], 4, success, 2, warmup=1000, replications=2048)
    share = cosim.water_filling(1 / success, 2)
    assert share[0] == 1
    np.testing.assert_allclose(result.per_terminal["update_rate"], share, rtol=0.005)
    np.testing.assert_allclose(result.per_terminal["age"], 1 / (success * share), rtol=0.025)


def test_aloha_has_the_closed_form_throughput():
    result = first("wiener", [{"kind": "aloha", "probability": 0.3}], 6, 0.9, 2)
    alone = (1 - 0.3 / 2) ** 5
    assert_near(result.metrics["delivery_rate"], 0.3 * alone * 0.9)
    assert_near(result.metrics["collision_rate"], 0.3 * (1 - alone))


def test_periodic_follows_its_sequence():
    sent = recorded(
        "wiener", [{"kind": "periodic", "sequence": [2, [0, 1], []]}], 3, 1.0, 2, slots=6
    )
    assert sent["transmitted"].tolist() == [[0, 0, 1], [1, 1, 0], [0, 0, 0]] * 2


def test_threshold_transmits_exactly_when_the_error_is_above_it():
    trace = recorded("wiener", [{"kind": "threshold", "threshold": 1.5}], 3, 0.7, 3)
    np.testing.assert_array_equal(
        trace["transmitted"], np.abs(trace["state_0"] - trace["estimate_0"]) > 1.5
    )


def paper_index(view):
    share = cosim.water_filling(
        view.mean_weight * view.error_variance / view.success, view.subchannels
    )
    return view.success * (
        view.mean_weight * (1 / (view.success * share) - 1) * view.squared_error + view.urgency
    )


@pytest.mark.parametrize(
    ("kind", "index"),
    [
        ("uoi", paper_index),
        ("aoi", lambda view: view.success * view.age * (view.age + 1)),
        ("max-weight", lambda view: np.sqrt(view.mean_weight * view.success) * view.age),
        ("max-error", lambda view: view.squared_error),
        ("aoii", lambda view: view.success * view.aoii * (view.aoii + 1)),
    ],
)
@pytest.mark.slow
def test_each_index_on_a_mixed_fleet(kind, index):
    plants = [
        BURSTY_SOURCE | {"count": 3},
        {"kind": "cartpole", "count": 4, "context": "diverging"},
    ]
    plants = [plant | {"aoii_tolerance": 1} for plant in plants]
    block = block_of(
        scenario("wiener", [kind], success={"from": 0.5, "to": 1}, subchannels=2, plants=plants)
    )
    for _ in range(100):
        block.play_until(BEFORE_SCHEDULING)
        values = np.array(index(block.view))
        block.play_until(BEFORE_CONTROL)
        picked = np.sort(values[block.decision.output == SENDS].reshape(-1, 2))
        np.testing.assert_allclose(picked, np.sort(values)[:, -2:])


NEEDS = {"periodic": {"sequence": [0]}, "threshold": {"threshold": 0.5}}
NEEDS["agent"] = {"function": oldest_first}
NEEDS["index"] = {"index": "age * (1 + urgency)"}
SPECIAL = {"ideal", "uoi-adaptive", "uoi-optimal", "aoi-optimal", "fleet-optimal"}
SHARING = sorted(set(kinds("schedulers")) - SPECIAL)


@pytest.mark.parametrize("kind", SHARING)
@settings(max_examples=6)
@given(count=st.integers(1, 40), k=st.integers(1, 12), replications=st.sampled_from([1, 17]))
def test_no_scheduler_exceeds_the_budget_or_picks_a_retired_terminal(kind, count, k, replications):
    plant = {"kind": "cartpole", "on_failure": "retire", "cost": {"q": np.eye(4), "r": 1}}
    plant = (BURSTY_SOURCE if "whittle" in kind else plant) | {"aoii_tolerance": 0.1}
    block = block_of(
        scenario(plant, [{"kind": kind, **NEEDS.get(kind, {})}], count, 0.8, k), replications
    )
    for _ in range(120):
        block.play_until(BEFORE_CONTROL)
        assert (block.decision.output == SENDS).sum(axis=1).max() <= k
        assert not (block.view.delivered & ~block.view.active).any()
        if kind in ("uoi", "aoi", "round-robin", "learned", "index"):
            wanted = np.minimum(block.view.active.sum(axis=1), k)
            np.testing.assert_array_equal(block.decision.output.sum(axis=1), wanted)


def test_the_csma_threshold_follows_algorithm_1():
    block = block_of(scenario(BURSTY_SOURCE, [{"kind": "uoi-csma", "window": 6}], 10, 0.8, 2), 64)
    threshold, moves = block.view.watched["threshold"], set()
    for _ in range(200):
        block.play_until(BEFORE_SCHEDULING)
        before, index = threshold.copy(), paper_index(block.view)
        block.play_until(BEFORE_CONTROL)
        decision, move = block.decision.output, np.round((threshold - before) / 5.95, 9)
        assert (index > before[:, None] - 1e-9)[decision > 0].all()
        sends, collides = (decision == SENDS).sum(axis=1), (decision == COLLIDES).sum(axis=1)
        assert (collides != 1).all()
        assert (move[(sends < 2) & (collides == 0)] == -1).all()
        assert (move[sends == 2] >= 0).all()
        moves.update(move)
    assert moves == {-1, 0, 1}


@pytest.mark.parametrize(("count", "index_gain"), [(5, 0), (10, 0), (30, 0.2), (50, 0.2)])
def test_ours_beat_the_papers_schedulers(count, index_gain):
    schedulers = ["uoi", "uoi-whittle", csma("uoi-csma"), csma("priority-csma")]
    results = cosim.run(
        example("wiener"), {"plants.0.count": count, "schedulers": schedulers, "seed": 1}
    )
    uoi, whittle, contention, priority = results
    assert whittle.minus(uoi)["uoi"].ci95[1] < -index_gain * uoi.metrics["uoi"].mean
    assert priority.minus(contention)["uoi"].ci95[1] < -0.15 * contention.metrics["uoi"].mean
    assert whittle.metrics["uoi"].ci95[0] < 1.1 * whittle.bounds.lower


def test_priority_csma_settles_quickly_in_a_large_fleet():
    table = scenario(BURSTY_SOURCE, ["priority-csma"], 500, 0.85, 2, replications=16)
    early, late = cosim.run(table | {"sweep": {"warmup": [1500, 10_000]}})
    assert_near(early.metrics["uoi"], late.metrics["uoi"].mean, reference_error=0.02)


def test_voi_beats_the_best_published_periodic_schedule():
    result = cosim.run(example("lqg"), {"schedulers": ["voi"], "slots": 2000})[0]
    assert 3 * result.metrics["control_cost"].ci95[1] < 380.5


@pytest.mark.parametrize("kind", sorted(set(SHARING) - {"voi", "uoi-whittle", "periodic"}))
def test_no_decision_depends_on_the_link_outcome_of_its_slot(kind):
    def decisions(success_from_slot_30):
        class Switching(cosim.Link):
            def success_probability(self, terminals):
                return 0.8

            def start(self, view):
                return lambda: np.full(view.zeros().shape, view.slot < 30 or success_from_slot_30)

        plant = {"kind": "cartpole", "controller": GOOD_GAIN, "aoii_tolerance": 0.1}
        plant = BURSTY_SOURCE if kind == "age-whittle" else plant
        schedulers = [{"kind": kind, **NEEDS.get(kind, {})}]
        return recorded(plant, schedulers, 6, slots=31, channel=Switching())["transmitted"]

    np.testing.assert_array_equal(decisions(True), decisions(False))
