import os
import shutil
import signal
import threading
import time

import pytest
from distributed import Client, LocalCluster

import cosim
from helpers import (
    EXAMPLES,
    ROOT,
    SAMPLES,
    assert_identical,
    command,
    in_subprocess,
    needs_posix,
    scenario,
    strict_json,
)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_files_and_code_travel_with_the_job_and_no_bit_changes(client, tmp_path, toml):
    (tmp_path / "link.csv").write_text("1\n1\n0\n")
    shutil.copy(SAMPLES / "policy-v1.safetensors", tmp_path / "policy")
    shutil.copy(EXAMPLES / "own_scheduler.py", tmp_path / "travelling.py")
    plant = {"kind": "cartpole", "controller": {"kind": "mlp", "path": "policy"}}
    channel = {"kind": "trace", "path": "link.csv", "subchannels": 30}
    path = toml(
        scenario(
            plant,
            ["uoi", "travelling:UrgentAndOld"],
            300,
            channel=channel,
            slots=50,
            replications=60,
        )
    )
    local = cosim.run(path, workers=1)
    printed = in_subprocess(
        command("run", path, "--json", "--cluster", client.scheduler.address)
    ).stdout
    assert strict_json(printed) == strict_json(in_subprocess(command("run", path, "--json")).stdout)

    loaded = cosim.load(path)
    for name in ("link.csv", "policy"):
        (tmp_path / name).unlink()
    assert_identical(cosim.run(loaded, cluster=client), local)


@needs_posix
def test_a_worker_killed_mid_run_changes_no_bit(client, tmp_path):
    table = scenario("wiener", ["uoi", "uoi-whittle"], 2000, 0.8, 200, slots=2000, replications=48)
    victim = next(iter(client.run(os.getpid).values()))
    blocks_at_kill = []

    def kill():
        deadline = time.monotonic() + 200
        while not list(tmp_path.glob("blocks/*.npz")) and time.monotonic() < deadline:
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        blocks_at_kill.append(len(list(tmp_path.glob("blocks/*.npz"))))

    killer = threading.Thread(target=kill)
    killer.start()
    results = cosim.run(table, cluster=client, out=tmp_path)
    killer.join()
    assert 0 < blocks_at_kill[0] < 24
    assert_identical(results, cosim.run(table, workers=3))


def test_a_fault_on_a_worker_comes_back_as_its_message(client):
    class Everyone(cosim.Scheduler):
        def start(self, view):
            return lambda: view.age > 0

    with pytest.raises(cosim.InputError, match="over its budget"):
        cosim.run(scenario("wiener", [Everyone()], 3), cluster=client)


def test_formulas_and_a_users_metrics_travel(client):
    own = {"cost": "age + 10 * sent", "worst": lambda view: view.age.max(axis=1)}
    index = {"kind": "index", "index": "age"}
    table = scenario("wiener", [index], 3, 0.8, metrics=own, slots=200)
    assert_identical(cosim.run(table, cluster=client), cosim.run(table))


def test_a_users_environment_travels(client, tmp_path, toml):
    shutil.copy(ROOT / "tests/support/ticker.py", tmp_path / "roaming.py")
    plant = {"kind": "gymnasium", "id": "roaming:Roaming-v0", "controller": "roaming:always_one"}
    (result,) = cosim.run(toml(scenario(plant, slots=50, warmup=0)), cluster=client)
    assert result.metrics["episode_return"].mean == 10


def test_a_closed_client_is_named(client):
    with Client(client.scheduler.address, set_as_default=False) as closed:
        pass
    with pytest.raises(cosim.InputError, match="closed"):
        cosim.run(scenario(), cluster=closed)
