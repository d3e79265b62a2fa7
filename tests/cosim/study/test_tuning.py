"""A scheduler's own sweep, and tuning."""

import pytest

import cosim
from cosim.study.tuning import Tuner
from helpers import assert_identical, assert_near, scenario

WAIT = {"kind": "index", "index": "age >= wait"}
PRICED = {"metrics": {"cost": "age + 10 * sent"}, "success": 0.8}


class Waits(cosim.Scheduler):
    wait: int

    def start(self, view):
        return lambda: view.age >= self.wait


class HasItsOwn(Waits):
    sweep: bool = False

    def tune(self):
        return self.sweep


def test_aloha_is_best_at_one_over_n():
    aloha = {"kind": "aloha", "tune": {"probability": [0, 1]}}
    results = cosim.run(scenario("wiener", [aloha], 10, slots=10_000), metric="age")
    assert results[0].tuned["probability"] == pytest.approx(0.1, rel=0.15)
    assert_near(results[0].metrics["age"], 25.8117)
    assert results[0].warnings == []
    assert f"probability = {results[0].tuned['probability']}" in str(results)


@pytest.mark.parametrize(
    "scheduler", [WAIT | {"tune": {"wait": [1, 30]}}, Waits(tune={"wait": [1, 30]})]
)
def test_the_best_threshold_is_found_for_a_formula_and_for_a_class(scheduler):
    result = cosim.run(scenario("wiener", [scheduler], **PRICED))[0]
    assert 4 < result.tuned["wait"] <= 5
    assert_near(result.metrics["cost"], 5.535714)


def test_each_point_is_tuned_in_the_metrics_direction_and_an_end_is_named():
    gain = {"value": "-age - price * sent", "parameters": {"price": 1}, "higher_is_better": True}
    table = scenario(
        "wiener", [WAIT | {"tune": {"wait": [1, 10]}}], metrics={"gain": gain}, slots=420
    )
    cheap, dear = cosim.run(table, {"sweep.metrics.gain.parameters.price": [8, 5000]})
    assert (3 < cheap.tuned["wait"] <= 4, cheap.warnings) == (True, [])
    assert 9 < dear.tuned["wait"] <= 10
    assert "at an end of its range" in dear.warnings[0]


def test_two_settings_are_tuned_together():
    index = {"kind": "index", "index": "slot % 100 < 1 + abs(a - 3) * 10 + abs(b + 1) * 10"}
    index["tune"] = {"a": [1, 6], "b": [-4, 1]}
    result = cosim.run(scenario("wiener", [index], slots=200), metric="update_rate")[0]
    assert result.tuned == pytest.approx({"a": 3, "b": -1}, abs=0.2)


def test_the_choice_uses_other_seeds_and_is_stored_with_a_study_that_grows(tmp_path, monkeypatch):
    seeds, search = [], Tuner._search
    monkeypatch.setattr(
        Tuner, "_search", lambda s, p, own: seeds.append(p.scenario.seed) or search(s, p, own)
    )
    table = scenario("wiener", [WAIT | {"tune": {"wait": [1, 30]}}], slots=200, **PRICED)
    first = cosim.run(table, out=tmp_path)
    grown = cosim.run(table, {"replications": 48}, out=tmp_path)
    assert len(seeds) == 1
    assert seeds != [0]
    assert grown[0].tuned == first[0].tuned == cosim.load_results(tmp_path)[0].tuned
    assert_identical(grown, cosim.run(grown.scenario))
    pinned = cosim.run(table, {"schedulers.0.parameters.wait": first[0].tuned["wait"]})[0]
    assert (pinned.metrics, pinned.tuned) == (first[0].metrics, {})


def test_three_schedulers_with_three_settings_are_nine_runs_and_three_curves(tmp_path):
    schedulers = [
        {"kind": "threshold", "sweep": {"threshold": "1:3"}},
        WAIT | {"sweep": {"parameters.wait": [2, 4, 6]}},
        {"kind": "aloha", "sweep": {"probability": [0.2, 0.5, 1]}},
    ]
    table = scenario("wiener", schedulers, slots=240, warmup=240)
    results = cosim.run(table, out=tmp_path)
    assert len(results) == 9
    assert results["index (wait = 4)"].metrics["age"].mean == 2.5
    assert results.to_dataframe().query("metric == 'age' and wait == 6")["mean"].item() == 3.5
    axes = results.plot("age", x="update_rate")
    curves = [line.get_xydata() for line in axes.lines if len(line.get_xdata()) == 3]
    assert len(curves) == 3
    assert curves[1].ravel() == pytest.approx([1 / 2, 1.5, 1 / 4, 2.5, 1 / 6, 3.5])
    assert len(cosim.run(table, {"schedulers.0.sweep.threshold": [0.5, 1]}, out=tmp_path)) == 8
    assert (tmp_path / "trade-off.pdf").exists()


def test_a_users_class_keeps_its_own_sweep_and_tune():
    own = HasItsOwn(wait=3, sweep=True)
    assert own.tune() is True
    assert cosim.run(scenario("wiener", [own], slots=30))[0].metrics["age"].mean == 2


def test_capacity_tunes_at_each_count():
    aloha = {"kind": "aloha", "tune": {"probability": [0, 1]}}
    table = scenario("wiener", [aloha], slots=1000, replications=16)
    assert cosim.capacity(table, 8, metric="age", max_count=4)[0].count == 3  # 6.75, then 9.48


@pytest.mark.parametrize(
    ("scheduler", "message"),
    [
        ({"kind": "threshold", "sweep": {"treshold": [1]}}, "nearest is 'threshold'"),
        (WAIT | {"parameters": {"wait": 1}, "tune": {"wiat": [1, 2]}}, "no formula reads 'wiat'"),
        (WAIT | {"tune": {"wait": [1, 2, 3]}}, "two rising numbers"),
        (WAIT | {"tune": {"wait": [1, 2]}, "sweep": {"wait": [1]}}, "is swept too"),
        ({"kind": "aloha", "tune": {"probability": [0, 2]}}, "at most 1"),
        ({"kind": "aloha", "tune": {"probability": [-1, 1]}}, "above 0"),
        ({"kind": "uoi", "tune": {"v": [0, 2]}}, "has no settings"),
    ],
)
def test_bad_settings_are_refused_before_any_work(scheduler, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario("wiener", [scheduler], slots=10**8))
