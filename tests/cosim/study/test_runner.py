import gc
import weakref
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.study import execution
from helpers import assert_identical, assert_near, example, scenario

MANY_BLOCKS = scenario(
    "cartpole", ["uoi", "uoi-csma"], 200, 0.8, 20, slots=100, warmup=0, replications=130
)


@pytest.mark.slow
def test_results_are_bit_identical_for_any_number_of_workers():
    assert_identical(cosim.run(MANY_BLOCKS, workers=1), cosim.run(MANY_BLOCKS, workers=3))


@pytest.mark.slow
def test_a_result_depends_on_the_seed_but_not_on_the_other_schedulers():
    alone = cosim.run(MANY_BLOCKS, {"schedulers": ["uoi-csma"]})[0].metrics
    assert alone == cosim.run(MANY_BLOCKS)["uoi-csma"].metrics
    assert alone != cosim.run(MANY_BLOCKS, {"seed": 1})["uoi-csma"].metrics


def test_a_sweep_gives_a_tidy_frame():
    sweep = {"plants.0.count": [2, 4, 8], "channel.subchannels": [1, 2]}
    frame = (
        cosim.run(scenario("wiener", ["round-robin"], sweep=sweep))
        .to_dataframe()
        .query("metric == 'age'")
    )
    assert (
        frame["mean"].tolist()
        == ((frame["plants.0.count"] / frame["channel.subchannels"] + 1) / 2).tolist()
    )
    assert len(frame) == 6


@pytest.mark.slow
@pytest.mark.thorough
def test_a_long_sweep_keeps_only_a_few_points_open(monkeypatch):
    alive, counts = weakref.WeakSet(), []

    class Watched(execution.Rounds):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            alive.add(self)
            counts.append(len(alive))

    monkeypatch.setattr(execution, "Rounds", Watched)
    gc.collect()
    table = scenario(slots=4, warmup=0, replications=2, sweep={"seed": list(range(1000))})
    assert len(cosim.run(table, workers=2)) == 1000
    assert max(counts) <= 8


def test_precision_adds_paired_replications_until_it_is_met():
    table = scenario("wiener", ["randomized", "uoi"], 4, 0.8, slots=200, replications=4)
    results = cosim.run(table, precision=0.005, workers=3)
    assert results[0].replications == results[1].replications > 100
    assert all(r.metrics["uoi"].half_width <= 0.005 * r.metrics["uoi"].mean for r in results)
    assert_near(results[0].metrics["uoi"], 5)
    assert_identical(results, cosim.run(table, precision=0.005, workers=1))


def test_precision_stops_at_its_cap_and_says_so():
    result = cosim.run(scenario(slots=100), precision=1e-4, max_replications=100)[0]
    assert result.replications == 100
    assert "cap of 100" in result.warnings[-1]


def test_capacity_finds_the_closed_form_size():
    table = scenario("wiener", ["round-robin", "ideal"], slots=840)
    turns, ideal = cosim.capacity(table, 4.1, metric="age", max_count=20)
    assert (turns.count, turns.certain, turns.possible, turns.estimate.mean) == (7, 7, 7, 4)
    assert ideal.count == 20
    assert "limit" in ideal.warnings[0]
    assert cosim.capacity(table, 0.5, metric="age")[0].count == 0


def test_capacity_of_carts_lies_between_the_rows_of_the_reference_table():
    found = cosim.capacity(
        example("cartpole"), 150, {"schedulers": ["round-robin", "uoi"], "replications": 32}
    )
    assert 4 <= found[0].count < 10 <= found[1].count < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "--workers"),
        ({"baseline": "uio"}, "nearest is 'uoi'"),
        ({"metric": "agee"}, "nearest is 'age'"),
        ({"metric": "steps_survived"}, "--metric"),
        ({"precision": 5}, "--precision"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(scenario(), **options)


def test_none_and_infinity_can_be_swept_and_stored(tmp_path):
    class Capped(cosim.Scheduler):
        cap: object = 1

        def start(self, view):
            return lambda: view.top_k(np.where(view.age < (self.cap or np.inf), 1, -1) * view.age)

    sweep = {"schedulers.0.cap": [None, np.inf, 0.1]}
    results = cosim.run(scenario("wiener", [Capped()], 3, slots=30, sweep=sweep), out=tmp_path)
    assert [result.metrics["age"].mean > 2 for result in results] == [False, False, True]
    labels = [result.point["schedulers.0.cap"] for result in cosim.load_results(tmp_path)]
    assert labels == [None, "inf", 0.1]


def test_an_edit_that_leaves_size_and_times_alone_is_read(tmp_path, monkeypatch):
    (path := tmp_path / "link.csv").write_text("1\n1\n")
    status, real = path.stat(), Path.stat
    monkeypatch.setattr(Path, "stat", lambda p, **keys: status if p == path else real(p, **keys))
    table = scenario(channel={"kind": "trace", "path": path})
    assert cosim.run(table)[0].metrics["delivery_rate"].mean == 1
    path.write_text("1\n0\n")
    assert cosim.run(table)[0].metrics["delivery_rate"].mean == 0.5
