"""Small scenarios on which a plausible wrong number is easy to give."""

import numpy as np
import pytest
from scipy import stats

import cosim
from channels.solvers import relaxation
from channels.solvers.priced import NotConverged
from helpers import assert_near, scenario, strict_json


def run(plant, schedulers=("round-robin",), channel="bernoulli", **keys):
    plants = plant if isinstance(plant, list) else [plant]
    return cosim.run({"plants": plants, "schedulers": list(schedulers), "channel": channel, **keys})


def coin(success, **keys):
    return {"kind": "bernoulli", "success": success, **keys}


def bursts(begins, ends):
    return {"kind": "gilbert-elliott", "good_to_bad": begins, "bad_to_good": ends}


def warned(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.mark.parametrize("kind", ["aoi", "max-weight"])
def test_a_terminal_that_waits_for_a_struggling_neighbour_diverges(kind):
    plants = [{"kind": "wiener"}, {"kind": "tracking", "a": 1.5}]
    assert run(plants, [kind], coin([0.3, 1.0]))[0].verdicts["uoi"] == "infinite"
    assert run(plants, [kind], coin([0.9, 1.0]))[0].verdicts == {}


def test_random_access_on_a_bursty_link_is_stable():
    results = run(
        {"kind": "tracking", "count": 10, "a": 1.01}, ["randomized", "aloha"], bursts(0.01, 0.1)
    )
    for result, mse in zip(results, (15.38, 68.4), strict=True):
        assert result.exact["mse"] == pytest.approx(mse, rel=1e-3)
        assert_near(result.metrics["mse"], mse)


def test_bursts_that_are_really_independent_losses_diverge_alike():
    (result,) = run({"kind": "tracking", "count": 8, "a": 1.107}, channel=bursts(0.2, 0.8))
    assert result.verdicts["mse"] == "infinite"


def test_a_loop_too_slow_for_the_run_gives_only_its_exact_mean():
    plant = {"kind": "linear", "a": [[4, 3], [-4.5, -3.5]], "b": [[1], [-1]]}
    (result,) = run(plant | {"cost": {"q": [[9, 6], [6, 4]], "r": 1e14}}, ["ideal"])
    assert result.exact["control_cost"] == pytest.approx(13 * (1 + (1 + 4e14) ** 0.5) / 2, rel=1e-5)
    assert result.verdicts == {"control_cost": "unsettled"}


def test_a_stable_source_on_a_dead_link_has_a_finite_error():
    for result in run(
        {"kind": "tracking", "a": 0.5, "count": 2}, ["uoi-whittle", "uoi"], coin([0, 0.9])
    ):
        assert result.bounds.lower < result.metrics["mse"].ci95[1] < 4 / 3
        assert result.verdicts == {"age": "infinite"}


@pytest.mark.parametrize("kind", ["round-robin", "uoi"])
@pytest.mark.parametrize(
    ("plant", "keys", "growth"),
    [
        ({"actuator": "hold"}, {"downlink": coin(0.65)}, "1.029"),
        ({"controller": {"kind": "linear", "gain": 2.001}}, {}, "1.002"),
    ],
)
def test_an_unstable_closed_loop_diverges_under_any_scheduler(kind, plant, keys, growth):
    (result,) = run({"kind": "tracking", "count": 2, **plant}, [kind], **keys)
    assert result.verdicts == {"tracking_error": "infinite"}
    (warning,) = result.warnings
    assert growth in warning
    assert "raise" not in warning


def test_the_optimal_policy_keeps_its_rate_when_errors_take_few_values():
    noise = {"kind": "discrete", "values": [-1, 1], "probabilities": [0.5, 0.5]}
    schedulers = [{"kind": "uoi-optimal", "rate": 0.3}]
    plant = {"kind": "tracking", "a": 1.5, "noise": noise}
    (result,) = run(plant, schedulers, coin(0.97), slots=3000, replications=256)
    assert_near(result.metrics["update_rate"], 0.3)
    assert abs(result.gap) < 0.02


def test_a_filter_in_nanometres():
    plant = {"kind": "linear", "a": [[0, 1], [-1, -0.1]], "b": [[0], [1]], "sample_time": 0.1}
    plant |= {"noise_cov": [[0, 0], [0, 1e-18]]}
    plant["sensor"] = {"kind": "kalman", "c": [[1, 0]], "noise_cov": 1e-20}
    assert_near(run(plant, ["ideal"], slots=4000)[0].metrics["mse"], 3.03e-19, 2e-3)


def test_a_return_that_never_fell_short_has_a_width_and_precision_goes_on():
    law = {"kind": "linear", "gain": [-1, -2, -30, -5]}
    plant = {"kind": "gymnasium", "id": "CartPole-v1", "controller": law}
    table = scenario(plant, ["round-robin"], 1, 0.87, seed=1, slots=1000, warmup=0, replications=16)
    (result,) = cosim.run(table, precision=0.01, max_replications=20)
    low, high = result.metrics["episode_return"].ci95
    assert low < 499.0 <= high
    assert warned(result, "cap of 20")


@pytest.mark.slow
def test_a_paired_difference_of_rare_events_is_covered():
    plant = {"kind": "wiener", "count": 2, "context": {"kind": "constant", "error_bound": 6}}
    results = run(
        plant, ["round-robin", "ideal"], slots=2300, warmup=2, sweep={"seed": list(range(100))}
    )
    frame = results.paired("ideal").query("metric == 'violation'")
    covered = ((frame.ci95_low <= 1.104e-5) & (frame.ci95_high >= 1.104e-5)).sum()
    assert covered >= stats.binom.ppf(0.01, 100, 0.95)


@pytest.mark.parametrize(
    ("plant", "channel", "cause"),
    [
        (
            {"context": {"kind": "iid", "weights": [1, 1e6], "probabilities": [0.999999, 1e-6]}},
            coin(0.8),
            "a high weight",
        ),
        (
            {"noise": {"kind": "discrete", "values": [1, 1e3], "probabilities": [0.999999, 1e-6]}},
            coin(0.8),
            "a large noise",
        ),
        ({}, bursts(1e-7, 1e-4), "a long burst"),
        ({}, coin(0.9999999), "a loss"),
    ],
)
def test_a_cause_that_the_run_hardly_meets_is_named(plant, channel, cause):
    assert warned(
        run({"kind": "wiener", **plant}, ["max-error"], channel)[0], f"rare events: {cause}"
    )


def test_precision_does_not_stop_on_a_width_that_only_means_not_seen_yet():
    table = scenario(success=1 - 1e-5, slots=1000, replications=16)
    assert cosim.run(table)[0].metrics["age"].half_width == 0
    (result,) = cosim.run(table, metric="age", precision=0.01)
    assert result.metrics["age"].half_width > 0
    assert result.warnings == []


def test_a_result_below_its_lower_bound_warns():
    (result,) = run({"kind": "wiener", "count": 40}, ["uoi"], slots=4, warmup=0)
    assert warned(result, "below the lower bound")


def test_a_threshold_that_sinks_where_it_has_no_effect_is_no_drift():
    (result,) = run({"kind": "wiener", "count": 9}, ["uoi-csma"], coin(0.9, subchannels=8))
    assert result.warnings == []


def test_a_rate_beyond_what_is_of_use_is_solved():
    context = {"kind": "markov", "weights": [0, 1000], "transitions": [[0.5, 0.5], [1, 0]]}
    plant = {"kind": "tracking", "a": 1.15, "noise": "uniform", "context": context}
    (result,) = run(plant, [{"kind": "uoi-optimal", "rate": 0.9}])
    assert_near(result.metrics["uoi"], 1000 / 3)
    assert_near(result.metrics["update_rate"], 0.9)


def test_a_solver_that_fails_is_not_called_divergence(monkeypatch, cli, toml):
    def fail(*_, **__):
        raise NotConverged

    monkeypatch.setattr(relaxation, "_solve", fail)
    path = toml(scenario({"kind": "wiener", "noise_std": 1.2345}, ["uoi-whittle"], 3))
    assert (
        strict_json(cli("run", path, "--json").out)["results"][0]["verdicts"]["uoi"]
        == "solver failed"
    )
    done = cli("run", path)
    assert "diverged" not in done.out + done.err


@pytest.mark.parametrize("kind", ["round-robin", "uoi"])
def test_a_step_in_the_reference_is_neither_growth_nor_drift(kind):
    plant = {"kind": "tracking", "noise_std": 0.01, "cost": {"q": 1, "r": 1}, "count": 2}
    (result,) = run(plant | {"reference": {"kind": "step", "slot": 6000}}, [kind])
    assert result.metrics["control_cost"].mean == pytest.approx(0.45, abs=0.002)
    assert result.warnings == []


@pytest.mark.parametrize("seed", range(4))
def test_repeated_eigenvalues_survive_a_change_of_basis(seed):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0] if seed else np.eye(3)
    a = basis @ [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]] @ basis.T
    kick = basis @ [0.5, 1, 1]
    plant = {"kind": "linear", "a": a, "noise_cov": np.outer(kick, kick)}
    (result,) = run(plant, ["ideal"], slots=2000)
    assert_near(result.metrics["mse"], 2.25)
    assert run(plant | {"count": 2}, ["uoi"], coin(0.5), slots=2000)[0].verdicts == {}
    blind = {"kind": "kalman", "c": basis[:, 1], "noise_cov": 1}
    with pytest.raises(cosim.InputError, match="not detectable"):
        run(plant | {"sensor": blind})
    with pytest.raises(cosim.InputError, match="not stabilizable"):
        run(plant | {"b": basis[:, 1:2]})


@pytest.mark.parametrize(
    ("a", "verdict", "warning"),
    [(2, "probably infinite", "tail index"), (1.3, None, "tail index"), (1.02, None, None)],
)
def test_without_a_proof_the_tail_of_the_run_decides(a, verdict, warning):
    class Wasteful(cosim.Scheduler):
        """Throws half of the slots away, which nothing in the scenario shows."""

        def start(self, view):
            return lambda: view.rng.random(view.age.shape) < 0.5

    (result,) = run({"kind": "linear", "a": a}, [Wasteful()], replications=256, slots=4000)
    assert result.verdicts.get("mse") == verdict
    assert warned(result, warning) if warning else result.warnings == []


def test_an_unstable_plant_that_saturates_never_gets_a_plain_number():
    plant = {"kind": "linear", "a": 1.1, "b": 1, "cost": {"q": 1, "r": 1}, "action_limit": 5}
    assert warned(run(plant, slots=500)[0], "unstable and saturates")


def test_the_exact_mean_stands_beside_the_simulated_one(cli, toml, tmp_path):
    path = toml(scenario("wiener", ["round-robin"], 3, 0.8))
    assert strict_json(cli("run", path, "--json").out)["results"][0]["exact"][
        "age"
    ] == pytest.approx(2.75)
    assert "exact" in cli("run", path, "--out", "out").out.splitlines()[2]
    assert cosim.load_results("out")[0].exact["mse"] == pytest.approx(2.75)
    assert cli("report", "out").code == 0
    assert "<td>2.75</td>" in (tmp_path / "out" / "report.html").read_text()
