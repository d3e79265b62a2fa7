import gc
import itertools
import threading
import weakref

import pytest

import cosim
from cosim.engine import jobs
from cosim.engine.block import Block
from cosim.scenario.points import single_point
from cosim.study.workers import Share, Threads
from helpers import assert_identical, scenario

FIVE = ["uoi", "aoi", "round-robin", "uoi-csma", "max-error"]


def study(schedulers, plant="wiener"):
    return scenario(plant, schedulers, 20, 0.8, 2, slots=800, warmup=0, replications=128)


@pytest.fixture
def pieces(monkeypatch):
    """The scheduler of each stretch that is played."""
    played, play = [], Block.play

    def noted(block, slots):
        played.append(block.scheduler.label)
        play(block, slots)

    monkeypatch.setattr(Block, "play", noted)
    return played


@pytest.mark.parametrize("plant", ["wiener", "cartpole"])
@pytest.mark.parametrize("workers", [2, 3, 4])
def test_turns_change_no_bit(plant, workers):
    table = study(FIVE, plant) | {"record": 500}
    assert_identical(cosim.run(table, workers=workers), cosim.run(table, workers=1))


@pytest.mark.parametrize(
    ("schedulers", "workers", "expected"),
    [
        (4, 2, [Share(1, False), *[Share(1, True)] * 3]),
        (2, 2, [Share(1, False)] * 2),
        (3, 4, [Share(2, True)] * 3),
        (2, 1, [Share(1, False)] * 2),
    ],
)
def test_one_job_more_than_there_are_workers_takes_turns(
    monkeypatch, schedulers, workers, expected
):
    # No more jobs than are submitted at once, or their shares would depend on who ends first.
    shares, submit = [], Threads.submit
    monkeypatch.setattr(Threads, "submit", lambda *given: shares.append(given[3]) or submit(*given))
    cosim.run(study(FIVE[:schedulers]), workers=workers)
    assert shares == expected


def order_on_one_thread(schedulers, pieces):
    point = single_point(cosim.load(study(schedulers)), "a test")
    pool, gate = Threads(1), threading.Event()
    submitted = [
        pool.submit(jobs.Job(point, number, 0, 128), lambda _: gate.wait(), Share(1, True))
        for number in range(2)
    ]
    gate.set()
    assert all(future.result() for future in submitted)
    pool.close()
    return [label for label, _ in itertools.groupby(pieces)]


def test_built_in_jobs_alternate(pieces):
    assert order_on_one_thread(["uoi", "aoi"], pieces) == ["uoi", "aoi"] * 4


class Nobody(cosim.Scheduler):
    def start(self, view):
        return lambda: view.zeros(bool)


def test_a_job_with_a_users_component_is_played_in_one_go(pieces):
    assert order_on_one_thread([Nobody(), "aoi"], pieces) == [Nobody().label, "aoi"]


def test_a_block_that_takes_much_memory_does_not_wait_with_it(monkeypatch, pieces):
    monkeypatch.setattr(jobs, "_BLOCK_VALUES", 1000)
    assert order_on_one_thread(["uoi", "aoi"], pieces) == ["uoi", "aoi"]


def test_a_finished_job_frees_its_measurements_without_the_collector(monkeypatch):
    kept = []

    def noted(strands):
        kept.extend(map(weakref.ref, strands))
        return jobs.summary_of(strands)

    cosim.run(study(FIVE[:4]))  # the compiler leaves cycles of its own
    monkeypatch.setattr("cosim.study.workers.summary_of", noted)
    gc.disable()
    try:
        cosim.run(study(FIVE[:4]), workers=2)
        assert [reference() for reference in kept] == [None] * 4
    finally:
        gc.enable()
