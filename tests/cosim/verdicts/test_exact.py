from collections import Counter

import numpy as np
import pytest

import cosim
import second_moments
from cosim.compute.blas import one_blas_thread
from helpers import assert_near, example, first, scenario
from random_networks import picker, random_control, random_network


def is_doubted(result, name):
    return any(text.startswith("heavy tails") and name in text for text in result.warnings)


def judged(seeds):
    """Counts of how random scenarios were judged, each checked against the dense computation."""
    counts = Counter()
    for seed in seeds:
        table = second_moments.random_scenario(seed)
        result = cosim.run(table, workers=1)[0]
        for name, (growth, mean) in second_moments.solve(table).items():
            verdict, found = result.verdicts.get(name), result.metrics[name]
            if mean is None:
                assert (verdict, found) == ("infinite", None), (seed, name, growth)
                counts["infinite"] += 1
                continue
            assert verdict in (None, "overflowed", "unsettled"), (seed, name, growth)
            assert result.exact[name] == pytest.approx(mean, rel=1e-6, abs=1e-12), (seed, name)
            if verdict or is_doubted(result, name):
                counts[verdict or "infinite variance"] += 1
                continue
            assert abs(found.mean - mean) <= 4 * found.half_width + 1e-12, (seed, name)
            counts["covered" if abs(found.mean - mean) <= found.half_width + 1e-12 else "near"] += 1
    return counts


@pytest.mark.slow
@pytest.mark.thorough
def test_random_loops_on_both_sides_of_the_boundary_get_the_right_verdict_and_mean():
    with one_blas_thread():
        counts = judged(range(500))
    assert min(counts["infinite"], counts["covered"]) > 300
    # Costs are skewed, so Student's interval over 48 replications covers a little under 95%.
    assert counts["covered"] > 9 * counts["near"]


@pytest.mark.slow
def test_the_simulation_agrees_with_the_exact_mean_on_random_networks():
    """This also covers random delays, sampling, service times, HARQ and imperfect answers."""
    compared = 0
    for seed in range(300):
        pick = picker(seed)
        table = (random_control(pick) if seed % 2 else random_network(pick, ["loop"]))[0]
        (plant,), channel = table["plants"], table["channel"]
        if plant["kind"] != "linear" or channel["kind"] == "parallel":
            continue
        plant = {key: plant[key] for key in plant.keys() - {"queue", "sensor", "action_limit"}}
        plant |= {
            "a": [[0.9, 0.3], [0, 0.6]],
            "cost": {"q": np.eye(2), "r": 1},
            "count": pick([1, 1, 3]),
        }
        keys = {"plants": [plant], "slots": 1200, "warmup": 300, "replications": 64, "record": 0}
        keys["schedulers"] = [pick(["round-robin", "aoi", "randomized", "aloha"])]
        result = cosim.run(table | keys, workers=1)[0]
        for name, exact in result.exact.items():
            if exact and not is_doubted(result, name):
                assert_near(result.metrics[name], exact, 1e-3)
                compared += 1
    assert compared > 150, "too few of the scenarios are covered to test anything"


def test_published_costs_of_periodic_schedules():
    for sequence, cost in (([1, 0, 2, 0], 385.9708), ([1, 2, 0], 576.2013)):
        result = cosim.run(example("lqg"), {"schedulers.0.sequence": sequence, "slots": 12})[0]
        assert 3 * result.exact["control_cost"] == pytest.approx(cost, abs=1e-4)


def test_serving_the_oldest_of_equal_links_is_a_line():
    result = first({"kind": "tracking", "a": 1.05}, ["aoi"], 5, 0.8, replications=128)
    assert result.exact["age"] == pytest.approx((5 + 1) / (2 * 0.8))
    assert_near(result.metrics["mse"], result.exact["mse"])


def test_a_mode_that_no_noise_reaches_or_no_cost_sees_is_harmless_in_any_basis():
    basis = np.array([[0.6, 0.8], [-0.8, 0.6]])
    a, only_second = basis @ np.diag([1, 0.5]) @ basis.T, np.outer(basis[:, 1], basis[:, 1])
    plant = {
        "kind": "linear",
        "a": a,
        "b": basis[:, 1:],
        "controller": {"kind": "linear", "gain": [0, 0]},
    }
    for keys in (
        {"noise_cov": only_second, "cost": {"q": np.eye(2), "r": 1}},
        {"cost": {"q": only_second, "r": 1}},
    ):
        assert first(plant | keys, ["ideal"]).exact["control_cost"] == pytest.approx(4 / 3)


def test_past_its_size_the_analysis_gives_way_to_the_sound_conditions():
    channel = {"kind": "bernoulli", "success": 0.5, "delay": 200}
    stable, unstable = (first({"kind": "linear", "a": a}, channel=channel) for a in (0.9, 1.5))
    assert stable.exact == stable.verdicts == {}
    assert unstable.verdicts["mse"] == "infinite"


SPRING = {"kind": "linear", "a": [[0, 1], [-1, 0.1]], "b": [[0], [1]], "sample_time": 0.1}


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_results_scale_with_the_noise_and_with_the_costs(factor):
    def run(noise, cost):
        plant = SPRING | {"noise_cov": noise * np.diag([0.1, 1]), "actuator": "buffer"}
        plant |= {"cost": {"q": cost * np.eye(2), "r": cost}}
        plant["sensor"] = {"kind": "kalman", "c": [1, 0], "noise_cov": 0.1 * noise}
        loops = scenario(plant, ["round-robin", "uoi", "voi", "uoi-csma"], 3, 0.8, slots=300)
        loops["downlink"] = {"kind": "bernoulli", "success": 0.9}
        walk = {
            "kind": "tracking",
            "a": 1.02,
            "noise_std": noise**0.5,
            "cost": {"q": cost, "r": cost},
        }
        return [
            *cosim.run(loops),
            *cosim.run(scenario(walk, ["uoi-whittle", "priority-csma"], 4, 0.9, slots=300)),
        ]

    plain = run(1, 1)
    for noise, cost in ((factor, 1), (1, factor)):
        for scaled, usual in zip(run(noise, cost), plain, strict=True):
            assert len(scaled.warnings) == len(usual.warnings)
            assert (scaled.bounds.lower or 0) == pytest.approx(
                noise * (usual.bounds.lower or 0), rel=1e-6, abs=0
            )
            for name, times in (("mse", noise), ("control_cost", noise * cost), ("age", 1)):
                pairs = [(scaled.metrics[name].mean, usual.metrics[name].mean)]
                pairs.append((scaled.exact.get(name, 0), usual.exact.get(name, 0)))
                for found, expected in pairs:
                    assert found == pytest.approx(times * expected, rel=1e-9, abs=0)
