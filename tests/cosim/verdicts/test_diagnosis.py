import re

import pytest

import cosim
from helpers import RARE_WEIGHTS, example, first, scenario, strict_json

SOURCE = {"kind": "wiener", "context": RARE_WEIGHTS}


def warned(result, text):
    return any(text in warning for warning in result.warnings)


def test_csma_with_a_window_of_k_warns():
    assert warned(first(SOURCE, [{"kind": "uoi-csma", "window": 2}], 30, 0.9, 2), "can never rise")


@pytest.mark.parametrize("warmup", [4000, None])
def test_csma_in_a_large_fleet_warns(warmup):
    assert warned(
        first(SOURCE, ["uoi-csma"], 500, 0.9, 2, warmup=warmup, replications=4), "settled"
    )


def test_the_automatic_warm_up_settles_a_slow_scheduler():
    table = scenario(SOURCE, ["uoi-csma"], 50, 0.9, 2, replications=64)
    assert warned(cosim.run(table)[0], "has not settled")
    assert cosim.run(table, {"warmup": None})[0].warnings == []


def test_an_infinite_mean_is_null_however_finite_the_sample_looks(cli, toml):
    path = toml(scenario({"kind": "tracking", "a": 1.5}, ["uoi", "uoi-whittle"], success=0.5))
    done = cli("run", path, "--json", "--out", "out")
    uoi, whittle = strict_json(done.out)["results"]
    assert [uoi["metrics"][name] for name in ("uoi", "mse", "tracking_error")] == [None] * 3
    assert uoi["metrics"]["age"]["mean"] == pytest.approx(2, rel=0.03)
    assert whittle["metrics"]["uoi"] is None
    assert "diverged" in done.err
    for text in (cli("run", path).out, (path.parent / "out" / "results.csv").read_text()):
        assert "diverged" in text
        assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


def test_stability_depends_on_the_scheduler():
    # (1 - p) a² = 0.29, but a turn in every 8 slots gives (1 - p) a^16 = 3.7.
    turns, index = cosim.run(
        scenario({"kind": "tracking", "a": 1.2}, ["round-robin", "uoi"], 8, 0.8)
    )
    assert turns.metrics["mse"] is None
    assert index.metrics["mse"] is not None


def test_bursts_can_diverge_at_a_loss_rate_that_independent_losses_survive():
    bursts = {"kind": "gilbert-elliott", "good_to_bad": 0.01, "bad_to_good": 0.2}
    assert first({"kind": "tracking", "a": 1.2}, channel=bursts).metrics["mse"] is None


def test_an_infinite_variance_warns():
    result = first({"kind": "tracking", "a": 1.3}, success=0.5)
    assert result.metrics["mse"] is not None
    assert warned(result, "heavy tails")


def test_a_terminal_that_is_never_served_has_no_age():
    assert first("wiener", [{"kind": "periodic", "sequence": [0]}], 2).metrics["age"] is None


@pytest.mark.parametrize("slots", [300, 20_000])
def test_an_unstable_loop_gives_no_error_figure_once_round_off_hides_the_noise(slots):
    plant = {"kind": "linear", "a": 1.2, "b": 1, "controller": {"kind": "linear", "gain": 0.1}}
    result = first(plant, slots=slots, replications=2)
    assert result.metrics["mse"] is None
    assert warned(result, "overflowed")


def test_one_diverging_point_does_not_end_the_sweep():
    table = scenario("tracking", ["uoi", "uoi-whittle"], 2, 0.8, sweep={"plants.0.a": [1, 50, 0.5]})
    frame = cosim.run(table).to_dataframe().query("metric == 'uoi'")
    assert frame["mean"].isna().tolist() == [False, False, True, True, False, False]


def test_an_overspent_rate_warns():
    results = cosim.run(example("single"), {"schedulers": [{"kind": "uoi-adaptive", "rate": 0.05}]})
    assert warned(results[0], "above the limit")


@pytest.mark.parametrize("name", ["cartpole", "lqg", "single", "tracking"])
def test_sound_scenarios_have_no_warning(name):
    assert [result.warnings for result in cosim.run(example(name)) if result.warnings] == []
